package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sort"

	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A Checkpoint is a checkpoint that is open for reading. It is not safe for concurrent use.
type Checkpoint struct {
	index *index
	packs packReader
}

// OpenCheckpoint opens a checkpoint for reading.
func (a Archive) OpenCheckpoint(number backupproto.Number) (*Checkpoint, error) {
	x, err := a.openIndex(indexName(number))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("there is no checkpoint %d", number)
	}
	if err != nil {
		return nil, err
	}
	return &Checkpoint{x, packReader{a, map[packID]*io.SectionReader{}}}, nil
}

// Summary returns everything of the checkpoint but its blocks.
func (k *Checkpoint) Summary() *wire.Summary { return &k.index.Summary }

// from passes on the runs that end after a position, until use returns false.
func (k *Checkpoint) from(start blockproto.Extent, use func(run) (bool, error)) (err error) {
	var r, last run
	i := sort.Search(int(k.index.runs), func(i int) bool {
		if err == nil {
			r, err = k.index.at(i)
		}
		return !endsBefore(r.Extent, start)
	})
	for more := true; i < int(k.index.runs) && more && err == nil; i, last = i+1, r {
		if r, err = k.index.at(i); err == nil && (endsBefore(r.Extent, start) || !endsBefore(last.Extent, r.Extent)) {
			err = damaged(k.index.name)
		}
		if err == nil {
			more, err = use(r)
		}
	}
	return err
}

// Read fills out with the blocks of extents, and with zeros for those that the checkpoint lacks.
func (k *Checkpoint) Read(extents blockproto.Extents, out []byte) (err error) {
	clear(out)
	for i := 0; i < len(extents) && err == nil; i++ {
		wanted := extents[i]
		err = k.from(wanted, func(r run) (bool, error) {
			if endsBefore(wanted, r.Extent) {
				return false, nil
			}
			r = r.part(max(r.Start, wanted.Start), min(r.End, wanted.End))
			return r.End < wanted.End, k.packs.read(r, out[(r.Start-wanted.Start)*blockSize:])
		})
		out = out[(wanted.End-wanted.Start)*blockSize:]
	}
	return err
}

// Stream calls pass with the blocks of a part, in order, through buffer. The last call has less than a full buffer.
func (k *Checkpoint) Stream(part wire.Part, buffer []byte, pass func(blockproto.Extents, []byte) error) error {
	var extents blockproto.Extents
	filled := 0
	err := k.from(blockproto.Extent{Container: part.Container, Start: part.Position}, func(r run) (_ bool, err error) {
		if r.Container == part.Container {
			r = r.part(max(r.Start, part.Position), r.End)
		}
		for r.Start < r.End && part.Blocks > 0 && err == nil {
			fits := r.part(r.Start, r.Start+blockproto.Position(min(uint64(r.blocks()), uint64(len(buffer)-filled)/blockSize, part.Blocks)))
			err, part.Blocks = k.packs.read(fits, buffer[filled:]), part.Blocks-uint64(fits.blocks())
			extents, filled, r = append(extents, fits.Extent), filled+fits.blocks()*blockSize, r.part(fits.End, r.End)
			if filled == len(buffer) && err == nil {
				err, extents, filled = pass(extents, buffer), extents[:0], 0
			}
		}
		return part.Blocks > 0, err
	})
	if err != nil {
		return err
	}
	return pass(extents, buffer[:filled])
}

// maxKnownPacks bounds the packs whose sizes are cached.
const maxKnownPacks = 1 << 10

type packReader struct {
	storage Archive
	known   map[packID]*io.SectionReader
}

func (p *packReader) read(r run, out []byte) (err error) {
	pack := p.known[r.pack]
	if pack == nil {
		pack, err = p.storage.open(r.pack.name())
	}
	if err == nil {
		if len(p.known) == maxKnownPacks {
			clear(p.known)
		}
		p.known[r.pack] = pack
		err = readFull(pack, r.pack.name(), out[:r.blocks()*blockSize], int64(r.offset)*blockSize)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return damaged(r.pack.name())
	}
	return err
}
