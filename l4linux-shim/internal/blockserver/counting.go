package blockserver

import (
	"errors"
	"io"
	"io/fs"
	"strings"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A countingFS counts the syncs and the bytes that pass to the store, and the calls that the store has carried out.
type countingFS struct {
	vfs.FS
	syncs, bytes, journalBytes, blocks, answers atomic.Uint64
	readTime                                    atomic.Int64
}

func (c *countingFS) counters() *blockproto.Counters {
	return &blockproto.Counters{Syncs: c.syncs.Load(), Bytes: c.bytes.Load(), JournalBytes: c.journalBytes.Load(), Blocks: c.blocks.Load(), ReadTime: time.Duration(c.readTime.Load())}
}

func (c *countingFS) answered(err error) error {
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		c.answers.Add(1)
	}
	return err
}

func (c *countingFS) Open(name string, access vfs.Access) (vfs.File, error) {
	file, err := c.FS.Open(name, access)
	if c.answered(err) != nil {
		return nil, err
	}
	return &countingFile{file, c, strings.HasPrefix(name, storedir.JournalName)}, nil
}

func (c *countingFS) Remove(name string) error { return c.answered(c.FS.Remove(name)) }

func (c *countingFS) SyncDir(directory string) error {
	c.syncs.Add(1)
	return c.answered(c.FS.SyncDir(directory))
}

func (c *countingFS) SyncAll() error {
	c.syncs.Add(1)
	return c.answered(c.FS.SyncAll())
}

type countingFile struct {
	vfs.File
	counts    *countingFS
	isJournal bool
}

func (f *countingFile) ReadAt(data []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(data, offset)
	return n, f.counts.answered(err)
}

func (f *countingFile) WriteAt(data []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(data, offset)
	if f.counts.bytes.Add(uint64(n)); f.isJournal {
		f.counts.journalBytes.Add(uint64(n))
	}
	return n, f.counts.answered(err)
}

func (f *countingFile) Sync() error {
	f.counts.syncs.Add(1)
	return f.counts.answered(f.File.Sync())
}
