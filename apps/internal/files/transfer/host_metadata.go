package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxXattrBytes is the most that Linux returns of a list or a value.
const maxXattrBytes = 64 << 10

func (p hostPlace) xattrs(of *info) (xattrs fsproto.Xattrs, err error) {
	if !of.HasXattrs || p.surelyLacksXattrs() {
		return nil, nil
	}
	names, err := p.xattrNames(unix.Llistxattr, p.shortPath())
	for _, name := range names {
		n, err := unix.Lgetxattr(p.shortPath(), name, p.xattrBuffer)
		if err != nil {
			return nil, fmt.Errorf("extended attribute %s: %w", name, err)
		}
		xattrs = append(xattrs, fsproto.Xattr{Name: name, Value: bytes.Clone(p.xattrBuffer[:n])})
	}
	return xattrs, err
}

// surelyLacksXattrs spares most files the slow path through /proc. Linux before 6.13 cannot tell.
func (p hostPlace) surelyLacksXattrs() bool {
	name, err := unix.BytePtrFromString(p.name)
	if err != nil {
		return false
	}
	size, _, errno := unix.Syscall6(unix.SYS_LISTXATTRAT, uintptr(p.dir), uintptr(unsafe.Pointer(name)), unix.AT_SYMLINK_NOFOLLOW, 0, 0, 0) //nolint:gosec // x/sys has no wrapper
	return errno == 0 && size == 0
}

func (h *host) xattrNames(list func(string, []byte) (int, error), path string) ([]string, error) {
	n, err := list(path, nil) // with a buffer, Linux would allocate one as large
	if n > 0 {
		n, err = list(path, h.xattrBuffer)
	}
	if n <= 0 || err != nil {
		return nil, ignoring(err, errors.ErrUnsupported)
	}
	return slices.Sorted(strings.FieldsFuncSeq(string(h.xattrBuffer[:n]), func(r rune) bool { return r == 0 })), nil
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

// isPrivileged is true of a program that runs with rights that its user lacks. Only a temporary file is given those, since others may have had any other file open.
func (m *metadata) isPrivileged() bool {
	return m.Mode.Kind() == fsproto.KindRegular && (m.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 || hasXattr(m.xattrs, "security.capability"))
}

func (p hostPlace) setMetadata(m *metadata) error {
	return p.withFile(func(fd descriptor, found *info) error {
		if found.Mode.Kind() != m.Mode.Kind() || m.isPrivileged() {
			return errTargetChanged
		}
		return p.setMetadataOf(fd, m)
	})
}

// setMetadataOf does as much as this user may, as cp does. The path in /proc leads to the descriptor's file, even if that is a link.
func (h *host) setMetadataOf(fd descriptor, m *metadata) error {
	path, mode := fd.procPath(), uint32(m.Mode&fsproto.PermissionMask)
	if unix.Fchownat(int(fd), "", int(m.UID), int(int32(m.GID)), unix.AT_EMPTY_PATH) != nil {
		_ = unix.Fchownat(int(fd), "", -1, int(int32(m.GID)), unix.AT_EMPTY_PATH)
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	xattrErr := h.setXattrs(path, m)
	var modeErr error
	if m.Mode.Kind() != fsproto.KindSymlink {
		modeErr = unix.Chmod(path, mode)
	}
	return cmp.Or(xattrErr, modeErr, unix.UtimesNano(path, []unix.Timespec{timespecOf(m.Accessed), timespecOf(m.Modified)}))
}

func (h *host) setXattrs(path string, m *metadata) error {
	stale, err := h.xattrNames(unix.Listxattr, path)
	stale = slices.DeleteFunc(stale, func(name string) bool { return isLabel(name) || hasXattr(m.xattrs, name) })
	if len(stale)+len(m.xattrs) > 0 && h.uid != 0 && m.Mode.Kind() != fsproto.KindSymlink {
		_ = unix.Chmod(path, 0o700) // a read-only file takes none
	}
	note := func(name string, failed error) {
		if ignoring(failed, syscall.EPERM, errors.ErrUnsupported) != nil {
			// Its ENOSPC is about one inode, and must not end the copy.
			err = fmt.Errorf("extended attribute %s: %v", name, failed) //nolint:errorlint
		}
	}
	for _, name := range stale {
		note(name, unix.Removexattr(path, name))
	}
	// An ACL sets the mode, which may forbid setting the others.
	for _, xattr := range slices.Backward(m.xattrs) {
		note(xattr.Name, unix.Setxattr(path, xattr.Name, xattr.Value, 0))
	}
	return err
}
