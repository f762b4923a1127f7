//go:build !minimal

package client

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Patch sets the file's size and writes content to the runs, whole or not at all. It needs the right
// to manage the volume, and has the limits of [fsproto.OpPatch].
func (f *File) Patch(patch fsproto.Patch, content []byte) error {
	window, fd, err := ipc.NewWindow(len(content) + 1)
	if err != nil {
		return pathError("patch", f.name, err)
	}
	copy(window, content)
	window.Close()
	if f.closed.Load() { // the call would not take the descriptor
		defer fd.Close()
	}
	return f.call("patch", fsproto.OpPatch, &fsproto.PatchRequest{Handle: f.handle, Patch: patch, Window: fd}, nil)
}
