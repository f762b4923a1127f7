package core

import (
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// These calls only show the structure. The client judges it (apps/fsck).

// Inodes describes the inode file, and some inodes from first on.
func (v *Volume) Inodes(first fsproto.FileNumber) (found fsproto.Inodes, err error) {
	err = v.view(func(t *tx) (missed error) {
		table := t.inodeTable()
		found = fsproto.Inodes{Changes: v.changed, InUse: table.entries, FreeLists: [...]fsproto.FileNumber{table.parent, table.freed}}
		for file := first; uint64(file) < table.Size/inodeSize && file-first < fsproto.InodesPerCall; file++ {
			switch in, err := t.inode(file); {
			case err == nil:
				found.List = append(found.List, fsproto.Inode{Mode: in.Mode, Links: in.Links, Size: in.Size, Entries: in.entries, Parent: in.parent, Xattrs: in.xattrs})
			case errors.Is(err, ipc.ErrIntegrity):
				found.List = append(found.List, fsproto.Inode{Unreadable: true})
			case errors.Is(err, errMiss):
				missed = err // go on, to fetch all that is missing at once
			default:
				return err
			}
		}
		return missed
	})
	return found, err
}

// FindDamage returns what [Volume.Excise] would give up next, or an empty range at which to go on.
func (v *Volume) FindDamage(file fsproto.FileNumber, offset uint64) (found fsproto.Range, err error) {
	err = v.view(func(t *tx) (missed error) {
		in, err := t.liveInode(file)
		if err != nil {
			return err
		}
		leaf := min(offset, in.Size) / blockSize
		for step := 0; step < fsproto.WindowSize/blockSize && leaf < blocksIn(in.Size); step++ {
			_, level, err := t.reach(in, leaf)
			if missed == nil && errors.Is(err, ipc.ErrIntegrity) {
				found = in.bytesBelow(level, leaf)
				return nil
			}
			if leaf = (leaf/span(level) + 1) * span(level); missed == nil {
				missed = err // go on, to fetch all that is missing at once
			}
		}
		found = fsproto.Range{Offset: min(leaf*blockSize, in.Size)}
		return missed
	})
	return found, err
}

// PauseWriters lets no operation change anything until during returns.
func (v *Volume) PauseWriters(during func() error) error {
	v.changes.Lock()
	defer v.changes.Unlock()
	return during()
}
