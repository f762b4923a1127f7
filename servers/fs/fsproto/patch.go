//go:build !minimal

package fsproto

import "github.com/trustedfs/trustedfs/ipc"

// OpPatch gives an open file a new size and new content in some ranges, whole or not at all. PatchRequest → Empty.
const OpPatch = 41 | ipc.NeedsManage | ipc.NeedsWrite

// The limits of one patch, all of which the server holds in memory. What exceeds them is EINVAL.
const (
	MaxPatchBytes = 16 << 20
	MaxPatchRuns  = MaxPatchBytes / BlockSize
)

// A Run is part of a file. In a patch it begins at a block, and ends at a block or at the new size.
type Run struct{ Offset, Length uint64 }

// A Patch describes a change to a file. It fails with EAGAIN unless the file was last changed at the time Changed, and
// with EBUSY while the file is open or pinned elsewhere.
type Patch struct {
	Changed Time
	Size    uint64
	Runs    []Run
}

// A PatchRequest has the content of its runs in Window, one after the other. The window's size is one byte more.
type PatchRequest struct {
	Handle Handle
	Patch
	Window ipc.FD
}

// Wire implements [ipc.Message].
func (r *PatchRequest) Wire(c *ipc.Codec) {
	r.Handle.Wire(c)
	r.Changed.Wire(c)
	ipc.Number(c, &r.Size)
	ipc.List(c, &r.Runs, func(run *Run, c *ipc.Codec) {
		ipc.Number(c, &run.Offset)
		ipc.Number(c, &run.Length)
	})
	c.FD(&r.Window)
}
