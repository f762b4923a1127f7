package blockserver

import (
	"bytes"
	"errors"
	"io"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// journalMagic ends in the format version and its complement, so that damage does not pass for a newer one.
	journalMagic = "tfs-journal\x00\x00\x00\x01\xfe"

	// reserve lets a file be removed from a store whose disk is full.
	reserve = 64 << 10
	// A journal that has taken frequentCommits small ones is padded with zeros
	// ahead of its end, because syncing an overwrite costs far less than an append.
	frequentCommits = 8
	padding         = 256 << 10
)

// A session is one run of the fs server.
type session [16]byte

// An entry is a record in its place.
type entry struct {
	record
	offset int64 // of its payload
}

type span struct {
	offset int64
	length int
}

// A journal is the last checkpoint, the transactions after it, and the changes that are held back.
type journal struct {
	file   vfs.File // nil in a store with no checkpoint
	end    int64
	synced int64
	// unproven is where the last commit but one ends, until what follows has been written again, and then 0.
	// Nothing would have followed that commit unless its sync had succeeded.
	unproven int64
	// hasStaleTail says that the records after the end will be sent again. Their checksums could then join up with a commit that has failed.
	hasStaleTail bool
	checksum     uint32
	session      session // that wrote the last record
	padded       int64
	scratch      []byte

	checkpoint    blockproto.Record
	checkpointEnd int64
	checkpoints   int
	transactions  []span
	// inheritedTransaction is the last one that this session gave a block server that has died.
	inheritedTransaction []byte

	// blocks holds the offset of the newest held version of each block.
	blocks    map[blockproto.Container]map[blockproto.Position]int64
	discarded map[blockproto.Container]bool
	emptied   map[blockproto.Container]struct{} // discarded as a whole
}

func newJournal() *journal {
	return &journal{
		blocks:    map[blockproto.Container]map[blockproto.Position]int64{},
		discarded: map[blockproto.Container]bool{},
		emptied:   map[blockproto.Container]struct{}{},
	}
}

func createJournal(files vfs.FS, checkpoint blockproto.Record) (j *journal, err error) {
	j = newJournal()
	first := record{kind: kindCheckpoint, payload: checkpoint}
	content := first.encode([]byte(journalMagic), &j.checksum)
	j.index(entry{first, int64(len(journalMagic) + recordHeaderSize)})
	j.end, j.synced = int64(len(content)), int64(len(content))
	if j.file, err = replaceFile(files, storedir.JournalName, content); err == nil {
		j.file.Reserve(0, reserve)
	}
	return j, err
}

// index has a record count.
func (j *journal) index(e entry) {
	switch e.kind {
	case kindCheckpoint:
		j.checkpoint, j.checkpointEnd = bytes.Clone(e.payload), e.offset+int64(len(e.payload))+checksumSize
		j.checkpoints, j.transactions = j.checkpoints+1, nil
	case kindTransaction:
		j.transactions = append(j.transactions, span{e.offset, len(e.payload)})
	case kindDiscard:
		if j.discarded[e.Container] = true; e.Start == 0 && e.End == blockproto.MaxPosition {
			j.emptied[e.Container] = struct{}{}
		}
	case kindWrite, kindProvisional:
		held := j.blocks[e.Container]
		if held == nil {
			held = map[blockproto.Position]int64{}
			j.blocks[e.Container] = held
		}
		for position := e.Start; position < e.End; position++ {
			held[position] = max(held[position], e.offsetOf(position))
		}
	case kindGrowth, kindSession:
	}
}

func (e entry) offsetOf(position blockproto.Position) int64 {
	return e.offset + int64(position-e.Start)*blockSize
}

// append leaves the journal's end where it was if it fails.
func (j *journal) append(by session, records []record) (entries []entry, err error) {
	if j.session != by {
		records = append([]record{{kind: kindSession, payload: by[:]}}, records...)
	}
	checksum := j.checksum
	j.scratch = j.scratch[:0]
	for _, r := range records {
		entries = append(entries, entry{r, j.end + int64(len(j.scratch)) + recordHeaderSize})
		j.scratch = r.encode(j.scratch, &checksum)
	}
	if _, err := j.file.WriteAt(j.scratch, j.end); err != nil {
		return nil, err
	}
	j.end, j.checksum, j.session = j.end+int64(len(j.scratch)), checksum, by
	return entries, nil
}

// prepareForMore comes before the sync of a commit.
func (j *journal) prepareForMore() {
	commits := int64(len(j.transactions))
	if commits >= frequentCommits && (j.end-j.checkpointEnd)/commits < padding/frequentCommits && j.padded < j.end+padding/frequentCommits {
		_, _ = j.file.WriteAt(make([]byte, padding), j.end) // without it, commits are only slower
		j.padded = j.end + padding
	}
}

// sync cuts off what it fails to sync. Linux would go on showing that from its
// cache, and the next session would build on a commit that is not on the disk.
func (j *journal) sync() error {
	if err := j.file.Sync(); err != nil {
		_ = j.file.Truncate(j.synced) // if that fails too, the next writer writes the end again
		return err
	}
	j.synced = j.end
	return nil
}

// endsIn reports whether r is a commit that an earlier block server got as far as making.
func (j *journal) endsIn(r record) bool {
	if r.kind == kindCheckpoint {
		return j.end == j.checkpointEnd && bytes.Equal(r.payload, j.checkpoint)
	}
	return j.inheritedTransaction != nil && bytes.Equal(r.payload, j.inheritedTransaction)
}

// overlay replaces the blocks of extent in out by their held versions.
func (j *journal) overlay(extent blockproto.Extent, out []byte) error {
	held := j.blocks[extent.Container]
	for position := extent.Start; held != nil && position < extent.End; position++ {
		if offset, ok := held[position]; ok {
			if err := readOrZero(j.file, out[(position-extent.Start)*blockSize:][:blockSize], offset); err != nil {
				return err
			}
		}
	}
	return nil
}

// replay passes on the held changes that count, in order. Doing so twice does no harm.
func (j *journal) replay(carryOut func(record)) error {
	end, err := j.scan(j.end, func(e entry, _ uint32) error {
		if e.kind == kindDiscard {
			carryOut(e.record)
		}
		if !e.holdsBlocks() {
			return nil
		}
		for part, newest := range e.runs(func(at blockproto.Position) bool { return j.blocks[e.Container][at] == e.offsetOf(at) }) {
			if newest {
				carryOut(part)
			}
		}
		return nil
	})
	if err == nil && end != j.end {
		return errTorn
	}
	return err
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // all that matters in it was synced
	}
}

// readOrZero reads what lies past the end of a file as zeros.
func readOrZero(file vfs.File, out []byte, offset int64) error {
	n, err := file.ReadAt(out, offset)
	if clear(out[n:]); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
