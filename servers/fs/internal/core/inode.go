package core

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

const (
	inodeSize      = 256
	inodesPerBlock = blockSize / inodeSize
	inlineSize     = 96
	maxFileNumber  = math.MaxUint32

	flagPlaintext = 1

	// kindXattrs is the kind of the nameless file that holds another's extended attributes.
	kindXattrs fsproto.Mode = 0o160000
)

// An inode is a transaction's working copy of a file's inode. A free one has no mode.
type inode struct {
	fsproto.Attr
	// parent is the directory in which the file was last given a name. In a free inode, it is the next free inode. In
	// the inode file's own inode, it is the first free inode.
	parent fsproto.FileNumber
	// In the inode file's own inode, freed starts a second list of free inodes. A replay may still read their
	// containers, so they can be reused only after a checkpoint. In a file's inode, freed is the position of the file's
	// name in parent.
	freed   fsproto.FileNumber
	entries uint64             // names in a directory; files in the inode file
	xattrs  fsproto.FileNumber // a nameless file that holds the extended attributes, or 0
	height  uint16             // no fewer than the levels of directories below
	breaks  uint32             // about how often the counters of neighbouring leaves differ
	inline  [inlineSize]byte   // a short link's target, or the fold of the root

	home    slot // where the inode lies, which is also the link to the file's root
	changed bool
}

func (in *inode) isDirectory() bool { return in.Mode.Kind() == fsproto.KindDirectory }

// isContent reports whether the file's leaves are stored and only their links
// journalled. All other blocks are computed again by a replay.
func (in *inode) isContent() bool {
	return in.File != inodeFile && in.Mode.Kind() == fsproto.KindRegular
}

func (in *inode) hasScheme() bool { return in.isContent() && in.Scheme > fsproto.Merkle }

func (in *inode) times() [4]*fsproto.Time {
	return [...]*fsproto.Time{&in.Accessed, &in.Modified, &in.Changed, &in.Created}
}

var le = binary.LittleEndian

// encode writes in to raw. It leaves the link at the start alone, which belongs to the tree.
func (in *inode) encode(raw []byte) {
	clear(raw[crypt.LinkSize:inodeSize])
	le.PutUint32(raw[32:], uint32(in.Mode))
	le.PutUint32(raw[36:], in.Links)
	le.PutUint32(raw[40:], in.UID)
	le.PutUint32(raw[44:], in.GID)
	le.PutUint64(raw[48:], in.Size)
	for i, time := range in.times() {
		le.PutUint64(raw[56+12*i:], uint64(time.Seconds))
		le.PutUint32(raw[64+12*i:], time.Nanoseconds)
	}
	le.PutUint64(raw[104:], in.Device)
	le.PutUint64(raw[112:], uint64(in.parent))
	le.PutUint64(raw[120:], in.entries)
	le.PutUint64(raw[128:], uint64(in.xattrs))
	le.PutUint16(raw[136:], in.height)
	le.PutUint64(raw[144:], uint64(in.freed))
	le.PutUint64(raw[152:], in.Blocks)
	le.PutUint32(raw[140:], in.breaks)
	if raw[138] = uint8(in.Scheme); in.Plaintext {
		raw[139] = flagPlaintext
	}
	copy(raw[inodeSize-inlineSize:], in.inline[:])
}

func (in *inode) decode(raw []byte) {
	in.Mode, in.Links = fsproto.Mode(le.Uint32(raw[32:])), le.Uint32(raw[36:])
	in.UID, in.GID, in.Size = le.Uint32(raw[40:]), le.Uint32(raw[44:]), le.Uint64(raw[48:])
	for i, time := range in.times() {
		*time = fsproto.Time{Seconds: int64(le.Uint64(raw[56+12*i:])), Nanoseconds: le.Uint32(raw[64+12*i:])}
	}
	in.Device, in.parent = le.Uint64(raw[104:]), fsproto.FileNumber(le.Uint64(raw[112:]))
	in.entries, in.xattrs = le.Uint64(raw[120:]), fsproto.FileNumber(le.Uint64(raw[128:]))
	in.height, in.Scheme, in.Plaintext = le.Uint16(raw[136:]), max(fsproto.Scheme(raw[138]), fsproto.Merkle), raw[139]&flagPlaintext != 0
	in.HasXattrs, in.freed = in.xattrs != 0, fsproto.FileNumber(le.Uint64(raw[144:]))
	in.breaks, in.Blocks = le.Uint32(raw[140:]), le.Uint64(raw[152:])
	copy(in.inline[:], raw[inodeSize-inlineSize:])
}

// inodeAt returns the one working copy of an inode.
func (t *tx) inodeAt(file fsproto.FileNumber, home slot) *inode {
	in := t.inodes[file]
	if in == nil {
		if len(t.inodes) < len(t.spare) {
			in = &t.spare[len(t.inodes)]
		} else {
			in = new(inode)
		}
		*in = inode{Attr: fsproto.Attr{File: file}, home: home}
		in.decode(home.parent.data[home.index*inodeSize:])
		t.inodes[file] = in
	}
	return in
}

func (t *tx) inodeTable() *inode { return t.inodeAt(inodeFile, slot{t.v.cache.top, 0}) }

func (t *tx) inode(file fsproto.FileNumber) (*inode, error) {
	if file == inodeFile {
		return t.inodeTable(), nil
	}
	leaf, err := t.leaf(t.inodeTable(), uint64(file/inodesPerBlock))
	if err != nil {
		return nil, err
	}
	if leaf == nil {
		return nil, fmt.Errorf("%w: inode %x does not exist", ipc.ErrIntegrity, file)
	}
	in := t.inodeAt(file, slot{leaf, int(file % inodesPerBlock)})
	if !in.Scheme.Valid() || in.hasScheme() && !hasSchemes {
		return nil, t.v.keys.Require(in.Scheme)
	}
	return in, nil
}

// liveInode returns an inode that something refers to. If the inode is free, it was lost with its leaf, which is an
// integrity error.
func (t *tx) liveInode(file fsproto.FileNumber) (*inode, error) {
	in, err := t.inode(file)
	if err == nil && in.Mode == 0 {
		return nil, fmt.Errorf("%w: inode %x was lost", ipc.ErrIntegrity, file)
	}
	return in, err
}

// change marks in to be stored when the transaction commits.
func (t *tx) change(in *inode) {
	if !in.changed {
		in.changed = true
		t.changed = append(t.changed, in)
	}
}

// touch is change for what users see as a change of the inode.
func (t *tx) touch(in *inode) {
	t.change(in)
	in.Changed = t.now
}

// modify is change for what users see as a change of the content.
func (t *tx) modify(in *inode) {
	t.touch(in)
	in.Modified = t.now
}

// allocate returns a new file with no name.
func (t *tx) allocate(mode fsproto.Mode) (*inode, error) {
	table := t.inodeTable()
	in, err := t.reuseInode(table)
	if t.v.salvaging {
		in, err = t.recordedInode(table, mode)
	} else if in == nil && err == nil {
		in, err = t.appendInode(table)
	}
	if err != nil {
		return nil, err
	}
	t.change(table)
	table.entries++
	t.modify(in)
	in.Mode, in.parent, in.Accessed, in.Created = mode, 0, t.now, t.now
	return in, nil
}

func (t *tx) reuseInode(table *inode) (*inode, error) {
	if table.parent == 0 {
		return nil, nil
	}
	in, err := t.inode(table.parent)
	// A free list that leads to damage, or to an inode in use, is dropped, so that files can still be created.
	if errors.Is(err, ipc.ErrIntegrity) || err == nil && in.Mode != 0 {
		table.parent, t.unrepeatable = 0, true
		return nil, nil
	}
	if err == nil {
		table.parent = in.parent
	}
	return in, err
}

func (t *tx) appendInode(table *inode) (*inode, error) {
	file := fsproto.FileNumber(table.Size / inodeSize)
	if file > maxFileNumber {
		return nil, volume.Limit(syscall.ENOSPC, "a volume can hold at most 2^32 files")
	}
	if err := t.resize(table, table.Size+inodeSize); err != nil {
		return nil, err
	}
	_, err := t.fillLeaf(table, uint64(file/inodesPerBlock), false)
	if errors.Is(err, ipc.ErrIntegrity) { // go on after the damaged leaf
		if table.Size = blocksIn(table.Size) * blockSize; file%inodesPerBlock == 0 { // the leaf is new, so the damage lies in its parent node
			table.Size = (blocksIn(table.Size) + fanOut - 1) / fanOut * fanOut * blockSize
		}
		t.unrepeatable = true
		return t.appendInode(table)
	}
	if err != nil {
		return nil, err
	}
	return t.inode(file)
}

// free destroys a file that has no name and is not open.
func (t *tx) free(in *inode) error {
	if err := t.dropXattrs(in); err != nil {
		return err
	}
	if err := t.resize(in, 0); err != nil {
		return err
	}
	table := t.inodeTable()
	t.change(table)
	*in = inode{Attr: fsproto.Attr{File: in.File}, parent: table.freed, home: in.home, changed: true}
	table.freed = in.File
	table.entries--
	return nil
}
