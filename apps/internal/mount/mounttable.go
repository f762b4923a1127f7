package mount

import (
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A deviceNumber identifies a mounted file system. Its bind mounts and its copies in other mount namespaces share the number.
// Linux reuses the number as soon as the last of them is gone.
type deviceNumber struct{ major, minor uint32 }

// A tableEntry is one mount.
type tableEntry struct {
	id, parent    string // no two mounts have the same id at once, in any namespace
	device        deviceNumber
	root          string // the directory of the file system that the mount shows
	point         Point
	propagates    bool   // the mount is shared, or a slave
	kind, options string // the file system's; the options are still escaped
}

// A mountTable lists the mounts of one mount namespace that lie below the root directory of a process.
type mountTable []tableEntry

// unescape undoes the octal escapes of mountinfo.
func unescape(field string) string {
	var plain strings.Builder
	for {
		before, after, _ := strings.Cut(field, `\`)
		if plain.WriteString(before); len(after) < 3 {
			return plain.String()
		}
		code, _ := strconv.ParseUint(after[:3], 8, 8)
		plain.WriteByte(byte(code))
		field = after[3:]
	}
}

// mountTableOf touches no mount, and so never waits for one.
func mountTableOf(p process) (table mountTable, err error) {
	lines, err := os.ReadFile(p.path("mountinfo"))
	for line := range strings.Lines(string(lines)) {
		left, right, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		if mount, system := strings.Split(left, " "), strings.Split(right, " "); len(mount) >= 6 && len(system) >= 3 {
			table = append(table, tableEntry{
				id: mount[0], parent: mount[1], device: parseDeviceNumber(mount[2], 10), root: unescape(mount[3]), point: Point(unescape(mount[4])),
				propagates: len(mount) > 6 && mount[6] != "unbindable", kind: system[0], options: system[2],
			})
		}
	}
	return table, err
}

// deviceOf asks for no field, so Linux sends no request to a file system that may hang.
func deviceOf(path string) (deviceNumber, error) {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &stat)
	return deviceNumber{stat.Dev_major, stat.Dev_minor}, err
}

// parseDeviceNumber returns zero, which no file system has, for anything but MAJOR:MINOR.
func parseDeviceNumber(text string, base int) deviceNumber {
	majorText, minorText, _ := strings.Cut(text, ":")
	major, _ := strconv.ParseUint(majorText, base, 32)
	minor, _ := strconv.ParseUint(minorText, base, 32)
	return deviceNumber{uint32(major), uint32(minor)}
}

// pointsOf returns the points at which a volume is mounted.
func (t mountTable) pointsOf(device deviceNumber) (points []Point) {
	for _, entry := range t {
		if entry.isVolume() && entry.device == device {
			points = append(points, entry.point)
		}
	}
	return points
}

func (e tableEntry) isVolume() bool { return e.kind == "fuse."+subtype }

// secondPoint returns a point at which a volume would stay mounted after unmounting p.
func (t mountTable) secondPoint(device deviceNumber, p Point) (_ Point, isFound bool) {
	first := slices.IndexFunc(t, func(e tableEntry) bool { return e.device == device && e.point == p })
	for i, entry := range t {
		if entry.device == device && i != first && (first < 0 || !t.unmountTogether(t[first], entry)) {
			return entry.point, true
		}
	}
	return "", false
}

// unmountTogether reports whether two mounts cover the same directory, in parents between which unmounting propagates.
func (t mountTable) unmountTogether(a, b tableEntry) bool {
	covered := func(e tableEntry) (_ deviceNumber, directory string) {
		i := slices.IndexFunc(t, func(parent tableEntry) bool { return parent.id == e.parent })
		if i < 0 || !t[i].propagates {
			return deviceNumber{}, ""
		}
		return t[i].device, path.Join(t[i].root, strings.TrimPrefix(string(e.point), string(t[i].point)))
	}
	deviceA, directoryA := covered(a)
	deviceB, directoryB := covered(b)
	return directoryA != "" && directoryA == directoryB && deviceA == deviceB
}

// device returns the number of the volume that was last mounted at p.
func (p Point) device() (_ deviceNumber, isMounted bool) {
	table, _ := mountTableOf("self") // without /proc, no volume can be mounted
	for _, entry := range slices.Backward(table) {
		if entry.isVolume() && entry.point == p {
			return entry.device, true
		}
	}
	return deviceNumber{}, false
}

// IsMounted reports whether a volume is mounted at p, without touching the mount.
func (p Point) IsMounted() bool {
	_, isMounted := p.device()
	return isMounted
}

// isAttached differs from [Point.IsMounted] once another volume has taken this one's place.
func (m *Mount) isAttached() bool {
	table, err := mountTableOf("self")
	return err != nil || slices.Contains(table.pointsOf(m.device), m.Point)
}

// awaitTableChange takes an open mountinfo file. It returns once the table has changed since the last call, or earlier.
func awaitTableChange(table int) {
	_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}}, nil, nil)
}
