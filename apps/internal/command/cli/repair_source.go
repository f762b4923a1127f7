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

// A repairSource is a backup's checkpoint or a snapshot, from which a repair takes data that would otherwise be lost.
type repairSource struct {
	live, past *client.Dir
	source     string            // the name of past in messages
	renamed    map[string]string // the paths in past of files that are known to have been renamed
	// unchanged holds the damaged files that the checkpoint has in their present state.
	unchanged map[fsproto.FileNumber]*original
}

// An original is a file in the checkpoint. The repair may reach it by another name.
type original struct {
	path string
	attr fsproto.Attr
}

// newRepairSource must come before the repair changes anything.
func newRepairSource(live, past *client.Dir, checkpoint backupproto.Number, found []damage) *repairSource {
	s := &repairSource{live: live, past: past, source: fmt.Sprint("checkpoint ", checkpoint), unchanged: map[fsproto.FileNumber]*original{}}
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

func (s *repairSource) pathInSource(path string) string { return cmp.Or(s.renamed[path], path) }

// has reports whether a damaged file is unchanged since the checkpoint.
func (s *repairSource) has(file fsproto.FileNumber) bool { return s != nil && s.unchanged[file] != nil }

func (s *repairSource) unchangedFiles() int {
	if s == nil {
		return 0
	}
	return len(s.unchanged)
}

// fetchRun fetches more than one leaf if it can, since leaves are often lost in runs and rewriting an intact leaf does
// no harm. A run stays below the leaf's parent node.
func (s *repairSource) fetchRun(file fsproto.FileNumber, start, end int64) (fetched *client.File, runEnd int64, err error) {
	if end-start == fsproto.BlockSize {
		runEnd = min(start-start%fsproto.WindowSize+fsproto.WindowSize, int64(s.unchanged[file].attr.Size))
		if fetched, err = s.fetch(file, start, runEnd); err == nil {
			return fetched, runEnd, nil
		}
	}
	fetched, err = s.fetch(file, start, end)
	return fetched, end, err
}

// fetch copies a range of an unchanged file into an unnamed file, at the same offset. The unnamed file lies in the
// volume, because the range may be too large for memory and must not be stored unencrypted.
func (s *repairSource) fetch(file fsproto.FileNumber, start, end int64) (*client.File, error) {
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

// refill replaces the range that one damaged block covers. If it is interrupted, each byte is either right or still
// fails to read.
func (s *repairSource) refill(path string, file fsproto.FileNumber, fetched *client.File, start, end int64) error {
	target, err := s.live.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer target.Close()
	err = blockRefill{s.live, file, target, fetched}.below(start, end)
	return cmp.Or(err, target.SetAttr(fsproto.SetModified, s.unchanged[file].attr))
}

type blockRefill struct {
	volume          *client.Dir
	file            fsproto.FileNumber
	target, fetched *client.File
}

func (r blockRefill) below(start, end int64) error {
	var each fsproto.Range
	err := r.volume.Capability().Call(fsproto.OpSplitDamage, &fsproto.Cursor{File: r.file, Offset: uint64(start)}, &each)
	if err == nil && each.Length == 0 {
		err = errInconsistentStore
	}
	for start < end && err == nil {
		start, err = r.next(start, min(start+int64(each.Length), end), end, each.Length == fsproto.BlockSize)
	}
	return err
}

// next replaces the damaged block that covers start up to end, or a run of leaves up to limit, and returns where it has stopped.
func (r blockRefill) next(start, end, limit int64, isLeaf bool) (int64, error) {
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

// eachInCheckpoint calls use for each damaged path that the checkpoint has. The repair itself reports on the other
// paths.
func (s *repairSource) eachInCheckpoint(found []damage, tally *exit.Tally, use func(d damage, then fs.FileInfo)) {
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

// replaceChanged replaces the damaged files that have changed since the checkpoint. It must run before any content is
// zeroed, so that no crash leaves zeros under a file's own name.
func (s *repairSource) replaceChanged(m *repairer, found []damage, tally *exit.Tally) {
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

// restoreRemoved runs after the repair, and restores the files and attributes that the repair has removed.
func (s *repairSource) restoreRemoved(m *repairer, found []damage, tally *exit.Tally) {
	s.eachInCheckpoint(found, tally, func(d damage, then fs.FileInfo) {
		switch {
		case d.Part == partInode && d.Path != "/" || d.Part == partTarget:
			s.restoreMissing(m, d.Path, tally)
		case d.Part == partEntries || d.Part == partInode: // the repair has made the top directory anew
			entries, err := s.past.ReadDir(d.Path)
			tally.Add(err)
			for _, entry := range entries {
				s.restoreMissing(m, join(d.Path, entry.Name()), tally)
			}
		case d.Part == partXattrs && client.AttrOf(then).HasXattrs:
			if tally.Add(transfer.CopyXattrs(s.past, s.live, d.Path, d.Path)); tally.Worst == exit.Done {
				m.add(d.Path, "has the extended attributes of "+s.source)
			}
		}
	})
}

func (s *repairSource) copy(from, to string, tally *exit.Tally) (whole bool) {
	whole = true
	_, err := transfer.Between(s.past, s.live, from, to, transfer.Options{Replace: true, Observer: transfer.Observer{Skipped: func(err error) {
		whole = false
		tally.Add(fmt.Errorf("%s: %w", s.source, err))
	}}})
	tally.Add(err)
	return whole && err == nil
}

func (s *repairSource) restoreMissing(m *repairer, path string, tally *exit.Tally) {
	if _, err := s.live.Lstat(path); errors.Is(err, fs.ErrNotExist) && s.copy(path, path, tally) {
		m.add(path, "brought back as it was in "+s.source)
	}
}

// replace restores the older version of a file, and keeps the remains of the newer version as NAME.damaged.
func (s *repairSource) replace(m *repairer, path string, tally *exit.Tally) {
	remains := path + ".damaged"
	err := s.live.Link(path, remains)
	for n := 2; errors.Is(err, fs.ErrExist); n++ {
		remains = fmt.Sprint(path, ".damaged-", n)
		err = s.live.Link(path, remains)
	}
	if tally.Add(err); err != nil {
		return
	}
	if s.copy(s.pathInSource(path), path, tally) {
		m.add(path, fmt.Sprintf("has changed since %s, and is back as it was then; what is left of the newer one is %s", s.source, text.Quote(remains)))
	} else {
		tally.Add(s.live.Remove(remains))
	}
}
