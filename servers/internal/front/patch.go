//go:build !minimal

package front

import (
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// sizeOfPatch fails unless the runs are in order, and cover whole blocks inside the new size.
func sizeOfPatch(r *fsproto.PatchRequest) (bytes uint64, err error) {
	var end uint64
	for _, run := range r.Runs {
		if run.Offset < end || run.Offset >= r.Size || run.Length == 0 || run.Length > r.Size-run.Offset {
			return 0, syscall.EINVAL
		}
		end, bytes = run.Offset+run.Length, bytes+run.Length
		if run.Offset%fsproto.BlockSize != 0 || end%fsproto.BlockSize != 0 && end != r.Size || bytes > fsproto.MaxPatchBytes {
			return 0, syscall.EINVAL
		}
	}
	return bytes, nil
}

func (s *session) patch(r *fsproto.PatchRequest) (ipc.Message, error) {
	bytes, err := sizeOfPatch(r)
	if err != nil {
		r.Window.Close()
		return nil, err
	}
	content, err := ipc.MapWindow(r.Window, int(bytes)+1)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	return nil, h.whileUnmapped(from(0), func() error { return s.volume().Patch(h.place(), &r.Patch, content) })
}
