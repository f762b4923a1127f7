package placement

import (
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// ShareLog makes a log of events, and gives it to each trusted task that has the timers. It can show which files every client uses.
func ShareLog(tasks []control.Task) (ipc.FD, error) {
	log, err := stage.NewLog()
	for i := 0; i < len(tasks) && err == nil; i++ {
		if tasks[i].Trusted && slices.ContainsFunc(tasks[i].Files, func(f control.File) bool { return f.Name == stage.InputName }) {
			shared := control.File{Name: stage.LogName}
			if shared.FD, err = log.Dup(); err == nil {
				tasks[i].Files = append(tasks[i].Files, shared)
			}
		}
	}
	return log, err
}
