package ipc

import (
	"fmt"
	"maps"
	"os"
	"slices"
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

// FurtherRootName names the descriptor of another service of the same task, from 0 on.
func FurtherRootName(service int) string { return RootName + ":" + strconv.Itoa(service) }

// InheritEntry returns the environment entry that gives descriptor fd a name.
func InheritEntry(fd FD, name string) string {
	return inheritPrefix + strconv.Itoa(int(fd)) + "=" + name
}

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

// Bequeath adds to what the task has inherited, for a program that is started inside it.
func Bequeath(name string, fd FD) {
	all := inherited()
	all.Lock()
	defer all.Unlock()
	all.fds[name] = fd
}

// InheritedNames lists the descriptors that the task was started with and has not yet taken.
func InheritedNames() []string {
	all := inherited()
	all.Lock()
	defer all.Unlock()
	return slices.Sorted(maps.Keys(all.fds))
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
