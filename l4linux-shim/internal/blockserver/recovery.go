package blockserver

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"log"
	"math"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A recovery reads a journal, and lets each record count once it meets its commit.
type recovery struct {
	*journal
	resuming session

	writer      session // of the records being read
	checksum    uint32
	uncommitted []entry
	provisional []entry
	grown       blockproto.Extents
}

// openJournal reads a journal up to its last commit, or to its end if that is
// the caller's own and is not sent again. It also returns where containers grew after that commit.
func openJournal(files vfs.FS, access vfs.Access, by session, isResent bool) (*journal, blockproto.Extents, error) {
	file, err := files.Open(storedir.JournalName, access)
	if errors.Is(err, fs.ErrNotExist) {
		return newJournal(), nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	r := &recovery{journal: newJournal(), resuming: by}
	r.file = file
	// A killed run may have left its last commit in the page cache only. That is
	// about to be anchored, so it must not vanish in a power cut.
	var end int64
	if err = cmp.Or(file.Sync(), files.SyncDir(".")); err == nil {
		if !isResent { // what the cache alone shows after a failed sync must not be anchored either
			file.DropCache(0)
		}
		end, err = r.scan(math.MaxInt64, r.take)
	}
	if err == nil && isResent && r.session == by && r.writer != by { // it may have overwritten provisional blocks
		err = ipc.ErrFreshness
	}
	if err != nil || r.checkpoint == nil {
		r.close()
		return newJournal(), nil, err
	}
	if r.hasStaleTail = isResent; isResent && r.session == by {
		for _, e := range r.provisional {
			if e.offset < r.end {
				r.index(e)
			}
		}
	} else if !isResent && r.writer == by {
		r.commit(append(r.uncommitted, r.provisional...), end)
	}
	r.synced = r.end
	return r.journal, r.grown, nil
}

// rewriteEnd comes before the first change to a journal that was opened. If its last sync has failed, Linux
// shows the records from its cache but counts them as clean, so that no later sync would store them.
func (j *journal) rewriteEnd() error {
	start := j.unproven
	if _, err := io.Copy(io.NewOffsetWriter(j.file, start), io.NewSectionReader(j.file, start, j.end-start)); err != nil {
		return err
	}
	if found, err := j.scan(j.end, func(entry, uint32) error { return nil }); err != nil || found != j.end {
		return cmp.Or(err, errors.New("the journal has changed since it was read"))
	}
	if j.hasStaleTail {
		defer j.file.Reserve(j.end, reserve)
		return j.file.Truncate(j.end)
	}
	return nil
}

func (r *recovery) take(e entry, checksum uint32) error {
	r.checksum = checksum
	switch end := e.offset + int64(len(e.payload)) + checksumSize; e.kind {
	case kindSession:
		r.writer, r.provisional = session(e.payload), nil
	case kindGrowth:
		r.grown = append(r.grown, e.Extent)
	case kindWrite, kindDiscard:
		r.uncommitted = append(r.uncommitted, entry{record{kind: e.kind, Extent: e.Extent}, e.offset})
	case kindProvisional:
		r.provisional = append(r.provisional, entry{record{kind: e.kind, Extent: e.Extent}, e.offset})
	case kindCheckpoint:
		r.unproven = cmp.Or(r.end, end) // the first was synced before the journal got its name
		r.commit(append(append(r.uncommitted, r.provisional...), e), end)
		r.provisional, r.grown = nil, nil
	case kindTransaction:
		r.unproven = r.end
		r.commit(append(r.uncommitted, e), end)
		if r.grown = nil; r.writer == r.resuming {
			r.inheritedTransaction = bytes.Clone(e.payload)
		}
	}
	return nil
}

func (r *recovery) commit(entries []entry, end int64) {
	for _, e := range entries {
		r.index(e)
	}
	r.end, r.journal.checksum, r.session, r.uncommitted = end, r.checksum, r.writer, nil
}

func refuseMagic(magic []byte) error {
	at := len(journalMagic) - 2
	if string(magic[:at]) != journalMagic[:at] || magic[at] != ^magic[at+1] {
		return errTorn
	}
	err := ipc.NewerFormat("the store's journal", magic[at], journalMagic[at])
	log.Print(err) // the fs server shows none of this task's words
	return err
}

// scan visits the whole records before limit, and returns where they end.
func (j *journal) scan(limit int64, visit func(e entry, checksum uint32) error) (end int64, err error) {
	reader := &recordReader{input: bufio.NewReaderSize(io.NewSectionReader(j.file, 0, limit), 64<<10), offset: int64(len(journalMagic))}
	magic, err := reader.take(len(journalMagic))
	if err == nil && string(magic) != journalMagic {
		err = refuseMagic(magic)
	}
	for err == nil {
		e := entry{offset: reader.offset + recordHeaderSize}
		if e.record, err = reader.next(); err == nil {
			err = visit(e, reader.checksum)
		}
	}
	if errors.Is(err, errTorn) {
		err = nil
	}
	return reader.offset, err
}
