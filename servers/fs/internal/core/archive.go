package core

import (
	"errors"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The archive holds the writers that have dropped out of the checkpoint, so that another machine can be away for any
// time. Like the catalog, it has its inode in the checkpoint. A leaf that cannot be read is a gap in the history.
const (
	archiveFile    = fsproto.FileNumber(blockproto.LiveContainers) + 1 // after the catalog
	writersPerLeaf = 64
)

func (t *tx) archiveInode() *inode { return t.inodeAt(archiveFile, slot{t.v.cache.top, 2}) }

// writeArchive moves the oldest writers to the archive. Call it before a checkpoint's last flush.
func (v *Volume) writeArchive() (err error) {
	for len(v.history) > maxHistory && v.store.KeepsSnapshots() && err == nil {
		page := ipc.Append(make([]byte, 2, blockSize), new(fsproto.Writers(v.history[:writersPerLeaf])))
		le.PutUint16(page, uint16(len(page)-2))
		err = v.view(func(t *tx) error {
			in := t.archiveInode()
			t.op.kind, in.Mode = opUnrecorded, kindXattrs
			if err := t.write(in, in.Size, page[:blockSize]); !errors.Is(err, ipc.ErrIntegrity) {
				return err
			}
			return errors.Join(t.resize(in, 0), t.write(in, blockSize, page[:blockSize])) // the hole is a gap
		})
		if err == nil {
			v.history = slices.Clone(v.history[writersPerLeaf:])
		}
	}
	return err
}

// wholeHistory returns the archived and the recent writers. The caller must hold the flushing lock.
func (v *Volume) wholeHistory() (all history, err error) {
	leaves := make([]byte, fsproto.WindowSize)
	for offset, n := 0, 1; n > 0; offset += n {
		err := v.view(func(t *tx) (err error) {
			n, err = t.read(t.archiveInode(), uint64(offset), leaves)
			return err
		})
		if errors.Is(err, ipc.ErrIntegrity) {
			n += copy(leaves[n:], zeroPage[:])
		} else if err != nil {
			return nil, err
		}
		for leaf := range slices.Chunk(leaves[:n], blockSize) {
			var some fsproto.Writers
			if ipc.Unmarshal(leaf[2:][:min(le.Uint16(leaf), blockSize-2)], &some) != nil {
				some = fsproto.Writers{fsproto.Gap()}
			}
			all = append(all, some...)
		}
	}
	return append(all, v.history...), nil
}

// historyFor returns a history in which to look for state. It reads the archive only if the recent writers do not cover
// the state.
func (v *Volume) historyFor(state sealedproto.State) (history, error) {
	if state.Sequence == 0 || v.history.covers(state) {
		return v.history, nil
	}
	return v.wholeHistory()
}
