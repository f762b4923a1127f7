package versions

import (
	"cmp"
	"io"
	"os"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// copyIn makes a file like another in the scratch directory. A directory is made empty.
func (m *Merge) copyIn(from version, created fsproto.Time) (staged scratchEntry, err error) {
	spec := fsproto.NewFile{Mode: from.Mode, Device: from.Device, Plaintext: from.Plaintext, Scheme: from.Scheme}
	xattrs, err := from.xattrs()
	if err == nil && from.Mode.Kind() == fsproto.KindSymlink {
		err = from.with(from.File, func(link node) (err error) {
			spec.Target, err = link.ReadLink(".")
			return err
		})
	}
	if err == nil {
		staged.place, err = m.scratchName()
	}
	if err == nil {
		err = m.in(m.scratch, func(scratch node) error { return scratch.Make(staged.name, spec) })
	}
	if err == nil {
		staged.file, err = m.numberAt(staged.place)
	}
	if err == nil && from.Mode.Kind() == fsproto.KindRegular && from.Size > 0 {
		err = m.ours.overwrite(staged.file, from, version{})
	}
	if err != nil {
		return staged, err
	}
	// Its number may have been another's, of which something is noted.
	delete(m.unified, staged.file)
	delete(m.mustKeep, staged.file)
	delete(m.untouched, staged.file)
	m.noteCreation(created, staged.file)
	m.changedAt[staged.file], from.Created = from.Changed, created
	return staged, m.ours.with(staged.file, func(n node) error {
		return cmp.Or(n.setAttributes(from.Attr, xattrs), n.SetAttr(".", fsproto.SetCreated|fsproto.SetChanged, from.Attr))
	})
}

func (m *Merge) linkIn(number fsproto.FileNumber) (scratchEntry, error) {
	name, err := m.scratchName()
	if err != nil {
		return scratchEntry{}, err
	}
	return scratchEntry{place: name, file: number}, m.ours.with(number, func(file node) error {
		return m.ours.with(m.scratch, func(scratch node) error { return file.link(scratch, name.name, fsproto.Refuse) })
	})
}

// overwrite gives a regular file the content of from. The file must have the content of like, and only the ranges in
// which from and like differ are written.
func (s *State) overwrite(number fsproto.FileNumber, from, like version) error {
	runs, err := from.runsDifferingFrom(like)
	if err != nil {
		return err
	}
	return from.withFile(from.File, os.O_RDONLY, func(source *client.File) error {
		return s.withFile(number, os.O_RDWR, func(target *client.File) error {
			buffer := make([]byte, min(max(from.Size, 1), fsproto.WindowSize))
			err := target.Truncate(int64(from.Size))
			for i := 0; i < len(runs) && err == nil; i++ {
				err = copyRun(target, source, run{runs[i].start, min(runs[i].end, int64(from.Size))}, buffer)
			}
			return err
		})
	})
}

func (s *State) withFile(number fsproto.FileNumber, flag int, use func(*client.File) error) error {
	return s.with(number, func(n node) error {
		file, err := n.OpenFile(".", flag, 0)
		if err != nil {
			return err
		}
		defer file.Close()
		return use(file)
	})
}

func copyRun(target, source *client.File, r run, buffer []byte) error {
	for r.start < r.end {
		end, isHole, err := source.Extent(r.start)
		if end = min(end, r.end); err != nil || end <= r.start {
			return cmp.Or(err, io.ErrUnexpectedEOF)
		}
		if isHole {
			err = target.PunchHole(r.start, end-r.start)
		} else {
			_, err = io.CopyBuffer(io.NewOffsetWriter(target, r.start), io.NewSectionReader(source, r.start, end-r.start), buffer)
		}
		if r.start = end; err != nil {
			return err
		}
	}
	return nil
}
