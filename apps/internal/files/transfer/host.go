package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A host is the side of a copy that is this machine's own files.
type host struct {
	*Options
	avoided map[identity]string
	// mounts has the devices of the volume's own mounts, and whether they show its files under their numbers.
	mounts  map[uint64]bool
	aliases map[identity]identity // of files that a share's mount shows, under numbers of its own

	uid, gid    uint32
	groups      []int
	xattrBuffer []byte
}

func (w *walker) newHost() *host {
	h := &host{Options: &w.Options, avoided: map[identity]string{}, mounts: map[uint64]bool{}, aliases: map[identity]identity{}, xattrBuffer: make([]byte, maxXattrBytes)}
	h.uid, h.gid = uint32(os.Geteuid()), uint32(os.Getegid())
	h.groups, _ = os.Getgroups() // after a failure, the copy preserves fewer groups
	var stat unix.Stat_t
	for name, reason := range w.Avoid {
		if unix.Stat(name, &stat) == nil {
			h.avoided[identity{stat.Dev, stat.Ino}] = reason
		}
	}
	for _, mount := range w.Mounts {
		if unix.Stat(mount.Point, &stat) == nil {
			h.mounts[stat.Dev] = mount.Subtree != "" && !w.IsShare
		}
	}
	return h
}

func (h *host) at(name string) hostPlace {
	return hostPlace{host: h, dir: unix.AT_FDCWD, name: name, fullPath: name, isInMount: true}
}

// noteShareAliases finds the tops of both sides in the mounts of a share, so that the walk can tell if one lies inside the other.
func (p hostPlace) noteShareAliases(other volumePlace) {
	top, _ := filepath.Abs(p.name)
	top, _ = filepath.EvalSymlinks(top) // one that is missing holds nothing
	for _, mount := range p.Mounts {
		for _, relative := range []string{below(mount.Point, top), below(mount.Subtree, other.fullPath)} {
			if !p.IsShare || relative == "" {
				continue
			}
			shown, err := p.at(filepath.Join(mount.Point, relative)).stat()
			stored, unknown := other.at(filepath.Join(mount.Subtree, relative)).stat()
			if cmp.Or(err, unknown) == nil {
				p.aliases[shown.identity] = stored.identity
			}
		}
	}
}

// below returns path relative to directory, or the empty string if path lies outside it.
func below(directory, path string) string {
	if relative, err := filepath.Rel(directory, path); err == nil && filepath.IsLocal(relative) {
		return relative
	}
	return ""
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
	found := info{identity: identity{stat.Dev, stat.Ino}, fileSystem: stat.Dev, isDense: stat.Blocks*512 >= stat.Size}
	found.Attr = fsproto.Attr{
		Mode: fsproto.Mode(stat.Mode), Links: uint32(stat.Nlink), UID: stat.Uid, GID: stat.Gid, Size: uint64(stat.Size), Device: stat.Rdev,
		Accessed: timeOf(stat.Atim), Modified: timeOf(stat.Mtim), Changed: timeOf(stat.Ctim), HasXattrs: true,
		Scheme: h.Scheme, Plaintext: h.Plaintext,
	}
	if found.avoided = h.avoided[found.identity]; h.mounts[stat.Dev] {
		found.device = liveVolume
	} else if alias, isKnown := h.aliases[found.identity]; isKnown {
		found.identity = alias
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

func (p hostPlace) link(first firstCopy) error {
	return p.at(first.path).withFile(func(fd descriptor, found *info) error {
		if found.identity != first.identity { // its path may lead elsewhere by now
			return errTargetChanged
		}
		return p.replacing(func(at hostPlace) error {
			return unix.Linkat(unix.AT_FDCWD, fd.procPath(), at.dir, at.name, unix.AT_SYMLINK_FOLLOW)
		})
	})
}

// withFile keeps whoever can write to the directory from swapping the file, or putting a link in its place.
func (p hostPlace) withFile(use func(descriptor, *info) error) error {
	fd, err := p.openDescriptor(unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer descriptor(fd).close()
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return err
	}
	return use(descriptor(fd), new(p.describe(&stat)))
}

// replacing calls create to make a file, and atomically replaces any file that has the name.
func (p hostPlace) replacing(create func(hostPlace) error) error {
	if err := create(p); !errors.Is(err, syscall.EEXIST) {
		return err
	}
	tempFile := p.tempBeside()
	if err := create(tempFile); err != nil {
		return err
	}
	err := unix.Renameat(tempFile.dir, tempFile.name, p.dir, p.name)
	_ = unix.Unlinkat(tempFile.dir, tempFile.name, 0) // it is still there after a failure, or if both were links to one file
	return err
}

type hostDirectory struct {
	place     hostPlace
	opened    *os.File
	isInMount bool
	isWidened bool
	mode      fsproto.Mode // the mode before it was widened
}

// openDirectory lets the owner into a directory that an earlier run has made read-only. Its mode is set again at the end.
func (p hostPlace) openDirectory(as *info, toChange bool) (directory, error) {
	isWidened := toChange && as.isDirectory() && as.Mode&0o700 != 0o700 && p.uid != 0 &&
		p.withFile(func(fd descriptor, _ *info) error {
			return unix.Chmod(fd.procPath(), uint32(as.Mode&fsproto.PermissionMask|0o700))
		}) == nil
	fd, err := p.openDescriptor(unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	_, isMount := p.mounts[as.fileSystem]
	return &hostDirectory{p, os.NewFile(uintptr(fd), p.fullPath), isMount, isWidened, as.Mode}, nil
}

func (d *hostDirectory) restoreMode() {
	if d.isWidened {
		_ = unix.Fchmod(int(d.opened.Fd()), uint32(d.mode&fsproto.PermissionMask)) // it has just been allowed to widen it
	}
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
