package mount

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
)

// A survey is what the mount tables of all processes say about one volume.
// It misses the processes that this user may not inspect, so no decision about data may rest on it.
type survey struct {
	device    deviceNumber
	processes []process
	listed    map[string]deviceNumber // by the id of the mount
	overlays  []overlay               // those in this process's namespace come first
}

// An overlay is an overlayfs that has a layer in the volume.
type overlay struct {
	tableEntry
	seenBy process // empty in this process's namespace
}

func (o overlay) String() string {
	name := "the overlay at " + text.Escape(string(o.point))
	if o.seenBy != "" {
		name += fmt.Sprint(" in the mount namespace of ", o.seenBy)
	}
	return name
}

// survey takes the device of a volume that is or was mounted at p.
func (p Point) survey(device deviceNumber) survey {
	s := survey{device: device, processes: inspectableProcesses(), listed: map[string]deviceNumber{}}
	type view struct{ namespace, root string } // a table shows only the mounts below the process's root
	isRead, ownNamespace := map[view]bool{}, process("self").mountNamespace()
	for _, viewer := range slices.Concat([]process{"self"}, s.processes) {
		root, _ := os.Readlink(viewer.path("root"))
		seen := view{viewer.mountNamespace(), root}
		if isRead[seen] {
			continue
		}
		table, err := mountTableOf(viewer)
		isRead[seen] = err == nil // otherwise the process has just ended
		if seen.namespace == ownNamespace {
			viewer = ""
		}
		points := append(table.pointsOf(device), p)
		for _, entry := range table {
			if s.listed[entry.id] = entry.device; entry.hasLayerIn(points) {
				s.overlays = append(s.overlays, overlay{entry, viewer})
			}
		}
	}
	return s
}

// overlayInUse describes an overlay that is mounted in this process's namespace, or that a process uses. In another
// namespace an overlay may be a mere copy, which nobody would ever unmount.
func (s survey) overlayInUse() (use string) {
	if len(s.overlays) == 0 {
		return ""
	}
	if first := s.overlays[0]; first.seenBy == "" {
		return fmt.Sprint(first, " has a layer in the volume")
	}
	for _, candidate := range s.processes {
		devices := candidate.devices(s.listed)
		if i := slices.IndexFunc(s.overlays, func(o overlay) bool { return slices.Contains(devices, o.device) }); i >= 0 {
			return fmt.Sprintf("%v uses the overlay at %s, which has a layer in the volume", candidate, text.Escape(string(s.overlays[i].point)))
		}
	}
	return ""
}

// user searches the other mount namespaces, and this process's own if inOwnNamespace is set. It searches them even if
// they list no copy of the mount, since a process can go on using a copy after 'umount -l' or chroot.
func (s survey) user(inOwnNamespace bool) (_ process, isFound bool) {
	ownNamespace := process("self").mountNamespace()
	for _, candidate := range s.processes {
		if (inOwnNamespace || candidate.mountNamespace() != ownNamespace) && slices.Contains(candidate.devices(s.listed), s.device) {
			return candidate, true
		}
	}
	return "", false
}

// checkUnused fails while an overlay uses the volume, or a program uses a copy of the mount in another mount namespace.
// Linux checks neither when it unmounts.
func (p Point) checkUnused() error {
	if device, isMounted := p.device(); isMounted {
		found := p.survey(device)
		if use := found.overlayInUse(); use != "" {
			return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: %s, and the volume stays mounted.\n"+
				"  Unmount the overlay first", p, use))
		}
		if user, isFound := found.user(false); isFound {
			return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: %v in another mount namespace has a file open or its working directory there, and the volume stays mounted.\n"+
				"  Unmount again once that process has ended or left the volume", p, user))
		}
	}
	return nil
}
