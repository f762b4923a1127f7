//go:build !minimal

package fsproto

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls for backups. They need no right to read, and show nothing but ciphertext.
const (
	// OpMarks returns the marks that the last scan has set. Empty → Marks.
	OpMarks = 33 | ipc.NeedsManage
	// OpScan makes a checkpoint. It then verifies and sends the checkpoint's blocks that are newer than a given
	// generation, while other clients go on writing. Only one scan runs at a time. ScanRequest → Scanned.
	OpScan = 34 | ipc.NeedsManage
	// OpFound is the call that the fs server makes meanwhile, at least once. Found → Empty.
	OpFound = 1 | ipc.NeedsWrite
)

// The limits of a scan.
const (
	MaxMarks   = 2 << 10
	ScanWindow = blockproto.BatchBlocks * BlockSize
)

// A ScanRequest names the generation of an earlier scan, or 0 for all blocks.
type ScanRequest struct {
	Since  uint32
	Marks  Marks
	Sink   ipc.FD // the capability that takes [OpFound]
	Window ipc.FD
}

// Wire implements [ipc.Message].
func (r *ScanRequest) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.Since)
	r.Marks.Wire(c)
	c.FD(&r.Sink)
	c.FD(&r.Window)
}

// Found lists blocks that lie in the window as the store has them, and dropped ranges that hold nothing any more. If a
// block lies in a dropped range, the block wins, and it is never sent before the range.
type Found struct{ Blocks, Dropped blockproto.Extents }

// Wire implements [ipc.Message].
func (f *Found) Wire(c *ipc.Codec) {
	f.Blocks.Wire(c)
	f.Dropped.Wire(c)
}

// Scanned describes the checkpoint.
type Scanned struct {
	Checkpoint blockproto.Record
	State      sealedproto.State
	Generation uint32 // no block of the checkpoint is newer, and all later blocks are
	Files      uint64
}

// Wire implements [ipc.Message].
func (s *Scanned) Wire(c *ipc.Codec) {
	s.Checkpoint.Wire(c)
	s.State.Wire(c)
	ipc.Number(c, &s.Generation)
	ipc.Number(c, &s.Files)
}

// The calls of a scan that can be interrupted and resumed.
const (
	// OpScanOn is a resumable [OpScan]. It leaves out what interrupted scans have already sent. ScanOnRequest →
	// Scanned.
	OpScanOn = 35 | ipc.NeedsManage
	// OpFoundUpTo takes the place of [OpFound] during OpScanOn. FoundUpTo → Empty.
	OpFoundUpTo = 2 | ipc.NeedsWrite
	// MaxStretches bounds the stretches of one request.
	MaxStretches = 16
)

// A Stretch is the progress of an interrupted scan: everything before Until has been sent as it was in Generation. A
// scan goes by file numbers, and within a file by leaves. Until.Offset counts leaves.
type Stretch struct {
	Until      Cursor
	Generation uint32
}

// Wire implements [ipc.Message].
func (s *Stretch) Wire(c *ipc.Codec) {
	s.Until.Wire(c)
	ipc.Number(c, &s.Generation)
}

// Covers reports whether the stretch reaches at least as far as end.
func (s *Stretch) Covers(end Cursor) bool {
	return end.File < s.Until.File || end.File == s.Until.File && end.Offset <= s.Until.Offset
}

// A ScanOnRequest lists the newest stretch first. For each block, the scan uses the generation of the first stretch
// that covers the block, or else Since.
type ScanOnRequest struct {
	ScanRequest
	Passed []Stretch
}

// Wire implements [ipc.Message].
func (r *ScanOnRequest) Wire(c *ipc.Codec) {
	r.ScanRequest.Wire(c)
	ipc.List(c, &r.Passed, (*Stretch).Wire)
}

// FoundUpTo says how far the scan has come with what it has found.
type FoundUpTo struct {
	Found
	Reached Stretch
}

// Wire implements [ipc.Message].
func (f *FoundUpTo) Wire(c *ipc.Codec) {
	f.Found.Wire(c)
	f.Reached.Wire(c)
}
