package core

import (
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// IsStreaming takes a long transfer that is well into its file for part of a stream.
func IsStreaming(offset uint64, length int) bool { return min(offset, uint64(length)) >= 64<<10 }

// A passingLeaf goes from the store to a reader, and not into the cache.
type passingLeaf struct {
	crypt.Address
	link crypt.Link
	skip uint64 // bytes at its start that were not asked for
	out  []byte
}

// ReadPassing is [Volume.Read] for a stream, or for a reader with a cache of its own. It
// takes the leaves' links at one moment, and keeps only the nodes above them.
func (v *Volume) ReadPassing(file fsproto.FileNumber, offset uint64, out []byte) (progress fsproto.Progress, err error) {
	leaves := make([]passingLeaf, 0, fsproto.WindowSize/blockSize+1)
	err = v.view(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil {
			return err
		}
		progress.Offset = max(offset, min(offset+uint64(len(out)), in.Size))
		progress.AtEnd, leaves = progress.Offset >= in.Size, leaves[:0]
		for at := offset; at < progress.Offset; at = (at/blockSize + 1) * blockSize {
			part := out[at-offset : min(progress.Offset, (at/blockSize+1)*blockSize)-offset]
			switch s, _, err := t.descend(in, at/blockSize, false); {
			case err != nil:
				return err
			case s.isHole():
				clear(part)
			case s.cached() != nil:
				copy(part, s.cached().data[at%blockSize:])
			default:
				leaves = append(leaves, passingLeaf{in.address(0, at/blockSize), *s.link(), at % blockSize, part})
			}
		}
		return nil
	})
	if err == nil && len(leaves) > 0 {
		err = v.pass(leaves)
	}
	if errors.Is(err, ipc.ErrIntegrity) { // or only rewritten meanwhile, which the cache can tell
		return v.Read(file, offset, out)
	}
	return progress, err
}

func (v *Volume) pass(leaves []passingLeaf) (damage error) {
	var extents blockproto.Extents
	for _, leaf := range leaves {
		extents.Add(blockproto.Container(leaf.File), position(leaf.Address))
	}
	page := newPage()
	defer pages.Put(page)
	began := stage.Begin()
	if err := v.store.Read(extents, func(window ipc.Window) {
		defer stage.Open.End(stage.StoreRead.End(began))
		for i, leaf := range leaves {
			if !v.keys.Open(page, window[i*blockSize:], leaf.Address, leaf.link) {
				damage = ipc.ErrIntegrity
				return
			}
			copy(leaf.out, page[leaf.skip:])
		}
	}); err != nil {
		return err
	}
	return damage
}
