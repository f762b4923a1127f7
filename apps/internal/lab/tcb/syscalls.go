package tcb

import (
	"bytes"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

// SystemCalls are those that a task's sandbox allows.
type SystemCalls struct {
	Always     []string `json:"always"`
	Restricted []string `json:"restricted"` // with certain arguments only
}

// askSystemCalls asks the supervisor's binary, which holds the rules that would be enforced.
func askSystemCalls(supervisor string, task control.Task) (*SystemCalls, error) {
	if task.Allow&control.POSIX != 0 { // it makes its own filter
		supervisor = task.Binary
	}
	command := exec.Command(supervisor, control.SystemCallsFlag)
	command.Stdin, command.Env = bytes.NewReader(ipc.Marshal(&task)), []string{}
	answer, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", supervisor, control.SystemCallsFlag, err)
	}
	always := map[string]bool{}
	for line := range strings.Lines(string(answer)) {
		var name string
		var outright bool
		if _, err := fmt.Sscan(line, &name, &outright); err != nil {
			return nil, fmt.Errorf("%s answered %q: %w", supervisor, line, err)
		}
		always[name] = always[name] || outright
	}
	var calls SystemCalls
	for _, name := range slices.Sorted(maps.Keys(always)) {
		if always[name] {
			calls.Always = append(calls.Always, name)
		} else {
			calls.Restricted = append(calls.Restricted, name)
		}
	}
	return &calls, nil
}
