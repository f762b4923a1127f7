package trace

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// lease is how long the timers stay on if this process is killed.
const lease = 5 * time.Second

// A stageSource adds up the stage timers of all systems.
type stageSource struct{ windows []*window }

type window struct {
	command int // 0 once that has ended
	timers  *stage.Timers
	first   [stage.Count]stage.Histogram // an earlier reader's counts
}

func (s *stageSource) follow(systems []running.System) error {
	for _, w := range s.windows {
		if !slices.ContainsFunc(systems, func(system running.System) bool { return system.Command == w.command }) {
			w.command = 0
		}
	}
	for _, system := range systems {
		if system.Timers < 0 || slices.ContainsFunc(s.windows, func(w *window) bool { return w.command == system.Command }) {
			continue
		}
		w, err := openWindow(system)
		if err == nil {
			s.windows = append(s.windows, w)
		} else if !isStopping(system) {
			return fmt.Errorf("the stage timers of process %d: %w", system.Command, err)
		}
	}
	for _, w := range s.windows {
		w.timers.RunFor(lease)
	}
	return nil
}

// isStopping excuses a window that cannot be opened.
func isStopping(system running.System) bool {
	return system.Confirm() != nil || system.Supervisor != 0 && parentOf(system.Supervisor) != system.Command
}

// attach maps a window that a command holds.
func attach[Content stage.Timers | stage.Log](system running.System, held int, mapWindow func(ipc.FD) (*Content, error)) (*Content, error) {
	// The flags keep the open harmless if the number has come to mean something else.
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/fd/%d", system.Command, held), unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if err := system.Confirm(); err != nil { // afterwards, so that it also holds for the open
		ipc.FD(fd).Close()
		return nil, err
	}
	return mapWindow(ipc.FD(fd))
}

func openWindow(system running.System) (*window, error) {
	timers, err := attach(system, system.Timers, stage.Attach)
	if err != nil {
		return nil, err
	}
	w := &window{command: system.Command, timers: timers}
	for s := range stage.Count {
		w.first[s] = timers.Read(s)
	}
	return w, nil
}

func (s *stageSource) rows() ([]Row, error) {
	rows := []Row{}
	for one := range stage.Count {
		var sum stage.Histogram
		for _, w := range s.windows {
			latest, first := w.timers.Read(one), &w.first[one]
			sum.Total += latest.Total - first.Total
			for i := range sum.Buckets {
				sum.Buckets[i] += latest.Buckets[i] - first.Buckets[i]
			}
		}
		if row := newRow(one.String(), sum); row.Count > 0 {
			rows = append(rows, row)
		}
	}
	return rows, nil
}

func (s *stageSource) close() {
	for _, w := range s.windows {
		w.timers.RunFor(0)
	}
}
