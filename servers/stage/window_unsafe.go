//go:build !minimal

package stage

import (
	"unsafe"

	"github.com/trustedfs/trustedfs/ipc"
)

// InputName names the window in a manifest's inputs.
const InputName = "timers"

const windowSize = int(unsafe.Sizeof(Timers{}))

// NewWindow returns the descriptor of new timers, which are off.
func NewWindow() (ipc.FD, error) {
	window, fd, err := ipc.NewWindow(windowSize)
	window.Close()
	return fd, err
}

// Attach takes over the descriptor of a window of timers, and maps the window for the life of the process.
func Attach(fd ipc.FD) (*Timers, error) {
	window, err := ipc.MapWindow(fd, windowSize)
	if err != nil {
		return nil, err
	}
	return (*Timers)(unsafe.Pointer(&window[0])), nil
}

// LogName names the window of a [Log]. A trusted task gets the log together with the timers.
const LogName = "events"

const logSize = int(unsafe.Sizeof(Log{}))

// NewLog returns the descriptor of a new log, which is off and takes no memory until it is on.
func NewLog() (ipc.FD, error) {
	window, fd, err := ipc.NewWindow(logSize)
	window.Close()
	return fd, err
}

// AttachLog is [Attach] for a log.
func AttachLog(fd ipc.FD) (*Log, error) {
	window, err := ipc.MapWindow(fd, logSize)
	if err != nil {
		return nil, err
	}
	return (*Log)(unsafe.Pointer(&window[0])), nil
}

// LogInherited makes this task log its events under a name, if the task was given a log. It returns the log, or nil.
func LogInherited(task string) *Log {
	fd, err := ipc.InheritedFD(LogName)
	if err != nil {
		return nil
	}
	log, err := AttachLog(fd)
	if err == nil {
		log.Use(task)
	}
	return log
}

// UseInherited makes this task add its times to the timers that it was given, if any.
func UseInherited() {
	if fd, err := ipc.InheritedFD(InputName); err == nil {
		if timers, err := Attach(fd); err == nil {
			timers.Use()
		}
	}
}

// now is CLOCK_MONOTONIC without a system call. Package time hides that clock's origin, and estimating it
// errs by more than a short call takes, so that the events of two processes would not nest.
//
//go:linkname now runtime.nanotime
func now() int64
