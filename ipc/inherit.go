package ipc

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

// A task starts with named descriptors. For each, its environment holds
// TFS_FD_<number>=<name>.
const inheritPrefix = "TFS_FD_"

// RootName names the descriptor on which a task that provides a service calls [Serve].
const RootName = "root"

// ParseInheritEntry undoes [InheritEntry].
func ParseInheritEntry(entry string) (fd FD, name string, ok bool) {
	rest, ours := strings.CutPrefix(entry, inheritPrefix)
	digits, name, _ := strings.Cut(rest, "=")
	number, err := strconv.Atoi(digits)
	return FD(number), name, ours && err == nil
}

var inherited = sync.OnceValue(func() *inheritance {
	all := &inheritance{fds: map[string]FD{}}
	for _, entry := range os.Environ() {
		if fd, name, ok := ParseInheritEntry(entry); ok {
			syscall.CloseOnExec(int(fd))
			all.fds[name] = fd
		}
	}
	return all
})

type inheritance struct {
	sync.Mutex
	fds map[string]FD
}

// InheritedFD takes the descriptor that the task was given under name. Each can
// be taken once.
func InheritedFD(name string) (FD, error) {
	all := inherited()
	all.Lock()
	defer all.Unlock()
	fd, ok := all.fds[name]
	if !ok {
		return -1, fmt.Errorf("%w: this task was not granted %q", ErrDenied, name)
	}
	delete(all.fds, name)
	return fd, nil
}

// Inherited takes the capability that the task was granted under name.
func Inherited(name string) (*Cap, error) {
	fd, err := InheritedFD(name)
	if err != nil {
		return nil, err
	}
	return Adopt(fd)
}
