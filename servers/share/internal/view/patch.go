package view

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// Patch implements [volume.Volume]. Only the resizing can fail, since the runs replace whole blocks.
func (s *Share) Patch(file volume.Place, patch *fsproto.Patch, content []byte) error {
	return s.edit(file, func(n *node) error {
		if n.Changed != patch.Changed {
			return syscall.EAGAIN
		}
		if err := s.resize(n, patch.Size); err != nil {
			return err
		}
		for _, run := range patch.Runs {
			for at, end := run.Offset, run.Offset+run.Length; at < end; at += blockSize {
				page, _ := s.page(n, at/blockSize, false)
				copied := copy(page[:], content[:min(end-at, blockSize)])
				clear(page[copied:])
				content = content[copied:]
			}
		}
		return nil
	})
}
