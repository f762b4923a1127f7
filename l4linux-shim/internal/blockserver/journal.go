package blockserver

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	journalName  = "journal"
	journalMagic = "tfs-journal\x00\x01\x00\x00\x00" // ends in the format version
)

// A journal is the last checkpoint, and the changes that are held back.
type journal struct {
	file       vfs.File // nil in a store with no checkpoint
	checkpoint blockproto.Record
	end        int64
	checksum   uint32
	scratch    []byte

	// blocks holds the offset of the newest held version of each block.
	blocks map[blockproto.Container]map[blockproto.Position]int64
	// shortens holds the containers with a held discard that may reach their end.
	shortens map[blockproto.Container]bool
}

func newJournal() *journal {
	return &journal{
		blocks:   map[blockproto.Container]map[blockproto.Position]int64{},
		shortens: map[blockproto.Container]bool{},
	}
}

func createJournal(files vfs.FS, checkpoint blockproto.Record) (j *journal, err error) {
	j = newJournal()
	content := record{kind: kindCheckpoint, payload: checkpoint}.encode([]byte(journalMagic), &j.checksum)
	j.checkpoint, j.end = checkpoint, int64(len(content))
	j.file, err = replaceFile(files, journalName, content)
	return j, err
}

// openJournal reads a journal up to its last commit. It also returns where
// blocks were added after that.
func openJournal(files vfs.FS, access vfs.Access) (j *journal, leftovers blockproto.Extents, err error) {
	j = newJournal()
	if j.file, err = files.Open(journalName, access); errors.Is(err, fs.ErrNotExist) {
		return newJournal(), nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	err = j.scan(math.MaxInt64, func(r record, reader *recordReader) error {
		switch r.kind {
		case kindCheckpoint:
			j.checkpoint, j.end, j.checksum, leftovers = bytes.Clone(r.payload), reader.offset, reader.checksum, nil
		case kindGrowth:
			leftovers = append(leftovers, r.Extent)
		}
		return nil
	})
	if err == nil && j.checkpoint == nil {
		j.close()
		return newJournal(), nil, nil
	}
	if err == nil {
		err = j.scan(j.end, func(r record, reader *recordReader) error {
			j.index(r, reader.offset-r.size())
			return nil
		})
	}
	// A killed run may have left this commit in the page cache only. It is about
	// to be anchored, so it must not vanish in a power cut.
	if err == nil {
		err = errors.Join(j.file.Sync(), files.SyncDir("."))
	}
	if err != nil {
		j.close()
		return nil, nil, err
	}
	return j, leftovers, nil
}

// scan visits the valid records before end.
func (j *journal) scan(end int64, visit func(record, *recordReader) error) error {
	reader := &recordReader{input: bufio.NewReaderSize(io.NewSectionReader(j.file, 0, end), 64<<10), offset: int64(len(journalMagic))}
	magic, err := reader.take(len(journalMagic))
	if err == nil && string(magic) != journalMagic {
		err = errTorn
	}
	for err == nil {
		var r record
		if r, err = reader.next(); err == nil {
			err = visit(r, reader)
		}
	}
	if errors.Is(err, errTorn) && (end == math.MaxInt64 || reader.offset == end) {
		return nil
	}
	return err
}

// index notes a record that lies at offset.
func (j *journal) index(r record, offset int64) {
	if r.kind == kindDiscard && r.End-r.Start > 1 {
		j.shortens[r.Container] = true
	}
	if r.kind != kindWrite {
		return
	}
	if j.blocks[r.Container] == nil {
		j.blocks[r.Container] = map[blockproto.Position]int64{}
	}
	for position := r.Start; position < r.End; position++ {
		j.blocks[r.Container][position] = offset + recordHeaderSize + int64(position-r.Start)*blockSize
	}
}

// append returns the offset of the first record. A failure leaves the journal's end where it was.
func (j *journal) append(records []record) (offset int64, err error) {
	if len(records) == 0 {
		return j.end, nil
	}
	checksum := j.checksum
	j.scratch = j.scratch[:0]
	for _, r := range records {
		j.scratch = r.encode(j.scratch, &checksum)
	}
	if _, err := j.file.WriteAt(j.scratch, j.end); err != nil {
		return 0, err
	}
	offset = j.end
	j.end, j.checksum = j.end+int64(len(j.scratch)), checksum
	return offset, nil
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

// replay passes on the held changes in order. Doing so twice does no harm.
func (j *journal) replay(carryOut func(record) error) error {
	return j.scan(j.end, func(r record, reader *recordReader) error {
		superseded := r.End-r.Start == 1 && j.blocks[r.Container][r.Start] > reader.offset
		if r.kind == kindDiscard || r.kind == kindWrite && !superseded {
			return carryOut(r)
		}
		return nil
	})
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
