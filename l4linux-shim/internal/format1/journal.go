package format1

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// journalMagic is followed by the format's version and its complement.
	journalMagic = "tfs-journal\x00\x00\x00"
	headerSize   = 32
	sessionSize  = 16
)

type recordKind uint32

const (
	checkpointRecord recordKind = iota + 1 // commits all before it
	writeRecord
	discardRecord
	growthRecord      // blocks in this extent are new, and are garbage unless a commit follows
	transactionRecord // commits all before it that is not provisional
	provisionalRecord // a write that counts only if its session goes on to a checkpoint
	sessionRecord     // what follows comes from another run of the fs server
)

// A record is one entry of the journal. Each checksum continues the one before.
type record struct {
	kind recordKind
	blockproto.Extent
	offset int64 // of its payload
}

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errTorn    = errors.New("the journal ends here")
)

func (r record) fits(length int) bool {
	isExtent := r.Start < r.End && r.End <= blockproto.MaxPosition
	switch r.kind {
	case checkpointRecord:
		return r.Extent == blockproto.Extent{} && length > 0 && length <= blockproto.MaxRecord
	case transactionRecord:
		return r.Extent == blockproto.Extent{} && length > 0 && length <= blockproto.MaxTransaction
	case sessionRecord:
		return r.Extent == blockproto.Extent{} && length == sessionSize
	case writeRecord, provisionalRecord:
		return isExtent && r.End-r.Start <= blockproto.BatchBlocks && length == int(r.End-r.Start)*blockSize
	case discardRecord, growthRecord:
		return isExtent && length == 0
	}
	return false
}

// A recordReader decodes a journal. A payload is valid until the next record.
type recordReader struct {
	input    io.Reader
	offset   int64
	checksum uint32
	buffer   []byte
}

func (rr *recordReader) take(size int) ([]byte, error) {
	if len(rr.buffer) < size {
		rr.buffer = make([]byte, size)
	}
	n, err := io.ReadFull(rr.input, rr.buffer[:size])
	if rr.offset += int64(n); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errTorn
	}
	return rr.buffer[:size], err
}

func (rr *recordReader) takeMagic() error {
	magic, err := rr.take(len(journalMagic) + 2)
	version, hasMagic := bytes.CutPrefix(magic, []byte(journalMagic))
	switch {
	case err != nil:
		return err
	case !hasMagic || version[0] != ^version[1]:
		return errTorn
	case version[0] != 1:
		return refuseNewer("the store's journal", version[0])
	}
	return nil
}

// next returns errTorn at the first thing that is not a whole, valid record.
func (rr *recordReader) next() (r record, payload []byte, err error) {
	header, err := rr.take(headerSize)
	if err != nil {
		return r, nil, err
	}
	r = record{recordKind(le.Uint32(header)), blockproto.Extent{
		Container: blockproto.Container(le.Uint64(header[8:])), Start: blockproto.Position(le.Uint64(header[16:])), End: blockproto.Position(le.Uint64(header[24:])),
	}, rr.offset}
	length, checksum := int(le.Uint32(header[4:])), crc32.Update(rr.checksum, castagnoli, header)
	if !r.fits(length) {
		return r, nil, errTorn
	}
	rest, err := rr.take(length + crc32.Size)
	if err != nil {
		return r, nil, err
	}
	if rr.checksum = crc32.Update(checksum, castagnoli, rest[:length]); rr.checksum != le.Uint32(rest[length:]) {
		return r, nil, errTorn
	}
	return r, rest[:length], nil
}

// A journal is the result of replaying the committed records.
type journal struct {
	history History
	// held has the offset of the newest version of each block that the journal holds.
	held map[blockproto.Container]map[blockproto.Position]int64
	// discards have not been applied to the files. Blocks that a container gained after the last commit count as a discard at
	// offset 0.
	discards map[blockproto.Container][]record
}

func readJournal(file io.ReaderAt) (journal, error) {
	j := journal{held: map[blockproto.Container]map[blockproto.Position]int64{}, discards: map[blockproto.Container][]record{}}
	if file == nil {
		return j, nil
	}
	reader := &recordReader{input: bufio.NewReaderSize(io.NewSectionReader(file, 0, math.MaxInt64), 64<<10)}
	var uncommitted, provisional, grown []record
	err := reader.takeMagic()
	for err == nil {
		var r record
		var payload []byte
		if r, payload, err = reader.next(); err != nil {
			break
		}
		switch r.kind {
		case sessionRecord:
			provisional = nil
		case growthRecord:
			grown = append(grown, record{discardRecord, r.Extent, 0})
		case writeRecord, discardRecord:
			uncommitted = append(uncommitted, r)
		case provisionalRecord:
			provisional = append(provisional, r)
		case checkpointRecord:
			j.commit(append(uncommitted, provisional...))
			j.history, uncommitted, provisional, grown = History{Checkpoint: bytes.Clone(payload)}, nil, nil, nil
		case transactionRecord:
			j.commit(uncommitted)
			j.history.Transactions, uncommitted, grown = append(j.history.Transactions, bytes.Clone(payload)), nil, nil
		}
	}
	if j.commit(grown); errors.Is(err, errTorn) {
		err = nil
	}
	return j, err
}

func (j *journal) commit(records []record) {
	for _, r := range records {
		if r.kind == discardRecord {
			j.discards[r.Container] = append(j.discards[r.Container], r)
			continue
		}
		if j.held[r.Container] == nil {
			j.held[r.Container] = map[blockproto.Position]int64{}
		}
		for held, at := j.held[r.Container], r.Start; at < r.End; at++ {
			held[at] = max(held[at], r.offset+int64(at-r.Start)*blockSize)
		}
	}
}
