package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	indexMagic = "tfs-backup\x00\x01\xfe" // ends in the format version and its complement
	runSize    = 24
	// A footer's length and checksum come after it.
	tailSize = 4 + sha256.Size
)

// A run is blocks that follow each other both in a container and in a pack.
type run struct {
	blockproto.Extent
	pack   packID
	offset uint16 // in blocks
}

var le = binary.LittleEndian

func (r run) blocks() int { return int(r.End - r.Start) }

// part returns the blocks from start up to end.
func (r run) part(start, end blockproto.Position) run {
	r.offset += uint16(start - r.Start)
	r.Start, r.End = start, end
	return r
}

func (r run) append(to []byte) []byte {
	to = le.AppendUint32(le.AppendUint64(to, uint64(r.Container)), uint32(r.Start))
	to = le.AppendUint32(le.AppendUint32(to, uint32(r.pack.number)), r.pack.serial)
	return le.AppendUint16(le.AppendUint16(to, r.offset), uint16(r.blocks()))
}

func decodeRun(raw []byte) (r run, isValid bool) {
	r.Container, r.Start = blockproto.Container(le.Uint64(raw)), blockproto.Position(le.Uint32(raw[8:]))
	r.pack, r.offset = packID{backupproto.Number(le.Uint32(raw[12:])), le.Uint32(raw[16:])}, le.Uint16(raw[20:])
	r.End = r.Start + blockproto.Position(le.Uint16(raw[22:]))
	return r, wire.IsValid(r.Extent) && int(r.offset)+r.blocks() <= packBlocks
}

func compareStarts(a, b blockproto.Extent) int {
	return cmp.Or(cmp.Compare(a.Container, b.Container), cmp.Compare(a.Start, b.Start))
}

// endsBefore reports whether all of a lies before b.
func endsBefore(a, b blockproto.Extent) bool {
	return a.Container < b.Container || a.Container == b.Container && a.End <= b.Start
}

type footer struct {
	wire.Summary
	runs, blocks uint64
	digest       wire.Digest // of the runs, so that a damaged index is not built upon
}

func (f *footer) Wire(c *ipc.Codec) {
	f.Summary.Wire(c)
	ipc.Number(c, &f.runs)
	ipc.Number(c, &f.blocks)
	f.digest.Wire(c)
}

// An index is sorted runs, and a footer.
type index struct {
	*io.SectionReader
	footer
	name string

	page      []byte // the runs that were read last
	pageStart int
}

func (a Archive) openIndex(name string) (*index, error) {
	object, err := a.open(name)
	if err != nil {
		return nil, err
	}
	x := &index{SectionReader: object, name: name}
	if err := x.readFooter(); err != nil {
		return nil, err
	}
	return x, nil
}

func (x *index) readFooter() error {
	end := make([]byte, min(x.Size(), ipc.MaxMessage+tailSize+int64(len(indexMagic))))
	if err := readFull(x, x.name, end, x.Size()-int64(len(end))); err != nil {
		return err
	}
	end, isOurs := bytes.CutSuffix(end, []byte(indexMagic))
	name := indexMagic[:len(indexMagic)-2]
	if at := len(end) - 2; !isOurs && at > 0 && end[at] == ^end[at+1] && bytes.HasSuffix(end[:at], []byte(name)) {
		return ipc.NewerFormat("the backup's file "+x.name, end[at], indexMagic[len(name)])
	}
	if !isOurs || len(end) < tailSize {
		return damaged(x.name)
	}
	encoded, tail := end[:len(end)-tailSize], end[len(end)-tailSize:]
	encoded = encoded[max(int64(len(encoded))-int64(le.Uint32(tail)), 0):]
	if sha256.Sum256(encoded) != [sha256.Size]byte(tail[4:]) || ipc.Unmarshal(encoded, &x.footer) != nil || x.runs > uint64(x.Size())/runSize {
		return damaged(x.name)
	}
	return nil
}

// each calls use for the runs in order, and fails at the end if their digest is wrong. A nil index has no runs.
func (x *index) each(use func(run) error) error {
	if x == nil {
		return nil
	}
	hash, chunk := sha256.New(), make([]byte, min(x.runs, 16<<10)*runSize)
	for offset, end := int64(0), int64(x.runs)*runSize; offset < end; offset += int64(len(chunk)) {
		chunk = chunk[:min(int64(len(chunk)), end-offset)]
		if err := readFull(x, x.name, chunk, offset); err != nil {
			return err
		}
		hash.Write(chunk)
		for raw := range slices.Chunk(chunk, runSize) {
			r, isValid := decodeRun(raw)
			if !isValid {
				return damaged(x.name)
			}
			if err := use(r); err != nil {
				return err
			}
		}
	}
	if wire.Digest(hash.Sum(nil)) != x.digest {
		return damaged(x.name)
	}
	return nil
}

func (x *index) at(i int) (run, error) {
	const pageRuns = 512
	if start := i - i%pageRuns; x.page == nil || x.pageStart != start {
		page := make([]byte, min(pageRuns, int(x.runs)-start)*runSize)
		if err := readFull(x, x.name, page, int64(start)*runSize); err != nil {
			return run{}, err
		}
		x.page, x.pageStart = page, start
	}
	r, isValid := decodeRun(x.page[(i-x.pageStart)*runSize:])
	if !isValid {
		return r, damaged(x.name)
	}
	return r, nil
}

// writeIndex commits the runs that fill adds, unless they take more than room.
func (a Archive) writeIndex(name string, summary wire.Summary, room uint64, fill func(add func(run) error) error) error {
	object, err := a.create(name)
	if err != nil {
		return err
	}
	defer object.Close()
	f, hash := footer{Summary: summary}, sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(object, hash), 256<<10)
	if err := fill(func(r run) error {
		f.runs, f.blocks = f.runs+1, f.blocks+uint64(r.blocks())
		_, err := out.Write(r.append(out.AvailableBuffer()))
		return err
	}); err != nil {
		return err
	}
	if err := out.Flush(); err != nil {
		return err
	}
	f.digest = wire.Digest(hash.Sum(nil))
	encoded := ipc.Marshal(&f)
	checksum := sha256.Sum256(encoded)
	encoded = slices.Concat(le.AppendUint32(encoded, uint32(len(encoded))), checksum[:], []byte(indexMagic))
	if f.runs*runSize+uint64(len(encoded)) > room {
		return errQuota
	}
	if _, err := object.Write(encoded); err != nil {
		return err
	}
	return object.Commit()
}
