//go:build !minimal

package fsproto

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls about snapshots. They need a capability for the whole volume.
const (
	// OpSnapshots lists some snapshots, from a given number on. blockproto.Snapshot → Snapshots.
	OpSnapshots = 70 | ipc.NeedsManage | ipc.NeedsRead
	// OpTakeSnapshot makes a checkpoint, and keeps the checkpoint under a name. Text → Snapshot.
	OpTakeSnapshot = 71 | ipc.NeedsManage | ipc.NeedsWrite
	// OpRemoveSnapshots removes snapshots. If one of them is open, it fails with EBUSY and removes none. Names → Empty.
	OpRemoveSnapshots = 72 | ipc.NeedsManage | ipc.NeedsWrite
)

// The calls with which a client finds out where two states of a volume differ. They too need a capability for the whole volume.
const (
	// OpDescribe describes the inodes from number File to the end of its leaf. Cursor → Descriptions.
	OpDescribe = 73 | ipc.NeedsManage | ipc.NeedsRead
	// OpFingerprints returns the fingerprints of up to [FanOut] blocks with one parent. Blocks → Fingerprints.
	OpFingerprints = 74 | ipc.NeedsManage | ipc.NeedsRead
	// OpOpenNumber opens a file for reading, whatever its names. Cursor → Opened.
	OpOpenNumber = 75 | ipc.NeedsManage | ipc.NeedsRead
)

// The limits of snapshots, and the shape of a file's tree.
const (
	MaxSnapshotName  = 200 // bytes; ENAMETOOLONG
	MaxOpenSnapshots = 32  // EMFILE

	FanOut        = 128
	InodesPerLeaf = 16
)

// SnapshotMark begins the selectors that [InSnapshot] makes. No path has it.
const SnapshotMark = "snapshot\x00"

// InSnapshot returns the selector of a path in a snapshot. Only the supervisor's own capability takes it,
// so that no grant reaches what was removed from its directory.
func InSnapshot(name, path string) string { return SnapshotMark + name + "\x00" + path }

// A Snapshot is a state of the volume that is kept.
type Snapshot struct {
	Number blockproto.Snapshot
	Name   string
	Taken  Time
	Files  uint64
	State  sealedproto.State // the commit that has taken the snapshot, which identifies it across all lines
}

// Wire implements [ipc.Message].
func (s *Snapshot) Wire(c *ipc.Codec) {
	s.Number.Wire(c)
	c.String(&s.Name)
	s.Taken.Wire(c)
	ipc.Number(c, &s.Files)
	s.State.Wire(c)
}

// Snapshots is in the order of their numbers, and empty past the last.
type Snapshots []Snapshot

// Wire implements [ipc.Message].
func (l *Snapshots) Wire(c *ipc.Codec) { ipc.List(c, l, (*Snapshot).Wire) }

// Names is a list of the names of snapshots.
type Names []string

// Wire implements [ipc.Message].
func (l *Names) Wire(c *ipc.Codec) { c.Strings((*[]string)(l)) }

// A Fingerprint stands for a block and all below it. The zero value is a hole.
type Fingerprint [32]byte

// Unsettled is the placeholder for a block that has no fingerprint, such as a block that was just written. It matches
// nothing.
func Unsettled() Fingerprint { return Fingerprint{0: 0xff} }

// Matches reports that two blocks, in the same place of files with the same number, are known to hold the same.
func (f Fingerprint) Matches(other Fingerprint) bool { return f == other && f != Unsettled() }

// Blocks selects the blocks of one level of a file's tree, from First on. The leaves are level 0, and First is a
// multiple of [FanOut].
type Blocks struct {
	File  FileNumber
	Level uint8
	First uint64
}

// Wire implements [ipc.Message].
func (b *Blocks) Wire(c *ipc.Codec) {
	ipc.Number(c, &b.File)
	ipc.Number(c, &b.Level)
	ipc.Number(c, &b.First)
}

// Fingerprints may leave out holes at its end.
type Fingerprints []Fingerprint

// Wire implements [ipc.Message].
func (l *Fingerprints) Wire(c *ipc.Codec) {
	ipc.List(c, l, func(f *Fingerprint, c *ipc.Codec) { c.Array(f[:]) })
}

// A Description is an inode. A free one has no Mode.
type Description struct {
	Attr
	Root   Fingerprint
	Xattrs FileNumber // the file that holds the extended attributes, or 0
	// Parent and Position say where the file was last given a name. That name may be gone. An earlier release noted
	// only Parent, and only for directories.
	Parent   FileNumber
	Position uint64
}

// Descriptions is empty past the last inode.
type Descriptions []Description

// Wire implements [ipc.Message].
func (l *Descriptions) Wire(c *ipc.Codec) {
	ipc.List(c, l, func(d *Description, c *ipc.Codec) {
		d.Wire(c)
		c.Array(d.Root[:])
		ipc.Number(c, &d.Xattrs)
		ipc.Number(c, &d.Parent)
		ipc.Number(c, &d.Position)
	})
}
