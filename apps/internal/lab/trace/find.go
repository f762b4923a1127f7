package trace

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
)

// A finder finds the systems that run on one store, and trusts no process id that it has not checked.
type finder struct {
	state, store string
	say          func(string)
	warnedOf     []int // commands
}

// first is [finder.current] that fails if there is nothing to trace.
func (f *finder) first() ([]running.System, error) {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return nil, errors.New("/proc does not show this PID namespace; mount one that does")
	}
	systems, err := f.current()
	switch {
	case err != nil || len(systems) > 0:
		return systems, err
	case len(f.warnedOf) > 0:
		return nil, fmt.Errorf("%s: the volume is out of reach; trace it as its user or as root, in the PID namespace where it was started", f.store)
	}
	return nil, fmt.Errorf(`%s: nothing is running on this store
  Mount it, or start another command on it, first.
  If another user runs it, set XDG_STATE_HOME to theirs; this looked in %s`, f.store, f.state)
}

func (f *finder) current() (confirmed []running.System, err error) {
	systems, err := f.announced()
	for _, system := range systems {
		doubt := system.Confirm()
		if doubt == nil {
			confirmed = append(confirmed, system)
		} else if !slices.Contains(f.warnedOf, system.Command) && f.isAnnounced(system.Command) { // or it has just ended
			f.warnedOf = append(f.warnedOf, system.Command)
			f.say(fmt.Sprintf("leaving out command %d: %v", system.Command, doubt))
		}
	}
	return confirmed, err
}

func (f *finder) announced() ([]running.System, error) {
	systems, err := running.List(f.state)
	return slices.DeleteFunc(systems, func(s running.System) bool { return string(s.Store) != f.store }), err
}

func (f *finder) isAnnounced(command int) bool {
	systems, _ := f.announced()
	return slices.ContainsFunc(systems, func(s running.System) bool { return s.Command == command })
}

// A process is a task, a supervisor or a command.
type process struct {
	name string
	pid  int
}

// processesOf includes the commands, which are clients and may hold the file system.
func processesOf(systems []running.System) (all []process) {
	var supervisors []int
	for _, system := range systems {
		all = append(all, process{"tfs", system.Command})
		if parentOf(system.Supervisor) == system.Command { // a guest has none
			all, supervisors = append(all, process{"supervisor", system.Supervisor}), append(supervisors, system.Supervisor)
		}
	}
	for _, system := range systems {
		for _, task := range system.Tasks {
			// A record may list a task that has ended, whose id a stranger can get. A guest lists its host's too.
			if p := (process{task.Name, task.PID}); !slices.Contains(all, p) && slices.Contains(supervisors, parentOf(task.PID)) {
				all = append(all, p)
			}
		}
	}
	return all
}

// parentOf returns -1 if there is no such process.
func parentOf(pid int) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "\nPPid:")
	var parent int
	if _, err := fmt.Sscan(rest, &parent); err != nil {
		return -1
	}
	return parent
}
