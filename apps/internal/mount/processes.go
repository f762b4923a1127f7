package mount

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
)

// A process is named by its directory in /proc.
type process string

func (p process) path(name string) string { return "/proc/" + string(p) + "/" + name }

func (p process) String() string {
	name, _ := os.ReadFile(p.path("comm"))
	return fmt.Sprintf("process %s (%s)", string(p), text.Escape(strings.TrimSuffix(string(name), "\n")))
}

// mountNamespace is empty for a process that this user may not inspect.
func (p process) mountNamespace() string {
	namespace, _ := os.Readlink(p.path("ns/mnt"))
	return namespace
}

// uses reports whether the process has a file open or mapped on a device, or its working or root directory there.
func (p process) uses(device deviceNumber) bool {
	links := []string{"cwd", "root"}
	descriptors, _ := os.ReadDir(p.path("fd"))
	for _, descriptor := range descriptors {
		links = append(links, "fd/"+descriptor.Name())
	}
	for _, link := range links {
		if found, err := deviceOf(p.path(link)); err == nil && found == device {
			return true
		}
	}
	mappings, _ := os.ReadFile(p.path("maps"))
	for line := range strings.Lines(string(mappings)) {
		if fields := strings.Fields(line); len(fields) > 3 && parseDeviceNumber(fields[3], 16) == device {
			return true
		}
	}
	return false
}

// findUser searches the mount namespaces that have a mount of a device, and this process's own if inOwnNamespace is set.
// It misses the processes that this user may not inspect, so no decision about data may rest on it.
func findUser(device deviceNumber, inOwnNamespace bool) (_ process, isFound bool) {
	isSearched := map[string]bool{"": false, process("self").mountNamespace(): inOwnNamespace}
	self, _ := os.Readlink("/proc/self")
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if _, err := strconv.Atoi(entry.Name()); err != nil || entry.Name() == self {
			continue
		}
		candidate := process(entry.Name())
		namespace := candidate.mountNamespace()
		if _, isKnown := isSearched[namespace]; !isKnown {
			table, err := mountTableOf(candidate)
			if err != nil { // the process has just ended
				continue
			}
			_, isSearched[namespace] = table.pointOf(device)
		}
		if isSearched[namespace] && candidate.uses(device) {
			return candidate, true
		}
	}
	return "", false
}

// detachUnlessBusy also refuses while a program uses a copy of the mount in another mount namespace, which Linux does not check.
func (p Point) detachUnlessBusy() error {
	if device, isMounted := p.device(); isMounted {
		if user, isFound := findUser(device, false); isFound {
			return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: %v in another mount namespace has a file open or its working directory there, and the volume stays mounted.\n"+
				"  Unmount again once that process has ended or left the volume", p, user))
		}
	}
	return p.Detach(false)
}
