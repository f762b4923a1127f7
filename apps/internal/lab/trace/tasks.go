package trace

import (
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/lab/trace/probes"
)

// A taskSource has eBPF count for each process.
type taskSource struct {
	probes *probes.Probes
	say    func(string)
	tasks  []*task
}

type task struct {
	process
	ended   bool
	counted probes.Histograms
}

func (s *taskSource) follow(systems []running.System) (err error) {
	isFirst, unwatched := s.tasks == nil, processesOf(systems)
	for _, t := range s.tasks {
		if t.ended {
			continue
		}
		if i := slices.Index(unwatched, t.process); i >= 0 {
			unwatched = slices.Delete(unwatched, i, i+1)
		} else if err := s.retire(t); err != nil {
			return err
		}
	}
	for _, p := range unwatched {
		if err := s.probes.Watch(p.pid); err != nil {
			return fmt.Errorf("watching task %s: %w", p.name, err)
		}
		if s.tasks = append(s.tasks, &task{process: p}); !isFirst {
			s.say(fmt.Sprintf("following task %s, process %d", p.name, p.pid))
		}
	}
	return nil
}

func (s *taskSource) retire(t *task) (err error) {
	if t.counted, err = s.probes.Read(t.pid); err != nil {
		return err
	}
	t.ended = true
	return s.probes.Forget(t.pid)
}

func (s *taskSource) rows() (rows []Row, err error) {
	for _, t := range s.tasks {
		if t.ended {
			continue
		}
		if t.counted, err = s.probes.Read(t.pid); err != nil {
			return nil, err
		}
	}
	rows = []Row{}
	for kind := range probes.Kinds {
		for _, t := range s.tasks {
			if row := newRow(kind.String(), t.counted[kind]); row.Count > 0 {
				row.Task, row.PID = t.name, t.pid
				rows = append(rows, row)
			}
		}
	}
	return rows, nil
}

func (s *taskSource) close() { s.probes.Close() }
