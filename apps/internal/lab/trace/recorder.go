package trace

import (
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A recorder turns accesses into steps, and gives files numbers of its own.
type recorder struct {
	existing, steps workload.Recording
	files           map[uint64]*recordedFile // by the volume's numbers, which are used again
	last            uint32
	isFull          bool
}

type recordedFile struct {
	number  uint32
	created int64 // 0 until it is known
	entry   int   // among the existing ones, or -1 if it was made meanwhile
	written int64 // how far the steps have made it reach
}

var verbs = map[stage.Access]workload.Verb{
	stage.Opens: workload.Open, stage.Creates: workload.Open, stage.Stats: workload.Stat, stage.SetsAttributes: workload.SetAttr, stage.Removes: workload.Remove,
	stage.Renames: workload.Rename, stage.Lists: workload.List, stage.Reads: workload.Read, stage.Writes: workload.Write, stage.PagesIn: workload.PageIn,
	stage.PagesOut: workload.PageOut, stage.Truncates: workload.Truncate, stage.Syncs: workload.Sync,
}

func (r *recorder) add(access stage.Access, s *stage.Subject) {
	const mostForOneAccess = 3
	if r.isFull = len(r.existing)+len(r.steps)+mostForOneAccess > workload.MaxSteps; r.isFull || verbs[access] == "" {
		return
	}
	step := workload.Step{Verb: verbs[access]}
	switch access {
	case stage.Syncs:
	case stage.Reads, stage.Writes, stage.PagesIn, stage.PagesOut, stage.Truncates:
		if step.Offset, step.Length = int64(s.Offset), int64(s.Length); access == stage.Truncates {
			step.Offset, step.Length = 0, step.Offset
		}
		if step.IsValid() {
			step.File = r.noteTransfer(step, s.File)
		}
	default:
		r.noteNaming(&step, access, s)
	}
	if step.IsValid() {
		r.steps = append(r.steps, step)
	}
}

func (r *recorder) newFile(inVolume uint64, created int64, existing workload.Step) *recordedFile {
	if r.files == nil {
		r.files = map[uint64]*recordedFile{}
	}
	r.last++
	f := &recordedFile{number: r.last, created: created, entry: -1}
	if existing.File = f.number; existing.IsValid() {
		f.entry, r.existing = len(r.existing), append(r.existing, existing)
	}
	r.files[inVolume] = f
	return f
}

// noteTransfer learns from a read that a file which was open before the recording began has content there.
func (r *recorder) noteTransfer(step workload.Step, inVolume uint64) uint32 {
	f := r.files[inVolume]
	if f == nil {
		f = r.newFile(inVolume, 0, workload.Step{Verb: workload.HasFile})
	}
	switch end := step.Offset + step.Length; {
	case step.Verb == workload.Write || step.Verb == workload.Truncate:
		f.written = max(f.written, end)
	case f.entry >= 0 && end > f.written && r.existing[f.entry].Verb == workload.HasFile:
		r.existing[f.entry].Length = max(r.existing[f.entry].Length, end)
	}
	return f.number
}

func (r *recorder) noteNaming(step *workload.Step, access stage.Access, s *stage.Subject) {
	var directory uint32
	if s.Directory != s.File {
		if r.files[s.Directory] == nil {
			r.newFile(s.Directory, 0, workload.Step{Verb: workload.HasDirectory})
		}
		directory = r.files[s.Directory].number
	}
	f := r.files[s.File]
	switch {
	case f != nil && (f.created == 0 || f.created == s.Created):
		f.created = s.Created
	case access == stage.Creates && s.Length == 0:
		f, step.Verb = r.newFile(s.File, s.Created, workload.Step{}), map[bool]workload.Verb{false: workload.Create, true: workload.MakeDirectory}[s.IsDirectory]
	case s.IsDirectory:
		f = r.newFile(s.File, s.Created, workload.Step{Verb: workload.HasDirectory})
	default:
		f = r.newFile(s.File, s.Created, workload.Step{Verb: workload.HasFile, Directory: directory, Length: int64(s.Length)})
	}
	if step.File = f.number; step.Verb == workload.Create || step.Verb == workload.Rename {
		step.Directory = directory
	}
}

func (r *recorder) recording() workload.Recording { return append(r.existing, r.steps...) }
