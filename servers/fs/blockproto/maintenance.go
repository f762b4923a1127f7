//go:build !minimal

package blockproto

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls with which a user's command maintains a store that the fs server has opened. Nothing trusted makes these
// calls.
const (
	// OpStatus describes the store. Empty → Status.
	OpStatus = 22 | ipc.NeedsRead
	// OpKeepTwice makes the next compaction store these containers as if their blocks had come as [Shared]. Containers
	// → Empty.
	OpKeepTwice = 23 | ipc.NeedsWrite
	// OpCompact plans one round of freeing space, which the next checkpoint carries out. The caller asks the fs server
	// for that checkpoint and calls again, until the answer wants no more checkpoints. The last call fails with
	// ENOTEMPTY if all is done, except that the storage has not deleted files. Compaction → Advice.
	OpCompact = 24 | ipc.NeedsWrite
	// OpVanished counts the needed files that have gone or shrunk since the opening, unless another machine has moved on. Empty → Count.
	OpVanished = 33 | ipc.NeedsRead
	// OpDisk returns what statfs says of the store. Empty → Disk.
	OpDisk = 34 | ipc.NeedsRead
)

// A Disk is the size of the store's disk, in blocks. It is all zeros if the storage does not tell. Blocks that are free
// but not available are reserved for root.
type Disk struct{ Total, Free, Available uint64 }

// Wire implements [ipc.Message].
func (d *Disk) Wire(c *ipc.Codec) {
	ipc.Number(c, &d.Total)
	ipc.Number(c, &d.Free)
	ipc.Number(c, &d.Available)
}

// A Status describes the store. It is only shown to the user, and nothing relies on it.
type Status struct {
	Stored  uint64 // bytes in segments
	Awaited uint64 // the part of Stored that is kept only for other machines or a backup
	// HasBase says that files of format 1 are still in use, or kept for another machine.
	HasBase bool
	// IsArriving is as in [Opened], and IsIncomplete says that files of the state itself are missing.
	IsArriving, IsIncomplete bool
	// AwaitsCheckpoint says that the fs server has committed since its last checkpoint, and so will write again by
	// itself.
	AwaitsCheckpoint bool
	// HadLines says that the opening has found other lines, or that a writer has found that another machine has written
	// last; see [OpSurvey].
	HadLines bool
}

// Wire implements [ipc.Message].
func (s *Status) Wire(c *ipc.Codec) {
	ipc.Number(c, &s.Stored)
	ipc.Number(c, &s.Awaited)
	c.Bool(&s.HasBase)
	c.Bool(&s.IsArriving)
	c.Bool(&s.IsIncomplete)
	c.Bool(&s.AwaitsCheckpoint)
	c.Bool(&s.HadLines)
}

// Containers is a list of containers.
type Containers []Container

// Wire implements [ipc.Message].
func (l *Containers) Wire(c *ipc.Codec) {
	ipc.List(c, l, func(container *Container, c *ipc.Codec) { ipc.Number(c, container) })
}

// A Compaction is the request of [OpCompact].
type Compaction struct {
	Begins bool
	// Grace is how long the store keeps files for another machine after that machine's last write. 0 stands for the
	// usual time.
	Grace time.Duration
}

// Wire implements [ipc.Message].
func (m *Compaction) Wire(c *ipc.Codec) {
	c.Bool(&m.Begins)
	ipc.Number(c, &m.Grace)
}

// Strangers lists the foreign files in a store, which are no part of the volume. More counts the names that do not fit
// the message.
type Strangers struct {
	Names []string
	More  Count
}

// Wire implements [ipc.Message].
func (s *Strangers) Wire(c *ipc.Codec) {
	c.Strings(&s.Names)
	s.More.Wire(c)
}

// Space is the size of a disk and what is free on it, in blocks.
type Space struct{ Total, Free uint64 }

// Wire implements [ipc.Message].
func (s *Space) Wire(c *ipc.Codec) {
	ipc.Number(c, &s.Total)
	ipc.Number(c, &s.Free)
}

// Counters is for benchmarks.
type Counters struct {
	Syncs        uint64        // of files, directories or all
	Bytes        uint64        // written
	JournalBytes uint64        // the part of Bytes that went to the journal
	Blocks       uint64        // that the fs server has read or written
	ReadTime     time.Duration // spent on [OpRead]
}

// Wire implements [ipc.Message].
func (n *Counters) Wire(c *ipc.Codec) {
	ipc.Number(c, &n.Syncs)
	ipc.Number(c, &n.Bytes)
	ipc.Number(c, &n.JournalBytes)
	ipc.Number(c, &n.Blocks)
	ipc.Number(c, &n.ReadTime)
}
