package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

type getter struct {
	copier
	linked map[fsproto.FileNumber]string // the first name of each file that has several
}

// Get makes to a copy of the file or tree from, an absolute path in the volume.
func Get(root *client.Dir, from, to string, observer Observer) (Totals, error) {
	g := &getter{newCopier(observer), map[fsproto.FileNumber]string{}}
	err := g.get(entry{root, from, from}, localAt(to))
	return g.Totals, err
}

// GetStream writes the content of a file to out.
func GetStream(root *client.Dir, from string, out io.Writer, observer Observer) (Totals, error) {
	c := newCopier(observer)
	err := c.settle(from, c.pour(entry{root, from, from}, out))
	return c.Totals, err
}

func (c *copier) pour(from entry, out io.Writer) error {
	source, err := from.dir.Open(from.name)
	if err != nil {
		return err
	}
	defer source.Close()
	_, err = c.stream(out, source)
	return err
}

func (g *getter) get(from entry, to local) error {
	info, err := from.dir.Lstat(from.name)
	if err != nil {
		return g.settle(from.path, err)
	}
	return g.settle(from.path+" to "+to.path, g.copy(from, to, client.AttrOf(info)))
}

func (g *getter) copy(from entry, to local, attr *fsproto.Attr) error {
	if attr.Mode.Kind() == fsproto.KindDirectory {
		if err := g.directory(from, to); err != nil {
			return err
		}
		return setAttributes(from, to, attr)
	}
	if attr.Mode.Kind() == fsproto.KindRegular && to.dir == unix.AT_FDCWD {
		if isStream(to.name) {
			return g.pourInto(from, to.name)
		}
		if resolved, err := filepath.EvalSymlinks(to.name); err == nil { // as cp writes through a link
			to.name = resolved
		}
	}
	draft := to
	draft.name = draftName(to.name)
	first, seen := g.linked[attr.File]
	var err, incomplete error
	if seen {
		err = unix.Linkat(unix.AT_FDCWD, first, draft.dir, draft.name, 0)
	} else if err = g.create(from, draft, attr); err == nil {
		incomplete = setAttributes(from, draft, attr)
	}
	if err == nil {
		err = unix.Renameat(draft.dir, draft.name, to.dir, to.name)
	}
	if err != nil || seen { // renaming one link of a file to another leaves both
		_ = unix.Unlinkat(draft.dir, draft.name, 0)
	} else if attr.Links > 1 {
		g.linked[attr.File] = to.path
	}
	return cmp.Or(err, incomplete)
}

// isStream reports whether the user named something to write to rather than to
// replace: a device, a pipe, or a file that is open already, such as /dev/stdout.
func isStream(name string) bool {
	info, err := os.Stat(name)
	if err != nil || !info.Mode().IsRegular() {
		return err == nil
	}
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_MAGICLINKS}
	fd, err := unix.Openat2(unix.AT_FDCWD, name, &how)
	if err == nil {
		_ = unix.Close(fd)
	}
	return errors.Is(err, unix.ELOOP)
}

func (g *getter) pourInto(from entry, name string) error {
	target, err := os.OpenFile(name, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	return cmp.Or(g.pour(from, target), target.Close())
}

func (g *getter) create(from entry, to local, attr *fsproto.Attr) error {
	switch kind := attr.Mode.Kind(); kind {
	case fsproto.KindRegular:
		return g.regular(from, to)
	case fsproto.KindSymlink:
		target, err := from.dir.ReadLink(from.name)
		if err != nil {
			return err
		}
		return unix.Symlinkat(target, to.dir, to.name)
	default:
		return unix.Mknodat(to.dir, to.name, uint32(kind)|0o600, int(attr.Device))
	}
}

func (g *getter) regular(from entry, to local) error {
	source, err := from.dir.Open(from.name)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := to.open(unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	size, err := g.sparse(target, source, source.Extent)
	if err == nil {
		err = target.Truncate(size)
	}
	return cmp.Or(err, target.Close())
}

func (g *getter) directory(from entry, to local) error {
	source, err := from.dir.OpenDir(from.name)
	if err != nil {
		return err
	}
	defer source.Close()
	if err := unix.Mkdirat(to.dir, to.name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	target, err := to.open(unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer target.Close()
	for child, err := range source.Entries() {
		if err == nil {
			err = g.get(from.child(source, child.Name()), to.child(target, child.Name()))
		} else {
			err = g.settle(from.path, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// setAttributes does as much as this user may, as cp does.
func setAttributes(from entry, to local, attr *fsproto.Attr) error {
	mode := uint32(attr.Mode & fsproto.PermissionMask)
	if unix.Fchownat(to.dir, to.name, int(attr.UID), int(attr.GID), unix.AT_SYMLINK_NOFOLLOW) != nil {
		_ = unix.Fchownat(to.dir, to.name, -1, int(attr.GID), unix.AT_SYMLINK_NOFOLLOW)
		mode &^= unix.S_ISUID | unix.S_ISGID // they would lend this user's rights, not the owner's
	}
	var xattrErr, modeErr error
	if attr.HasXattrs {
		xattrErr = setXattrs(from, to)
	}
	if attr.Mode.Kind() != fsproto.KindSymlink {
		modeErr = unix.Fchmodat(to.dir, to.name, mode, 0)
	}
	times := []unix.Timespec{timespecOf(attr.Accessed), timespecOf(attr.Modified)}
	return cmp.Or(xattrErr, modeErr, unix.UtimesNanoAt(to.dir, to.name, times, unix.AT_SYMLINK_NOFOLLOW))
}

func setXattrs(from entry, to local) error {
	xattrs, err := from.dir.Xattrs(from.name)
	for _, xattr := range xattrs {
		failed := unix.Lsetxattr(to.shortPath(), xattr.Name, xattr.Value, 0)
		if failed != nil && !errors.Is(failed, syscall.EPERM) && !errors.Is(failed, errors.ErrUnsupported) {
			// Its ENOSPC is about one inode, and must not end the copy.
			err = fmt.Errorf("extended attribute %s: %v", xattr.Name, failed) //nolint:errorlint
		}
	}
	return err
}
