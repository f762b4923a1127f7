//go:build !minimal

package core

import (
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// An uncachedBlock goes from the store to a reader without entering the cache.
type uncachedBlock struct {
	crypt.Address
	link crypt.Link
	skip uint64 // bytes at its start that were not asked for
	out  []byte
}

// ReadUncached is [Volume.Read] for a stream, or for a reader with a cache of its own. It takes the links of all leaves
// at one moment, and adds none of the leaves to the cache.
func (v *Volume) ReadUncached(file fsproto.FileNumber, offset uint64, out []byte) (progress fsproto.Progress, err error) {
	blocks := make([]uncachedBlock, 0, fsproto.WindowSize/blockSize+2)
	err = v.view(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil {
			return err
		}
		progress.Offset = max(offset, min(offset+uint64(len(out)), in.Size))
		progress.AtEnd = progress.Offset >= in.Size
		blocks, err = t.readCached(in, offset, out[:progress.Offset-offset], blocks[:0])
		return err
	})
	if err == nil && len(blocks) > 0 {
		err = v.readUncachedBlocks(blocks)
	}
	if errors.Is(err, ipc.ErrIntegrity) { // the block may only have been rewritten meanwhile, which a cached read can tell
		return v.Read(file, offset, out)
	}
	return progress, err
}

// readCached fills out as far as the cache can, and adds the other blocks to missing. A small
// file's only node comes first among them, so that one call to the store brings the whole file.
func (t *tx) readCached(in *inode, offset uint64, out []byte, missing []uncachedBlock) (_ []uncachedBlock, err error) {
	readsRootToo := in.rootLevel() == 1 && offset == 0 && uint64(len(out)) == in.Size && in.home.cached() == nil && in.home.link().HasTag()
	if readsRootToo {
		missing = append(missing, uncachedBlock{Address: in.address(1, 0), link: *in.home.link()})
	}
	for len(out) > 0 {
		leaf := uncachedBlock{Address: in.address(0, offset/blockSize), skip: offset % blockSize}
		leaf.out = out[:min(uint64(len(out)), blockSize-leaf.skip)]
		out, offset = out[len(leaf.out):], offset+uint64(len(leaf.out))
		if readsRootToo {
			missing = append(missing, leaf)
			continue
		}
		s, _, err := t.descend(in, leaf.Index, false)
		if err != nil {
			return missing, err
		}
		switch b := s.cached(); {
		case b != nil:
			copy(leaf.out, b.data[leaf.skip:])
		case s.isHole():
			clear(leaf.out)
		default:
			leaf.link = *s.link()
			missing = append(missing, leaf)
		}
	}
	return missing, nil
}

func (v *Volume) readUncachedBlocks(blocks []uncachedBlock) (damage error) {
	var extents blockproto.Extents
	for _, b := range blocks {
		extents.Add(container(b.Address), position(b.Address))
	}
	page, root := newPage(), &block{Address: blocks[0].Address, data: newPage()}
	defer pages.Put(page)
	defer pages.Put(root.data)
	began := stage.Begin()
	v.reading.RLock()
	defer v.reading.RUnlock()
	if err := v.store.ReadUncached(v.source, extents, func(window ipc.Window) bool {
		defer stage.Open.End(stage.StoreRead.End(began))
		for i, b := range blocks {
			into := page
			if b.Level > 0 {
				into = root.data
			} else if root.Level > 0 {
				b.link = *towards(root, b.Index).link()
			}
			if b.link == (crypt.Link{}) {
				into = &zeroPage
			} else if !v.keys.Open(into, window[i*blockSize:], b.Address, b.link) {
				damage = ipc.ErrIntegrity
				return false
			}
			copy(b.out, into[b.skip:])
		}
		damage = nil
		return true
	}); err != nil {
		return err
	}
	return damage
}
