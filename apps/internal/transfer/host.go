package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxXattrBytes is the most that Linux returns of a list or a value.
const maxXattrBytes = 64 << 10

// A host is the side of a copy that is this machine's own files.
type host struct {
	*Options
	avoided map[identity]string
	// mounts has the devices of the volume's own mounts, as in [Options.Mounts].
	mounts map[uint64]bool

	uid, gid    uint32
	groups      []int
	xattrBuffer []byte
}

func (w *walker) newHost() *host {
	h := &host{Options: &w.Options, avoided: map[identity]string{}, mounts: map[uint64]bool{}, xattrBuffer: make([]byte, maxXattrBytes)}
	h.uid, h.gid = uint32(os.Geteuid()), uint32(os.Getegid())
	h.groups, _ = os.Getgroups() // then it keeps fewer
	var stat unix.Stat_t
	for name, reason := range w.Avoid {
		if unix.Stat(name, &stat) == nil {
			h.avoided[identity{stat.Dev, stat.Ino}] = reason
		}
	}
	for point, hasSameNumbers := range w.Mounts {
		if unix.Stat(point, &stat) == nil {
			h.mounts[stat.Dev] = hasSameNumbers
		}
	}
	return h
}

func (h *host) at(name string) hostPlace {
	return hostPlace{host: h, dir: unix.AT_FDCWD, name: name, fullPath: name, isInMount: true}
}

type hostPlace struct {
	*host
	dir            int
	name, fullPath string
	isInMount      bool // its directory is in one of the volume's mounts, or the user has named it
}

func (p hostPlace) path() string { return p.fullPath }

// shortPath is for the calls that take no directory.
func (p hostPlace) shortPath() string {
	if p.dir == unix.AT_FDCWD {
		return p.name
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", p.dir, p.name)
}

func (p hostPlace) stat() (info, error) {
	var stat unix.Stat_t
	err := unix.Fstatat(p.dir, p.name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	found := p.describe(&stat)
	if _, isMount := p.mounts[stat.Dev]; isMount && !p.isInMount {
		found.avoided = "this is a mount of the volume itself"
	}
	return found, err
}

func (h *host) describe(stat *unix.Stat_t) info {
	found := info{identity: identity{stat.Dev, stat.Ino}, isDense: stat.Blocks*512 >= stat.Size}
	found.Attr = fsproto.Attr{
		Mode: fsproto.Mode(stat.Mode), Links: uint32(stat.Nlink), UID: stat.Uid, GID: stat.Gid, Size: uint64(stat.Size), Device: stat.Rdev,
		Accessed: timeOf(stat.Atim), Modified: timeOf(stat.Mtim), Changed: timeOf(stat.Ctim), HasXattrs: true,
		Scheme: h.Scheme, Plaintext: h.Plaintext,
	}
	if found.avoided = h.avoided[found.identity]; h.mounts[stat.Dev] {
		found.device = liveVolume
	}
	return found
}

func timeOf(t unix.Timespec) fsproto.Time {
	return fsproto.Time{Seconds: t.Sec, Nanoseconds: uint32(t.Nsec)}
}

func timespecOf(t fsproto.Time) unix.Timespec {
	return unix.Timespec{Sec: t.Seconds, Nsec: int64(t.Nanoseconds)}
}

func (p hostPlace) openDescriptor(flags int, mode uint32) (int, error) {
	return unix.Openat(p.dir, p.name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NOCTTY, mode)
}

func (p hostPlace) readLink() (string, error) {
	target := make([]byte, fsproto.MaxPath+1)
	n, err := unix.Readlinkat(p.dir, p.name, target)
	return string(target[:max(n, 0)]), err
}

func (p hostPlace) xattrs(of *info) (xattrs fsproto.Xattrs, err error) {
	if !of.HasXattrs {
		return nil, nil
	}
	names, err := p.xattrNames()
	for _, name := range names {
		n, err := unix.Lgetxattr(p.shortPath(), name, p.xattrBuffer)
		if err != nil {
			return nil, fmt.Errorf("extended attribute %s: %w", name, err)
		}
		xattrs = append(xattrs, fsproto.Xattr{Name: name, Value: bytes.Clone(p.xattrBuffer[:n])})
	}
	return xattrs, err
}

func (p hostPlace) xattrNames() ([]string, error) {
	n, err := unix.Llistxattr(p.shortPath(), nil) // with a buffer, Linux would allocate one as large
	if n > 0 {
		n, err = unix.Llistxattr(p.shortPath(), p.xattrBuffer)
	}
	if n <= 0 || err != nil {
		return nil, ignoring(err, errors.ErrUnsupported)
	}
	return slices.Sorted(strings.FieldsFuncSeq(string(p.xattrBuffer[:n]), func(r rune) bool { return r == 0 })), nil
}

func ignoring(err error, harmless ...error) error {
	if slices.ContainsFunc(harmless, func(target error) bool { return errors.Is(err, target) }) {
		return nil
	}
	return err
}

// isLabel is true of the attributes that a security module gives every new file.
func isLabel(name string) bool {
	return strings.HasPrefix(name, "security.") && name != "security.capability"
}

func (p hostPlace) adapt(m *metadata) {
	if m.Scheme, m.Plaintext = fsproto.Inherit, false; m.Mode.Kind() == fsproto.KindSymlink {
		m.Mode |= 0o777
	}
	if p.uid == 0 {
		return
	}
	isMember := m.GID == p.gid || slices.Contains(p.groups, int(m.GID))
	if m.UID != p.uid || !isMember {
		m.Mode &^= unix.S_ISUID | unix.S_ISGID // they would lend this user's rights, not the owner's
	}
	if m.UID = p.uid; !isMember {
		m.GID = anyGroup
	}
	m.xattrs = slices.DeleteFunc(m.xattrs, func(x fsproto.Xattr) bool {
		return strings.HasPrefix(x.Name, "trusted.") || x.Name == "security.capability"
	})
}

// setMetadata does as much as this user may, as cp does.
func (p hostPlace) setMetadata(m *metadata) error {
	mode := uint32(m.Mode & fsproto.PermissionMask)
	if unix.Fchownat(p.dir, p.name, int(m.UID), int(int32(m.GID)), unix.AT_SYMLINK_NOFOLLOW) != nil {
		_ = unix.Fchownat(p.dir, p.name, -1, int(int32(m.GID)), unix.AT_SYMLINK_NOFOLLOW)
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	xattrErr := p.setXattrs(m)
	var modeErr error
	if m.Mode.Kind() != fsproto.KindSymlink {
		modeErr = unix.Fchmodat(p.dir, p.name, mode, 0)
	}
	times := []unix.Timespec{timespecOf(m.Accessed), timespecOf(m.Modified)}
	return cmp.Or(xattrErr, modeErr, unix.UtimesNanoAt(p.dir, p.name, times, unix.AT_SYMLINK_NOFOLLOW))
}

func (p hostPlace) setXattrs(m *metadata) error {
	stale, err := p.xattrNames()
	stale = slices.DeleteFunc(stale, func(name string) bool { return isLabel(name) || hasXattr(m.xattrs, name) })
	if len(stale)+len(m.xattrs) > 0 && p.uid != 0 && m.Mode.Kind() != fsproto.KindSymlink {
		_ = unix.Fchmodat(p.dir, p.name, 0o700, 0) // a read-only file takes none
	}
	note := func(name string, failed error) {
		if ignoring(failed, syscall.EPERM, errors.ErrUnsupported) != nil {
			// Its ENOSPC is about one inode, and must not end the copy.
			err = fmt.Errorf("extended attribute %s: %v", name, failed) //nolint:errorlint
		}
	}
	for _, name := range stale {
		note(name, unix.Lremovexattr(p.shortPath(), name))
	}
	// An ACL sets the mode, which may forbid setting the others.
	for _, xattr := range slices.Backward(m.xattrs) {
		note(xattr.Name, unix.Lsetxattr(p.shortPath(), xattr.Name, xattr.Value, 0))
	}
	return err
}

func (p hostPlace) makeDirectory() error         { return unix.Mkdirat(p.dir, p.name, 0o700) }
func (hostPlace) setScheme(fsproto.Scheme) error { return nil }

func (p hostPlace) remove(found *info) error {
	if found.isDirectory() {
		return unix.Unlinkat(p.dir, p.name, unix.AT_REMOVEDIR)
	}
	return unix.Unlinkat(p.dir, p.name, 0)
}

func (p hostPlace) makeSpecial(spec fsproto.NewFile) error {
	return p.replacing(func(at hostPlace) error {
		if spec.Mode.Kind() == fsproto.KindSymlink {
			return unix.Symlinkat(spec.Target, at.dir, at.name)
		}
		return unix.Mknodat(at.dir, at.name, uint32(spec.Mode.Kind())|0o600, int(spec.Device))
	})
}

func (p hostPlace) link(first string) error {
	return p.replacing(func(at hostPlace) error { return unix.Linkat(unix.AT_FDCWD, first, at.dir, at.name, 0) })
}

// replacing has create make a file, in place of any that is in its way.
func (p hostPlace) replacing(create func(hostPlace) error) error {
	if err := create(p); !errors.Is(err, syscall.EEXIST) {
		return err
	}
	draft := p.draftBeside()
	if err := create(draft); err != nil {
		return err
	}
	err := unix.Renameat(draft.dir, draft.name, p.dir, p.name)
	_ = unix.Unlinkat(draft.dir, draft.name, 0) // it is still there after a failure, or if both were links to one file
	return err
}

type hostDirectory struct {
	place     hostPlace
	opened    *os.File
	isInMount bool
}

// openDirectory lets the owner into a directory that an earlier run has made read-only. Its mode is set again at the end.
func (p hostPlace) openDirectory(as *info, toChange bool) (directory, error) {
	if toChange && as.isDirectory() && as.Mode&0o700 != 0o700 && p.uid != 0 {
		_ = unix.Fchmodat(p.dir, p.name, uint32(as.Mode&fsproto.PermissionMask|0o700), 0) // or it is another user's
	}
	fd, err := p.openDescriptor(unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	_, isMount := p.mounts[as.device]
	return &hostDirectory{p, os.NewFile(uintptr(fd), p.fullPath), isMount || as.device == liveVolume}, nil
}

// names can be called once.
func (d *hostDirectory) names() iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for {
			names, err := d.opened.Readdirnames(1024)
			for _, name := range names {
				if !yield(name, nil) {
					return
				}
			}
			if err != nil {
				_ = errors.Is(err, io.EOF) || yield("", err)
				return
			}
		}
	}
}

func (d *hostDirectory) at(name string) hostPlace {
	return hostPlace{d.place.host, int(d.opened.Fd()), name, filepath.Join(d.place.fullPath, name), d.isInMount}
}

func (d *hostDirectory) child(name string) place { return d.at(name) }
func (d *hostDirectory) close()                  { _ = d.opened.Close() } // nothing was written through it
