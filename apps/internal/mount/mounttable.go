package mount

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A deviceNumber identifies a mounted file system. Its bind mounts and its copies in other mount namespaces share the number.
// Linux reuses the number as soon as the last of them is gone.
type deviceNumber struct{ major, minor uint32 }

// A tableEntry is one mount of a volume.
type tableEntry struct {
	device deviceNumber
	point  Point
}

// A mountTable lists the mounts of volumes in one mount namespace.
type mountTable []tableEntry

var unescapePath = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mountTableOf touches no mount, and so never waits for one.
func mountTableOf(p process) (table mountTable, err error) {
	lines, err := os.ReadFile(p.path("mountinfo"))
	for line := range strings.Lines(string(lines)) {
		if strings.Contains(line, " - fuse."+subtype+" ") {
			fields := strings.Split(line, " ")
			table = append(table, tableEntry{parseDeviceNumber(fields[2], 10), Point(unescapePath.Replace(fields[4]))})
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

func (t mountTable) pointOf(device deviceNumber) (_ Point, isMounted bool) {
	if i := slices.IndexFunc(t, func(e tableEntry) bool { return e.device == device }); i >= 0 {
		return t[i].point, true
	}
	return "", false
}

// device returns the number of the volume that was last mounted at p.
func (p Point) device() (_ deviceNumber, isMounted bool) {
	table, _ := mountTableOf("self") // without /proc, no volume can be mounted
	for _, entry := range slices.Backward(table) {
		if entry.point == p {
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
	return err != nil || slices.Contains(table, tableEntry{m.device, m.Point})
}

// awaitTableChange takes an open mountinfo file. It returns once the table has changed since the last call, or earlier.
func awaitTableChange(table int) {
	_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}}, nil, nil)
}
