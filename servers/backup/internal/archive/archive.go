// Package archive keeps one volume's checkpoints on a backup server.
//
// Blocks lie in packs, as they came. A checkpoint is an index that says where each of its blocks
// lies, so checkpoints share all that has not changed. Writing the index is the commit.
package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/objects"
)

const (
	blockSize = blockproto.BlockSize
	// packBlocks bounds a pack, and so what pruning has to copy for one dead block.
	packBlocks     = 4 << 10
	maxCheckpoints = 10_000
	// maxLeap lets a client go on from numbers that the server has lost, but not use them all up.
	maxLeap = 100_000
)

// An Archive is a volume's checkpoints. There may be one [Archive.Begin] or [Archive.Prune] at
// a time, and no open checkpoint during the second.
type Archive struct {
	Storage   Storage
	Directory string
}

// A packID is the checkpoint that brought a pack, and a serial number.
type packID struct {
	number backupproto.Number
	serial uint32
}

func (p packID) name() string { return fmt.Sprintf("%d-%d.pack", p.number, p.serial) }

func indexName(number backupproto.Number) string { return fmt.Sprintf("%d.index", number) }

// contents is what the storage holds.
type contents struct {
	numbers []backupproto.Number // rising
	packs   map[packID]int64     // with their sizes
	bytes   uint64
	drafts  []string
}

func (a Archive) survey() (*contents, error) {
	listed, err := a.Storage.List(a.Directory)
	c := &contents{packs: map[packID]int64{}}
	for _, object := range listed {
		var pack packID
		_, _ = fmt.Sscanf(object.Name, "%d-%d", &pack.number, &pack.serial) // checked by writing it again
		switch {
		case object.Name == pack.name():
			c.packs[pack] = object.Size
		case object.Name == indexName(pack.number):
			c.numbers = append(c.numbers, pack.number)
		case strings.HasSuffix(object.Name, objects.DraftSuffix):
			c.drafts = append(c.drafts, object.Name)
			continue
		}
		c.bytes += uint64(object.Size)
	}
	slices.Sort(c.numbers)
	return c, err
}

func (c *contents) newest() backupproto.Number {
	if len(c.numbers) == 0 {
		return 0
	}
	return c.numbers[len(c.numbers)-1]
}

// holds fails if a run's pack is missing or too short.
func (c *contents) holds(r run) error {
	if c.packs[r.pack] < int64(int(r.offset)+r.blocks())*blockSize {
		return damaged(r.pack.name())
	}
	return nil
}

// sweep removes what change sets have left that were never committed.
func (a Archive) sweep() (*contents, error) {
	c, err := a.survey()
	for pack, size := range c.packs {
		if pack.number > c.newest() {
			c.drafts, c.bytes = append(c.drafts, pack.name()), c.bytes-uint64(size)
			delete(c.packs, pack)
		}
	}
	for i := 0; i < len(c.drafts) && err == nil; i++ {
		err = a.remove(c.drafts[i])
	}
	return c, err
}

// Entries lists the checkpoints, oldest first.
func (a Archive) Entries() (entries []wire.Entry, err error) {
	c, err := a.survey()
	for _, number := range c.numbers {
		entry := wire.Entry{Number: number}
		switch opened, err := a.openIndex(indexName(number)); {
		case err == nil:
			entry.Label, entry.Blocks = opened.Label, opened.blocks
		case errors.Is(err, fs.ErrNotExist): // it has just been pruned
			continue
		case !errors.Is(err, ipc.ErrIntegrity):
			return nil, err
		}
		entries = append(entries, entry)
	}
	return entries, err
}

func damaged(name string) error {
	return fmt.Errorf("%w: the backup's file %s is damaged or missing; 'tfs backup push STORE URL --full' makes a checkpoint that does without it", ipc.ErrIntegrity, name)
}

// readFull takes an object that ends early for a damaged one.
func readFull(from io.ReaderAt, name string, out []byte, offset int64) error {
	n, err := from.ReadAt(out, offset)
	switch {
	case n == len(out):
		return nil
	case errors.Is(err, io.EOF):
		return damaged(name)
	}
	return err
}
