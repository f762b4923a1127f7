//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (v *Volume) create() error { return v.view((*tx).format) }

func (t *tx) format() error {
	table := t.inodeTable()
	t.change(table)
	table.Mode = fsproto.KindRegular
	if err := t.resize(table, inodeSize); err != nil { // inode 0, the inode file's own slot, stays empty
		return err
	}
	for range []fsproto.FileNumber{volume.RootDirectory, orphanDirectory} {
		directory, err := t.allocate(fsproto.KindDirectory | 0o755)
		if err != nil {
			return err
		}
		directory.Links, directory.parent = 2, volume.RootDirectory
	}
	return nil
}

// commitOpening makes the first commit of a volume that is created, adopted or repaired.
func (v *Volume) commitOpening(anchor, expected sealedproto.State) error {
	if v.noteChange(); v.mode == sealedproto.ModeAdopt {
		if err := v.noteAdoption(anchor, expected); err != nil {
			return err
		}
	}
	if v.mode != sealedproto.ModeCreate && v.recovery.Skipped == 0 && !v.history[len(v.history)-1].GivesUpOthers {
		v.idleChanges = v.changed
	}
	return v.lockAndSave(wantCheckpoint) // the store will discard what skipped records removed; a check must not come first
}
