package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A salvage takes from a backup's checkpoint, or from a snapshot, what a repair has to give up.
type salvage struct {
	live, past *client.Dir
	source     string            // what past is called
	renamed    map[string]string // the paths that files had there, as far as they are known to differ
	// unchanged holds the damaged files that the checkpoint has in their present state.
	unchanged map[fsproto.FileNumber]*original
}

// An original is a file in the checkpoint. The repair may reach it by another name.
type original struct {
	path string
	attr fsproto.Attr
}

// newSalvage must come before the repair changes anything.
func newSalvage(live, past *client.Dir, checkpoint backupproto.Number, found []damage) *salvage {
	s := &salvage{live: live, past: past, source: fmt.Sprint("checkpoint ", checkpoint), unchanged: map[fsproto.FileNumber]*original{}}
	for _, d := range found {
		now, err := live.Lstat(d.Path)
		then, pastErr := past.Lstat(d.Path)
		if d.Part != partContent || cmp.Or(err, pastErr) != nil {
			continue
		}
		if a, b := client.AttrOf(now), client.AttrOf(then); a.File == b.File && a.Size == b.Size && a.Modified == b.Modified && a.Changed == b.Changed {
			s.unchanged[a.File] = &original{d.Path, *a}
		}
	}
	return s
}

func (s *salvage) pathThen(path string) string { return cmp.Or(s.renamed[path], path) }

// has reports whether a damaged file is unchanged since the checkpoint.
func (s *salvage) has(file fsproto.FileNumber) bool { return s != nil && s.unchanged[file] != nil }

func (s *salvage) unchangedFiles() int {
	if s == nil {
		return 0
	}
	return len(s.unchanged)
}

// fetchRun takes more than one leaf if it can, since leaves are often lost in runs and rewriting an intact one does no harm.
// A run stays below the leaf's node.
func (s *salvage) fetchRun(file fsproto.FileNumber, start, end int64) (fetched *client.File, runEnd int64, err error) {
	if end-start == fsproto.BlockSize {
		runEnd = min(start-start%fsproto.WindowSize+fsproto.WindowSize, int64(s.unchanged[file].attr.Size))
		if fetched, err = s.fetch(file, start, runEnd); err == nil {
			return fetched, runEnd, nil
		}
	}
	fetched, err = s.fetch(file, start, end)
	return fetched, end, err
}

// fetch puts a range of an unchanged file into a file without a name, at the same offset. That
// lies in the volume, since the range may be too large for memory, and is not to be stored in the clear.
func (s *salvage) fetch(file fsproto.FileNumber, start, end int64) (*client.File, error) {
	source, err := s.past.Open(s.unchanged[file].path)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	fetched, err := s.live.OpenFile(".", os.O_RDWR|client.Unnamed, 0o600)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(fetched.Truncate(end), transfer.CopyRange(fetched, source, start, end)); err != nil {
		_ = fetched.Close() // it has no name, and is gone either way
		return nil, err
	}
	return fetched, nil
}

// refill replaces what one damaged block covers. Whenever it stops, each byte is right or still fails to read.
func (s *salvage) refill(path string, file fsproto.FileNumber, fetched *client.File, start, end int64) error {
	target, err := s.live.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer target.Close()
	err = refilling{s.live, file, target, fetched}.below(start, end)
	return cmp.Or(err, target.SetAttr(fsproto.SetModified, s.unchanged[file].attr))
}

type refilling struct {
	volume          *client.Dir
	file            fsproto.FileNumber
	target, fetched *client.File
}

func (r refilling) below(start, end int64) error {
	var each fsproto.Range
	err := r.volume.Capability().Call(fsproto.OpSplitDamage, &fsproto.Cursor{File: r.file, Offset: uint64(start)}, &each)
	if err == nil && each.Length == 0 {
		err = errTwoAnswers
	}
	for start < end && err == nil {
		start, err = r.next(start, min(start+int64(each.Length), end), end, each.Length == fsproto.BlockSize)
	}
	return err
}

// next replaces the damaged block that covers start up to end, or a run of leaves up to limit, and returns where it has stopped.
func (r refilling) next(start, end, limit int64, isLeaf bool) (int64, error) {
	runEnd, isHole, err := r.fetched.Extent(start)
	switch {
	case err != nil:
	case isLeaf && isHole: // punching would count a block less, and a run may have holes that are intact
		_, _, err = r.target.Excise(start)
	case isLeaf:
		end = min(runEnd, limit)
		err = transfer.CopyRange(r.target, r.fetched, start, end)
	case isHole && runEnd >= end:
		_, _, err = excise(r.target, start)
	default:
		err = r.below(start, end)
	}
	return end, err
}

// eachInCheckpoint leaves out what that lacks. The repair says what becomes of it.
func (s *salvage) eachInCheckpoint(found []damage, tally *exit.Tally, use func(d damage, then fs.FileInfo)) {
	for _, d := range found {
		then, err := s.past.Lstat(d.Path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			continue
		}
		if tally.Add(err); err == nil {
			use(d, then)
		}
	}
}

// replaceChanged comes before any content is given up, so that no crash leaves zeros under a file's own name.
func (s *salvage) replaceChanged(m *mender, found []damage, tally *exit.Tally) {
	s.eachInCheckpoint(found, tally, func(d damage, then fs.FileInfo) {
		if d.Part != partContent || !then.Mode().IsRegular() {
			return
		}
		now, err := s.live.Lstat(d.Path)
		if tally.Add(err); err == nil && !s.has(client.AttrOf(now).File) {
			s.replace(m, d.Path, tally)
		}
	})
}

// rest follows the repair, and brings back what that has removed.
func (s *salvage) rest(m *mender, found []damage, tally *exit.Tally) {
	s.eachInCheckpoint(found, tally, func(d damage, then fs.FileInfo) {
		switch {
		case d.Part == partInode && d.Path != "/" || d.Part == partTarget:
			s.bringBack(m, d.Path, tally)
		case d.Part == partEntries || d.Part == partInode: // the repair has made the top directory anew
			entries, err := s.past.ReadDir(d.Path)
			tally.Add(err)
			for _, entry := range entries {
				s.bringBack(m, join(d.Path, entry.Name()), tally)
			}
		case d.Part == partXattrs && client.AttrOf(then).HasXattrs:
			if tally.Add(transfer.CopyXattrs(s.past, s.live, d.Path, d.Path)); tally.Worst == exit.Done {
				m.add(d.Path, "has the extended attributes of "+s.source)
			}
		}
	})
}

func (s *salvage) copy(from, to string, tally *exit.Tally) (whole bool) {
	whole = true
	_, err := transfer.Between(s.past, s.live, from, to, transfer.Options{Replace: true, Observer: transfer.Observer{Skipped: func(err error) {
		whole = false
		tally.Add(fmt.Errorf("%s: %w", s.source, err))
	}}})
	tally.Add(err)
	return whole && err == nil
}

func (s *salvage) bringBack(m *mender, path string, tally *exit.Tally) {
	if _, err := s.live.Lstat(path); errors.Is(err, fs.ErrNotExist) && s.copy(path, path, tally) {
		m.add(path, "brought back as it was in "+s.source)
	}
}

// replace keeps what is left of the newer file too.
func (s *salvage) replace(m *mender, path string, tally *exit.Tally) {
	remains := path + ".damaged"
	err := s.live.Link(path, remains)
	for n := 2; errors.Is(err, fs.ErrExist); n++ {
		remains = fmt.Sprint(path, ".damaged-", n)
		err = s.live.Link(path, remains)
	}
	if tally.Add(err); err != nil {
		return
	}
	if s.copy(s.pathThen(path), path, tally) {
		m.add(path, fmt.Sprintf("has changed since %s, and is back as it was then; what is left of the newer one is %s", s.source, text.Quote(remains)))
	} else {
		tally.Add(s.live.Remove(remains))
	}
}
