package mount

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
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

// inspectableProcesses leaves out this process.
func inspectableProcesses() (found []process) {
	self, _ := os.Readlink("/proc/self")
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if _, err := strconv.Atoi(entry.Name()); err == nil && entry.Name() != self && process(entry.Name()).mountNamespace() != "" {
			found = append(found, process(entry.Name()))
		}
	}
	return found
}

// mountOfDescriptor returns the id of the mount on which an open file lies, or an empty string.
func (p process) mountOfDescriptor(number string) string {
	info, _ := os.ReadFile(p.path("fdinfo/" + number))
	_, rest, _ := strings.Cut(string(info), "\nmnt_id:\t")
	id, _, _ := strings.Cut(rest, "\n")
	return id
}

// mountOfDirectory is [process.mountOfDescriptor] for "cwd" or "root".
func (p process) mountOfDirectory(link string) string {
	fd, err := unix.Open(p.path(link), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	return process("self").mountOfDescriptor(strconv.Itoa(fd))
}

// devices returns the devices on which the process has a file open or mapped, or its working or root directory.
// It takes them from listed, by the id of the mount, and asks a file system only about a mount that no table lists.
func (p process) devices(listed map[string]deviceNumber) (devices []deviceNumber) {
	add := func(link, mount string) {
		if device, isListed := listed[mount]; isListed {
			devices = append(devices, device)
		} else if device, err := deviceOf(p.path(link)); err == nil {
			devices = append(devices, device)
		}
	}
	for _, link := range []string{"cwd", "root"} {
		add(link, p.mountOfDirectory(link))
	}
	descriptors, _ := os.ReadDir(p.path("fd"))
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(p.path("fd/" + descriptor.Name())); strings.HasPrefix(target, "/") { // no socket or pipe
			add("fd/"+descriptor.Name(), p.mountOfDescriptor(descriptor.Name()))
		}
	}
	mappings, _ := os.ReadFile(p.path("maps"))
	for line := range strings.Lines(string(mappings)) {
		if fields := strings.Fields(line); len(fields) > 3 {
			devices = append(devices, parseDeviceNumber(fields[3], 16))
		}
	}
	return slices.Compact(devices)
}
