//go:build !minimal

package core

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Once a record has met damage, the volume differs from the one on which the later records were
// made: names may be missing, and the free list is out of step. But each record is authentic, and
// gives its files by number. So from then on a replay salvages: it carries out each effect of a
// record in a transaction of its own, and damage costs only the effects that lie in it.
//
// Link counts stay true, whatever becomes of the names. The repair then gives a name to each file
// that has links, frees the others, and rebuilds the free lists.

// A salvage carries out the effects of one record.
type salvage struct {
	v      *Volume
	op     operation
	now    fsproto.Time
	missed error // why an effect was left out; a failure of the store outranks damage
}

// salvage follows the ordinary replay of a record, if there was one, and returns why an effect was left out.
func (v *Volume) salvage(op operation, now fsproto.Time, failure error, all []transaction) error {
	s := salvage{v: v, op: op, now: now, missed: failure}
	if failure != nil && !isStoreFailure(failure) && v.mode.Salvages() {
		v.salvaging = true
		s.step(func(t *tx) error { return t.reserveRecorded(all) })
	}
	if v.salvaging {
		s.carryOut()
	}
	return s.missed
}

// tolerate lets a salvaging replay go past a damaged block. The link to that block stays, so a check reports it.
func (t *tx) tolerate(err error) error {
	if t.v.salvaging && errors.Is(err, ipc.ErrIntegrity) {
		return nil
	}
	return err
}

// reserveRecorded gives up the free list, and extends the inode file past all files that the journal creates.
func (t *tx) reserveRecorded(transactions []transaction) error {
	table := t.inodeTable()
	size := table.Size
	for _, x := range transactions {
		for _, record := range x.records {
			if op := (operation{}); ipc.Unmarshal(record, &op) == nil {
				size = max(size, uint64(op.file+1)*inodeSize)
			}
		}
	}
	table.parent = 0
	return t.resize(table, size)
}

// recordedInode returns the inode that a record's new file had. It was free at the checkpoint, so it
// needs nothing from a damaged leaf. No record numbers a file of attributes, which goes at the end.
func (t *tx) recordedInode(table *inode, mode fsproto.Mode) (_ *inode, err error) {
	file := t.op.file
	if mode == kindXattrs {
		file = fsproto.FileNumber(table.Size / inodeSize)
		err = t.resize(table, table.Size+inodeSize)
	}
	if err == nil {
		err = t.repairInodes(uint64(file / inodesPerBlock))
	}
	if err != nil {
		return nil, err
	}
	return t.inode(file)
}

func (s *salvage) step(do func(*tx) error) (done bool) {
	err := s.v.view(func(t *tx) error {
		t.now = s.now
		return do(t)
	})
	if s.missed == nil || isStoreFailure(err) {
		s.missed = err
	}
	return err == nil
}

func (s *salvage) withInode(file fsproto.FileNumber, do func(*tx, *inode) error) (done bool) {
	return s.step(onInode((*tx).liveInode, file, do))
}

func (s *salvage) carryOut() {
	op, exchanges := &s.op, s.op.onConflict == fsproto.Exchange
	switch {
	case op.kind == opCreate || op.kind == opCreateUnnamed:
		if (s.step(s.create) || s.v.mode != sealedproto.ModeAdopt) && op.kind == opCreate {
			s.giveName(op.at, op.file)
		}
	case op.kind == opRemove && s.namesInSteps(op.victim):
		s.takeName(op.at, op.victim, false)
	case op.kind == opLink && s.namesInSteps(op.at.Base):
		s.takeName(op.to, op.victim, false)
		s.giveName(op.to, op.at.Base)
	case op.kind == opRename && s.namesInSteps(op.file) && (!exchanges || s.namesInSteps(op.victim)):
		s.takeName(op.to, op.victim, exchanges)
		s.takeName(op.at, op.file, true)
		if s.giveName(op.to, op.file); exchanges {
			s.giveName(op.at, op.victim)
		}
	default:
		s.step(func(t *tx) error {
			_, err := t.do(*op)
			return err
		})
	}
}

// namesInSteps reports whether a record that changes the names of file may be replayed in separate steps. No repair
// follows an adoption. So an adoption must leave no name that its inode does not count, and no directory with two
// names.
func (s *salvage) namesInSteps(file fsproto.FileNumber) (isFile bool) {
	return s.v.mode != sealedproto.ModeAdopt || s.withInode(file, func(_ *tx, in *inode) error {
		isFile = !in.isDirectory()
		return nil
	}) && isFile
}

func (s *salvage) create(t *tx) error {
	directory, err := t.inodeOrPlaceholder(s.op.at.Base)
	if t.op = s.op; err == nil {
		_, err = t.newFile(directory, s.op.spec)
	}
	return err
}

// inodeOrPlaceholder returns a file's inode. For a lost inode it returns a placeholder, which must not be changed.
func (t *tx) inodeOrPlaceholder(file fsproto.FileNumber) (*inode, error) {
	in, err := t.liveInode(file)
	if err != nil {
		return &inode{Attr: fsproto.Attr{File: file, Mode: fsproto.KindRegular}}, t.tolerate(err)
	}
	return in, nil
}

// giveName adds a name even for a file whose inode is lost, so that a check can say where the file was.
func (s *salvage) giveName(at Place, file fsproto.FileNumber) {
	s.withInode(file, func(t *tx, in *inode) error {
		if t.touch(in); !in.isDirectory() {
			in.Links++
			return nil
		}
		in.Links = max(in.Links, 2)
		parent, err := t.inodeOrPlaceholder(at.Base)
		return cmp.Or(err, t.tolerate(t.nest(in, parent)))
	})
	s.withInode(at.Base, func(t *tx, directory *inode) error {
		// If a record that freed the name was left out, its file keeps its count, and a repair rescues it.
		_, _, entry, err := t.find(directory, at.Path)
		if entry != nil {
			err = t.dropName(directory, at.Path, entry.file())
		}
		in, unread := t.inodeOrPlaceholder(file)
		if in.isDirectory() {
			directory.Links++
		}
		return cmp.Or(err, unread, t.addEntry(directory, at.Path, in))
	})
}

// dropName removes a name of file. It keeps a name that leads to another file, as can happen after a record was left
// out.
func (t *tx) dropName(directory *inode, name string, file fsproto.FileNumber) error {
	_, _, entry, err := t.find(directory, name)
	if entry == nil || entry.file() != file {
		return cmp.Or(err, error(syscall.ENOENT))
	}
	if entry.kind() == fsproto.KindDirectory {
		directory.Links--
	}
	return t.removeEntry(directory, name)
}

// takeName removes a name of file and lowers its link count. It does nothing for file 0, which stands for a name that
// was free.
func (s *salvage) takeName(at Place, file fsproto.FileNumber, moves bool) {
	if file == 0 {
		return
	}
	removed := s.withInode(at.Base, func(t *tx, directory *inode) error { return t.dropName(directory, at.Path, file) })
	if !removed && s.v.mode == sealedproto.ModeAdopt { // the block with that name may yet arrive
		return
	}
	s.withInode(file, func(t *tx, in *inode) error {
		if t.touch(in); !in.isDirectory() {
			in.Links = max(in.Links, 1) - 1
		} else if !moves {
			in.Links = 0
		}
		return nil
	})
}
