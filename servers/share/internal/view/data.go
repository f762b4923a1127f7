package view

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/content"
)

const (
	blockSize     = fsproto.BlockSize
	maxDirtyPages = 2048
)

func blocksIn(size uint64) uint64 { return (size + blockSize - 1) / blockSize }

func (n *node) checkRegular() error {
	switch n.Mode.Kind() {
	case fsproto.KindRegular:
		return nil
	case fsproto.KindDirectory:
		return syscall.EISDIR
	}
	return syscall.EINVAL
}

func (s *Share) regularFile(number fsproto.FileNumber) (*node, error) {
	n, err := s.file(number)
	if err != nil {
		return nil, err
	}
	return n, n.checkRegular()
}

// read fills out, which lies inside the file's blocks, up to the first that fails.
func (s *Share) read(n *node, offset uint64, out []byte) (done int, err error) {
	use := func(block []byte) {
		skip := int((offset + uint64(done)) % blockSize)
		part := out[done:min(len(out), done+blockSize-skip)]
		clear(part[copy(part, block[min(skip, len(block)):]):])
		done += len(part)
	}
	for block, end := offset/blockSize, blocksIn(offset+uint64(len(out))); done < len(out) && err == nil; {
		if page := n.pages[block]; page != nil {
			use(page[:])
			block++
			continue
		}
		first := block
		for block < end && n.pages[block] == nil {
			block++
		}
		err = s.trees.Read(&n.Content, first, block, use)
	}
	return done, err
}

// Read implements [volume.Volume].
func (s *Share) Read(file fsproto.FileNumber, offset uint64, out []byte) (progress fsproto.Progress, err error) {
	err = s.view(func() error {
		n, err := s.regularFile(file)
		if err != nil {
			return err
		}
		done, err := s.read(n, offset, out[:min(uint64(len(out)), n.Size-min(offset, n.Size))])
		if progress.Offset = offset + uint64(done); done > 0 {
			err = nil
		}
		progress.AtEnd = progress.Offset >= n.Size
		return err
	})
	return progress, err
}

// ReadUncached implements [volume.Volume]. No block is cached anyway.
func (s *Share) ReadUncached(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error) {
	return s.Read(file, offset, out)
}

// Extent implements [volume.Volume].
func (s *Share) Extent(file fsproto.FileNumber, offset uint64) (extent fsproto.Extent, err error) {
	err = s.view(func() error {
		n, err := s.regularFile(file)
		if extent.End = offset; err != nil || offset >= n.Size {
			return err
		}
		block := offset / blockSize
		isHole, end := false, block+1
		if n.pages[block] == nil {
			isHole, end, err = s.trees.Extent(&n.Content, block)
		}
		for written := range n.pages {
			if isHole && written > block {
				end = min(end, written)
			}
		}
		for !isHole && n.pages[end] != nil {
			end++
		}
		extent = fsproto.Extent{End: min(end*blockSize, n.Size), Hole: isHole}
		return err
	})
	return extent, err
}

// edit runs change on a regular file that this member may write.
func (s *Share) edit(file volume.Place, change func(*node) error) error {
	return s.update(file, ordinary, func() error {
		n, err := s.regularFile(file.Base)
		if err != nil {
			return err
		}
		if err := s.prepareToChange(n); err != nil {
			return err
		}
		return change(n)
	})
}

func (s *Share) modify(n *node) {
	n.Modified = now()
	s.touch(n, true)
}

var errTooLarge = volume.Limit(syscall.EFBIG, "a file can hold at most 8 TiB")

// Write implements [volume.Volume].
func (s *Share) Write(file volume.Place, offset uint64, data []byte) (end uint64, err error) {
	err = s.edit(file, func(n *node) error {
		if offset == volume.AtEnd {
			offset = n.Size
		}
		if end = offset + uint64(len(data)); len(data) == 0 {
			return nil
		}
		if offset > fsproto.MaxFileSize || end > fsproto.MaxFileSize {
			return errTooLarge
		}
		for _, edge := range []uint64{offset, end} { // all that can fail comes first
			if edge%blockSize == 0 {
				continue
			}
			if _, err := s.page(n, edge/blockSize, true); err != nil {
				return err
			}
			s.touch(n, false)
		}
		for at := offset; at < end; {
			page, _ := s.page(n, at/blockSize, false)
			at += uint64(copy(page[at%blockSize:], data[at-offset:]))
		}
		if n.Size = max(n.Size, end); file.Origin == 0 {
			n.Modified = now()
		}
		s.touch(n, true)
		return nil
	})
	return end, err
}

func (s *Share) punch(n *node, first, end uint64) error {
	punched, err := s.trees.Punch(n.Content, first, end)
	if err == nil {
		n.Content = punched
		s.dropPages(n, first, end)
	}
	return err
}

func (s *Share) resize(n *node, size uint64) (err error) {
	if size > fsproto.MaxFileSize {
		return errTooLarge
	}
	var last *content.Page
	if size < n.Size && size%blockSize > 0 {
		if last, err = s.page(n, size/blockSize, true); err != nil {
			return err
		}
		s.touch(n, false)
	}
	if size < n.Size {
		if err := s.punch(n, blocksIn(size), volume.AtEnd); err != nil {
			return err
		}
	}
	if last != nil {
		clear(last[size%blockSize:])
	}
	n.Size = size
	s.modify(n)
	return nil
}

// Truncate implements [volume.Volume].
func (s *Share) Truncate(file volume.Place, size uint64) error {
	return s.edit(file, func(n *node) error { return s.resize(n, size) })
}

// Grow implements [volume.Volume].
func (s *Share) Grow(file volume.Place, size uint64) error {
	return s.edit(file, func(n *node) error {
		if size <= n.Size {
			return nil
		}
		return s.resize(n, size)
	})
}

// Punch implements [volume.Volume].
func (s *Share) Punch(file volume.Place, first, end uint64) (reached uint64, err error) {
	return end, s.edit(file, func(n *node) error {
		err := s.punch(n, first, end)
		if err == nil {
			s.modify(n)
		}
		return err
	})
}
