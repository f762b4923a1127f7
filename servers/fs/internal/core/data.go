package core

import (
	"errors"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// extentSteps bounds the work of one call to Extent or Punch.
const extentSteps = 1024

func (t *tx) regularFile(file fsproto.FileNumber) (*inode, error) {
	in, err := t.inode(file)
	switch {
	case err != nil:
		return nil, err
	case in.isDirectory():
		return nil, syscall.EISDIR
	case in.Mode.Kind() != fsproto.KindRegular:
		return nil, syscall.EINVAL
	}
	return in, nil
}

// read fills out, up to the end of the file or the first block that fails.
func (t *tx) read(in *inode, offset uint64, out []byte) (n int, err error) {
	out = out[:min(uint64(len(out)), in.Size-min(offset, in.Size))]
	missed := false
	for n < len(out) {
		at := offset + uint64(n)
		leaf, err := t.leaf(in, at/blockSize)
		page := &zeroPage
		switch {
		case errors.Is(err, errMiss):
			missed = true // go on, to fetch all that is missing at once
		case err != nil && missed:
			return 0, errMiss
		case err != nil:
			return n, err
		case leaf != nil:
			page = leaf.data
		}
		if !missed {
			copy(out[n:], page[at%blockSize:])
		}
		n += min(len(out)-n, int(blockSize-at%blockSize))
	}
	if missed {
		return 0, errMiss
	}
	return n, nil
}

func (t *tx) write(in *inode, offset uint64, data []byte) error {
	// A file with no name is being prepared for somebody else to read, some time.
	dropBehind := t.op.at.Origin != 0 || in.Links == 0 || volume.IsStreaming(offset, len(data))
	if end := offset + uint64(len(data)); end > in.Size {
		if err := t.resize(in, end); err != nil {
			return err
		}
	}
	for len(data) > 0 {
		leaf, err := t.fillLeaf(in, offset/blockSize, offset%blockSize == 0 && uint64(len(data)) >= min(blockSize, in.Size-offset))
		if err != nil {
			return err
		}
		leaf.dropBehind = dropBehind && leaf.content
		n := copy(t.edit(leaf)[offset%blockSize:], data)
		data, offset = data[n:], offset+uint64(n)
	}
	return nil
}

// content returns all of a small file.
func (t *tx) content(in *inode) ([]byte, error) {
	data := make([]byte, in.Size)
	_, err := t.read(in, 0, data)
	return data, err
}

// Read reads from an open file into out, which holds at most [fsproto.WindowSize] bytes. It stops short of a block that
// fails, and reports the failure only if that block is the first.
func (v *Volume) Read(file fsproto.FileNumber, offset uint64, out []byte) (progress fsproto.Progress, err error) {
	err = v.view(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil {
			return err
		}
		n, err := t.read(in, offset, out)
		if progress.Offset = offset + uint64(n); n > 0 {
			err = nil
		}
		progress.AtEnd = progress.Offset >= in.Size
		return err
	})
	return progress, err
}

// Write writes all of data to an open file, or nothing, and returns the offset after it.
func (v *Volume) Write(file Place, offset uint64, data []byte) (end uint64, err error) {
	err = v.updateAs(ordinary, len(data), func(t *tx) error {
		in, err := t.regularFile(file.Base)
		if err != nil {
			return err
		}
		start := offset
		if offset == volume.AtEnd {
			start = in.Size
		}
		if end = start + uint64(len(data)); len(data) == 0 {
			return nil
		}
		// Clamped so that the sum cannot wrap; resizing refuses it.
		size := max(in.Size, min(start, fsproto.MaxFileSize)+uint64(len(data)))
		if _, err := t.do(operation{kind: opResize, at: file, size: size, keepTimes: file.Origin != 0}); err != nil {
			return err
		}
		return t.write(in, start, data)
	})
	return end, err
}

// resizeFile is the part of a write that the journal records, apart from the links of the written blocks.
func (t *tx) resizeFile(op *operation) error {
	in, err := t.regularFile(op.at.Base)
	if err != nil {
		return err
	}
	if !op.keepTimes {
		t.modify(in)
	}
	return t.resize(in, op.size)
}

// Extent returns the run of data or the hole at offset in an open file.
func (v *Volume) Extent(file fsproto.FileNumber, offset uint64) (extent fsproto.Extent, err error) {
	err = v.view(func(t *tx) error {
		in, err := t.regularFile(file)
		if err != nil {
			return err
		}
		extent = fsproto.Extent{End: offset}
		for step := 0; step < extentSteps && extent.End < in.Size; step++ {
			leaf := extent.End / blockSize
			s, level, err := t.descend(in, leaf, false)
			if err != nil && (step == 0 || errors.Is(err, errMiss)) {
				return err
			}
			if err != nil || step > 0 && s.isHole() != extent.Hole {
				return nil //nolint:nilerr // the run so far is good, and the next call reports the damage
			}
			extent = fsproto.Extent{End: min((leaf/span(level)+1)*span(level)*blockSize, in.Size), Hole: s.isHole()}
		}
		return nil
	})
	return extent, err
}
