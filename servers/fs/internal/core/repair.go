//go:build !minimal

package core

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A repair only ever cuts off what fails to authenticate, and then makes the
// counts and names agree with what is left. None of it is journalled. Each step
// is a small transaction, and a repair that was cut short can be run again.

// updateForRepair runs a transaction that only a repair may run.
func (v *Volume) updateForRepair(run func(*tx) error) error {
	if v.mode != sealedproto.ModeRepair {
		return fmt.Errorf("%w: the volume was not opened for repair", ipc.ErrDenied)
	}
	return v.update(run)
}

// readLeaf reads a leaf, and returns its slot and level. If it meets a hole or a failure on the way, it returns the
// slot and level there.
func (t *tx) readLeaf(in *inode, leaf uint64) (s slot, level uint8, err error) {
	if s, level, err = t.descend(in, leaf, false); err == nil && level == 0 {
		_, err = t.child(s, in, in.address(0, leaf))
	}
	return s, level, err
}

// bytesBelow returns what the block of a level above a leaf covers.
func (in *inode) bytesBelow(level uint8, leaf uint64) fsproto.Range {
	start := (leaf - leaf%span(level)) * blockSize
	return fsproto.Range{Offset: start, Length: min(span(level)*blockSize, in.Size-start)}
}

// excise makes a hole of whatever is damaged on the way to a leaf, and returns the bytes lost.
func (t *tx) excise(in *inode, leaf uint64) (fsproto.Range, error) {
	s, level, err := t.readLeaf(in, leaf)
	if !errors.Is(err, ipc.ErrIntegrity) {
		return fsproto.Range{Offset: leaf * blockSize}, err
	}
	t.put(s, nil, crypt.Link{})
	t.discard(in)
	return in.bytesBelow(level, leaf), nil
}

// Excise gives up the damaged blocks at an offset of an open file.
func (v *Volume) Excise(file fsproto.FileNumber, offset uint64) (lost fsproto.Range, err error) {
	err = v.updateForRepair(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil || offset >= in.Size {
			return err
		}
		lost, err = t.excise(in, offset/blockSize)
		return err
	})
	return lost, err
}

// SplitDamage replaces a damaged node of an open file by one whose children all count as damaged, and returns how many
// bytes each covers. A damaged leaf can be overwritten, so content can be put back without ever reading as a hole.
func (v *Volume) SplitDamage(file fsproto.FileNumber, offset uint64) (each uint64, err error) {
	err = v.updateForRepair(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil || offset >= in.Size {
			return err
		}
		s, level, err := t.readLeaf(in, offset/blockSize)
		if each = span(max(level, 1)-1) * blockSize; !errors.Is(err, ipc.ErrIntegrity) {
			return cmp.Or(err, errChangedAnswer)
		}
		if t.discard(in); level > 0 {
			node := t.create(s, in, in.address(level, offset/blockSize))
			for i := uint64(0); i*each < in.bytesBelow(level, offset/blockSize).Length; i++ {
				*(slot{node, int(i)}).link() = crypt.Lost
			}
		}
		return nil
	})
	return each, err
}

// A repair keeps its first failure, after which its steps do nothing.
type repair struct {
	fsproto.Repairs
	v     *Volume
	names []uint32                         // how many each file has
	sites map[fsproto.FileNumber]entrySite // of each directory's one name
	err   error
}

// RepairNames repairs the inode file and all directories.
func (v *Volume) RepairNames() (fsproto.Repairs, error) {
	r := &repair{v: v, sites: map[fsproto.FileNumber]entrySite{}}
	r.step(func(t *tx) error {
		table := t.inodeTable()
		t.change(table)
		// Until the names of lost inodes are gone, no new file may take their numbers.
		table.parent, table.freed, r.names = 0, 0, make([]uint32, table.Size/inodeSize)
		return nil
	})
	for leaf := range blocksIn(uint64(len(r.names)) * inodeSize) {
		r.step(func(t *tx) error { return t.repairInodes(leaf) })
	}
	r.withInode(volume.RootDirectory, (*tx).repairFixedDirectory)
	r.withInode(orphanDirectory, (*tx).repairFixedDirectory)
	r.eachFile(r.repairDirectory)
	r.eachFile(func(file fsproto.FileNumber) { r.withInode(file, r.repairXattrs) })
	r.eachFile(func(file fsproto.FileNumber) { r.withInode(file, r.repairLinks) })
	if r.rebuildFreeLists(); r.err == nil {
		r.err = v.repairCatalog()
	}
	return r.Repairs, r.err
}

func (r *repair) step(do func(*tx) error) {
	if r.err == nil {
		r.err = r.v.updateForRepair(do)
	}
}

func (r *repair) withInode(file fsproto.FileNumber, do func(*tx, *inode) error) {
	r.step(onInode((*tx).inode, file, do))
}

// onInode returns a transaction that does something to the inode that find gives it.
func onInode(find func(*tx, fsproto.FileNumber) (*inode, error), file fsproto.FileNumber, do func(*tx, *inode) error) func(*tx) error {
	return func(t *tx) error {
		in, err := find(t, file)
		if err != nil {
			return err
		}
		return do(t, in)
	}
}

func (r *repair) eachFile(do func(fsproto.FileNumber)) {
	for file := volume.RootDirectory; int(file) < len(r.names) && r.err == nil; file++ {
		do(file)
	}
}

// repairInodes turns a lost leaf of the inode file into free inodes.
func (t *tx) repairInodes(leaf uint64) (err error) {
	if t.v.mode != sealedproto.ModeAdopt { // an adoption discards no block
		_, err = t.excise(t.inodeTable(), leaf)
	}
	if err == nil {
		_, err = t.fillLeaf(t.inodeTable(), leaf, false)
	}
	return err
}

// repairFixedDirectory makes the top directory or the orphan directory anew if it was lost.
func (t *tx) repairFixedDirectory(in *inode) error {
	if !in.isDirectory() {
		content, nodes := in.unused(0)
		t.discard(in, content, nodes)
		t.put(in.home, nil, crypt.Link{})
		*in = inode{Attr: fsproto.Attr{File: in.File, Mode: fsproto.KindDirectory | 0o755, Accessed: t.now, Created: t.now}, home: in.home}
		t.modify(in)
	}
	t.change(in)
	in.Links, in.parent = max(in.Links, 2), volume.RootDirectory
	return nil
}

func (r *repair) repairXattrs(t *tx, in *inode) error {
	if in.xattrs == 0 {
		return nil
	}
	if in.Links > 0 || r.names[in.File] > 0 { // or else the file is about to be freed
		switch _, err := t.xattrs(in); {
		case err == nil && r.names[in.xattrs] == 0:
			t.onCommit = append(t.onCommit, func() { r.names[in.xattrs]++ })
			return nil
		case err != nil && !errors.Is(err, ipc.ErrIntegrity) && !errors.Is(err, ipc.ErrProtocol):
			return err
		}
		t.onCommit = append(t.onCommit, func() { r.LostXattrs++ })
	}
	t.touch(in)
	in.xattrs = 0
	return nil
}

func (r *repair) repairLinks(t *tx, in *inode) error {
	switch names := r.names[in.File]; {
	case in.Mode == 0 || in.File <= orphanDirectory:
	case names == 0 && (in.Links == 0 || in.Mode == kindXattrs):
		return t.free(in)
	case names == 0:
		return r.rescue(t, in)
	case !in.isDirectory() && (in.Links != names || in.entries > 0): // entries would forbid its removal
		t.touch(in)
		in.Links, in.entries = names, 0
	}
	return nil
}

// rescue gives a file whose directory is gone a name in lost+found.
func (r *repair) rescue(t *tx, in *inode) error {
	root, err := t.inode(volume.RootDirectory)
	if err != nil {
		return err
	}
	lostAndFound, err := t.freeName(root, "lost+found", true)
	if err == nil && lostAndFound.File == nil {
		if lostAndFound.File, err = t.newFile(root, fsproto.NewFile{Mode: fsproto.KindDirectory | 0o700}); err == nil {
			err = t.attach(lostAndFound, lostAndFound.File)
		}
	}
	if err != nil {
		return err
	}
	at, err := t.freeName(lostAndFound.File, fmt.Sprint("#", in.File), false)
	if err != nil {
		return err
	}
	if in.height = min(in.height, fsproto.MaxDepth-2); !in.isDirectory() {
		in.Links, in.entries = 0, 0
	}
	t.onCommit = append(t.onCommit, func() { r.Rescued, r.LostAndFound = r.Rescued+1, lostAndFound.Name })
	return t.attach(at, in)
}

// freeName adds underscores to name until the name is free. With orDirectory, the name of an existing directory will do
// too.
func (t *tx) freeName(directory *inode, name string, orDirectory bool) (site, error) {
	for ; ; name += "_" {
		at, err := volume.Step(names{t}, nil, directory, name)
		if err != nil || at.File == nil || orDirectory && at.File.isDirectory() {
			return at, err
		}
	}
}

// rebuildFreeLists links the free inodes anew, and counts the files.
func (r *repair) rebuildFreeLists() {
	r.step(func(t *tx) error {
		table := t.inodeTable()
		t.change(table)
		// A checkpoint may have moved what this repair has freed to the first list.
		table.parent, table.freed, table.entries = 0, 0, table.Size/inodeSize-1
		return nil
	})
	r.eachFile(func(file fsproto.FileNumber) {
		r.withInode(file, func(t *tx, in *inode) error {
			if in.Mode != 0 {
				return nil
			}
			if in.parent == 0 { // it ended a list, or it was lost and has left its containers behind
				content, nodes := in.unused(0)
				t.discard(in, content, nodes)
			}
			return t.free(in)
		})
	})
}
