package core

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

type operationKind uint8

// These numbers are stored in the journal. Zero is a change that it cannot record.
const (
	opCreate operationKind = iota + 1
	opCreateUnnamed
	opLink
	opRename
	opRemove
	opReclaim
	opSetAttr
	opSetXattr
	opRemoveXattr
	opResize
	opSetLinks
	opPunch

	opUnrecorded operationKind = 0xff // a change of the catalog, which a replay does without
)

// An operation is a change, as a client asks for it and as the journal records it.
type operation struct {
	kind   operationKind
	time   int64 // nanoseconds since the transaction's start
	at, to Place

	spec       fsproto.NewFile
	file       fsproto.FileNumber // the one that was created or renamed
	victim     fsproto.FileNumber // the one that lost its name, if any
	onConflict fsproto.OnConflict
	keptOpen   bool // the file that lost its last name was open
	fields     fsproto.Fields
	attr       fsproto.Attr
	xattr      fsproto.Xattr
	size       uint64 // the new size, or the first leaf of the links or of the hole
	end        uint64 // the leaf after the links or the hole
	keepTimes  bool
	links      []crypt.Link // the last one repeats
}

// do carries out op, for a client or for a replay, and returns any file that it
// creates or gives attributes. It leaves in t.op what the journal needs to do it again.
func (t *tx) do(request operation) (*inode, error) {
	t.op = request
	switch op := &t.op; op.kind {
	case opCreate, opCreateUnnamed:
		return t.createFile(op)
	case opLink:
		return nil, t.link(op)
	case opRename:
		return nil, t.rename(op)
	case opRemove:
		return nil, t.remove(op)
	case opReclaim:
		return nil, t.reclaim(op.at.Base)
	case opSetAttr:
		return t.setAttr(op)
	case opResize:
		return nil, t.resizeFile(op)
	case opSetLinks:
		return nil, t.setLinks(op)
	}
	return nil, t.doPart(&t.op)
}

// identify notes in the operation which file it has met, or checks that a replay
// meets the same. After a skipped record, a name or a number can be another file's.
func (t *tx) identify(recorded *fsproto.FileNumber, in *inode) error {
	if t.v.replaying && *recorded != in.File {
		return fmt.Errorf("%w: a record for file %x has reached file %x", ipc.ErrIntegrity, *recorded, in.File)
	}
	*recorded = in.File
	return nil
}

func (v *Volume) perform(op operation) error {
	kind := ordinary
	if op.kind == opRemove || op.kind == opReclaim || op.kind == opResize {
		kind = freeing
	}
	return v.updateAs(kind, 0, func(t *tx) error {
		_, err := t.do(op)
		return err
	})
}

// Create makes a file of any kind, and opens it.
func (v *Volume) Create(place Place, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	err = v.update(func(t *tx) error {
		in, err := t.do(operation{kind: opCreate, at: place, spec: spec})
		if err == nil {
			attr = t.keepOpen(in)
		}
		return err
	})
	return attr, err
}

// Remove removes the name of a file or of an empty directory.
func (v *Volume) Remove(place Place) error { return v.perform(operation{kind: opRemove, at: place}) }

// Link gives a file another name, or an open file that has none its first.
func (v *Volume) Link(from, to Place, onConflict fsproto.OnConflict) error {
	return v.perform(operation{kind: opLink, at: from, to: to, onConflict: onConflict})
}

// Rename moves a file or a directory, in constant time.
func (v *Volume) Rename(from, to Place, onConflict fsproto.OnConflict) error {
	return v.perform(operation{kind: opRename, at: from, to: to, onConflict: onConflict})
}

// Truncate sets the size of an open file.
func (v *Volume) Truncate(file Place, size uint64) error {
	return v.perform(operation{kind: opResize, at: file, size: size})
}

// SetAttr copies the selected fields of attr to a file, and returns the file's new attributes.
func (v *Volume) SetAttr(place Place, fields fsproto.Fields, attr fsproto.Attr) (result fsproto.Attr, err error) {
	if v.predecessor == nil { // an earlier release knows no such field
		fields &^= fsproto.SetCreated
	}
	err = v.update(func(t *tx) error {
		in, err := t.do(operation{kind: opSetAttr, at: place, fields: fields, attr: attr})
		if err == nil {
			result = in.Attr
		}
		return err
	})
	return result, err
}
