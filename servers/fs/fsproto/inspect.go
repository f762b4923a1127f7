//go:build !minimal

package fsproto

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls with which a client checks a volume's structure. They reach files by
// number, named or not, so they need a capability for the whole volume. None changes anything.
const (
	// OpInodes describes the inode file, and up to [InodesPerCall] inodes from number File on. Cursor → Inodes.
	OpInodes = 60 | ipc.NeedsManage | ipc.NeedsRead
	// OpEntries is [OpReadDir] of the directory File, from the position Offset on. Cursor → Listing.
	OpEntries = 61 | ipc.NeedsManage | ipc.NeedsRead
	// OpFindDamage authenticates some blocks of File, from the byte Offset on. Cursor → Range: the
	// first damaged bytes, or else an empty range at which to go on.
	OpFindDamage = 62 | ipc.NeedsManage | ipc.NeedsRead
	// OpPauseWriters makes all changes wait while it calls [OpPaused] on a capability, for at
	// most [MaxPause]. FD → Empty.
	OpPauseWriters = 63 | ipc.NeedsManage | ipc.NeedsRead
	// OpPaused is the call that the fs server makes meanwhile. Empty → Empty.
	OpPaused = 64 | ipc.NeedsWrite
)

// The calls that bind a repair to the loss that was counted. They too need a capability for the whole volume.
const (
	// OpReplay describes the replay of the journal with which the volume was opened. Empty → Replay.
	OpReplay = 65 | ipc.NeedsManage | ipc.NeedsRead
	// OpLimitDamage stops a volume that was opened for repair from counting further blocks as damaged. From then on, a
	// block that fails is an I/O error, unless it failed at its last reading too. Empty → Empty.
	OpLimitDamage = 66 | ipc.NeedsManage | ipc.NeedsWrite
)

// OpSplitDamage replaces the damaged node above the byte Offset of File by one whose children all count as damaged, so that a
// repair can overwrite them one by one. It leaves a damaged leaf alone. Cursor → Range: its Length is what each damaged block now covers.
const OpSplitDamage = 67 | ipc.NeedsManage | ipc.NeedsWrite

// OpCheckpoint commits a checkpoint even if nothing has changed, since a store frees space only then. Empty → Empty.
const OpCheckpoint = 68 | ipc.NeedsManage | ipc.NeedsWrite

// A Replay identifies the journal that an opening has found, and the blocks that failed in its replay. If the fs task
// is given the Digest as --rehearsed, it refuses any other replay before it changes anything.
type Replay struct{ Digest string }

// Wire implements [ipc.Message].
func (r *Replay) Wire(c *ipc.Codec) { c.String(&r.Digest) }

// The limits of these calls.
const (
	InodesPerCall = 1024
	MaxPause      = 10 * time.Second
)

// A Cursor is a place in a file that is given by its number.
type Cursor struct {
	File   FileNumber
	Offset uint64
}

// Wire implements [ipc.Message].
func (r *Cursor) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.File)
	ipc.Number(c, &r.Offset)
}

// An Inode is the fields that tie a file to others, as docs/format.md describes them.
type Inode struct {
	Unreadable     bool // if set, all other fields are zero
	Mode           Mode // 0 if it is free
	Links          uint32
	Size, Entries  uint64
	Parent, Xattrs FileNumber
}

// Wire implements [ipc.Message].
func (in *Inode) Wire(c *ipc.Codec) {
	c.Bool(&in.Unreadable)
	ipc.Number(c, &in.Mode)
	ipc.Number(c, &in.Links)
	ipc.Number(c, &in.Size)
	ipc.Number(c, &in.Entries)
	ipc.Number(c, &in.Parent)
	ipc.Number(c, &in.Xattrs)
}

// Inodes is a part of the inode file.
type Inodes struct {
	// Changes is the same in two replies only if no file has changed between them.
	Changes   uint64
	InUse     uint64        // the inodes that the volume counts as in use
	FreeLists [2]FileNumber // the first inode of each, or 0
	List      []Inode       // empty past the end
}

// Wire implements [ipc.Message].
func (m *Inodes) Wire(c *ipc.Codec) {
	ipc.Number(c, &m.Changes)
	ipc.Number(c, &m.InUse)
	ipc.Number(c, &m.FreeLists[0])
	ipc.Number(c, &m.FreeLists[1])
	ipc.List(c, &m.List, (*Inode).Wire)
}

// Repairs says what rebuilding the directories found.
type Repairs struct {
	LostNames    uint64 // in damaged blocks, or of files whose inodes were lost
	LostXattrs   uint64 // files that lost their extended attributes
	Rescued      uint64 // files that had no name left
	LostAndFound string // the top-level directory that now holds the rescued files, each as #NUMBER
}

// Wire implements [ipc.Message].
func (r *Repairs) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.LostNames)
	ipc.Number(c, &r.LostXattrs)
	ipc.Number(c, &r.Rescued)
	c.String(&r.LostAndFound)
}
