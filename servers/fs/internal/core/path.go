package core

import (
	"cmp"
	"fmt"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxSteps bounds the names looked up for one path, links included.
const maxSteps = 2 * fsproto.MaxDepth

// A Scope is the open directories to which a capability was narrowed, outermost
// first. It reaches what lies inside all of them. The empty Scope is the volume.
type Scope []fsproto.FileNumber

// Top returns the directory that nothing in s may leave.
func (s Scope) Top() fsproto.FileNumber {
	if len(s) == 0 {
		return RootDirectory
	}
	return s[len(s)-1]
}

// A Place is a path that starts at an open file and stays inside a scope.
type Place struct {
	Scope  Scope
	Base   fsproto.FileNumber
	Path   string
	Follow bool // a symbolic link at the end
	Origin Origin
}

// An Origin tells apart the clients that cache what they see, and so need to hear
// of others' changes. Such a client sets a file's times itself. All others have 0.
type Origin uint32

// IsBase reports whether p names its base without looking up anything.
func (p Place) IsBase() bool { return p.Path == "" || p.Path == "." }

// A site is where a path leads.
type site struct {
	directory *inode // nil if the path ends in no name, as with "." or ".."
	name      string
	file      *inode // nil if the name is free
	slash     bool   // the path ends in a slash
}

var (
	errOutside  = fmt.Errorf("%w: the path leads outside the directory capability", ipc.ErrDenied)
	errAbsolute = fmt.Errorf("%w: a symbolic link with an absolute target leads outside the directory capability", ipc.ErrDenied)
	errTooDeep  = limitError(syscall.ENAMETOOLONG, "directories can be nested at most 256 deep")
)

func checkPath(path string) error {
	if len(path) > fsproto.MaxPath {
		return limitError(syscall.ENAMETOOLONG, "a path can have at most 4095 bytes")
	}
	if strings.IndexByte(path, 0) >= 0 {
		return syscall.EINVAL
	}
	return nil
}

// checkScope makes sure that a directory is inside scope now. A rename may have
// taken it out since it was opened.
func (t *tx) checkScope(scope Scope, directory *inode) (err error) {
	for len(scope) > 0 && err == nil {
		switch {
		case directory.Links == 0:
			return syscall.ENOENT
		case directory.File == scope.Top():
			scope = scope[:len(scope)-1]
		case directory.File == RootDirectory:
			return errOutside
		default:
			directory, err = t.inode(directory.parent)
		}
	}
	return err
}

// resolve also shortens place to one step from an inode, which is all that the
// journal needs, and all that replaying it then has to read.
func (t *tx) resolve(place *Place) (site, error) {
	if err := checkPath(place.Path); err != nil {
		return site{}, err
	}
	base, err := t.inode(place.Base)
	// A removed directory is in no scope, but a mount's user may still have it open.
	if err == nil && base.isDirectory() && (base.Links > 0 || place.Origin == 0 || !place.IsBase()) {
		err = t.checkScope(place.Scope, base)
	}
	at := site{file: base}
	if err == nil && !place.IsBase() {
		at, err = t.walk(*place, base)
	}
	switch {
	case err != nil:
	case at.directory != nil:
		*place = Place{Base: at.directory.File, Path: at.name, Origin: place.Origin}
	default:
		*place = Place{Base: at.file.File, Origin: place.Origin}
	}
	return at, err
}

func (t *tx) walk(place Place, base *inode) (at site, err error) {
	at.file = base
	rest, links := place.Path, 0
	for steps := 0; ; steps++ {
		if rest = strings.TrimLeft(rest, "/"); rest == "" {
			break
		}
		if steps == maxSteps {
			return at, errTooDeep
		}
		var name string
		var slash bool
		name, rest, slash = strings.Cut(rest, "/")
		if at, err = t.step(place.Scope, at.file, name); err != nil {
			return at, err
		}
		at.slash = slash
		last := strings.TrimLeft(rest, "/") == ""
		if at.file == nil || at.file.Mode.Kind() != fsproto.KindSymlink || last && !place.Follow {
			continue
		}
		if links++; links > fsproto.MaxSymlinks {
			return at, syscall.ELOOP
		}
		target, err := t.target(at.file)
		if err != nil {
			return at, err
		}
		if strings.HasPrefix(target, "/") {
			return at, errAbsolute
		}
		if slash {
			target += "/" + rest
		}
		at, rest = site{file: at.directory}, target
	}
	if at.slash && at.file != nil && !at.file.isDirectory() {
		return at, syscall.ENOTDIR
	}
	return at, nil
}

// step looks up one name.
func (t *tx) step(scope Scope, directory *inode, name string) (at site, err error) {
	switch {
	case directory == nil || directory.isDirectory() && directory.Links == 0:
		err = syscall.ENOENT
	case !directory.isDirectory():
		err = syscall.ENOTDIR
	case len(name) > fsproto.MaxName:
		err = limitError(syscall.ENAMETOOLONG, "a name can have at most 255 bytes")
	case name == ".":
		at.file = directory
	case name == ".." && directory.File == scope.Top():
		err = errOutside
	case name == "..":
		at.file, err = t.inode(directory.parent)
	default:
		at.directory, at.name = directory, name
		at.file, err = t.lookUp(directory, name)
	}
	return at, err
}

// existing returns the file at place.
func (t *tx) existing(place *Place) (*inode, error) {
	at, err := t.resolve(place)
	if err != nil || at.file == nil {
		return nil, cmp.Or(err, error(syscall.ENOENT))
	}
	*place = Place{Base: at.file.File, Origin: place.Origin}
	return at.file, nil
}

// named resolves a place whose last name is to be made, moved or removed.
func (t *tx) named(place *Place) (site, error) {
	place.Follow = false
	at, err := t.resolve(place)
	if err == nil && at.directory == nil {
		err = syscall.EINVAL
	}
	return at, err
}

func (t *tx) target(link *inode) (string, error) {
	if link.Size <= inlineSize {
		return string(link.inline[:link.Size]), nil
	}
	target, err := t.content(link)
	return string(target), err
}

func (t *tx) setTarget(link *inode, target string) error {
	if err := checkPath(target); err != nil {
		return err
	}
	if target == "" {
		return syscall.ENOENT
	}
	if len(target) > inlineSize {
		return t.write(link, 0, []byte(target))
	}
	link.Size = uint64(copy(link.inline[:], target))
	return nil
}

// ReadLink returns the target of a symbolic link.
func (v *Volume) ReadLink(place Place) (target string, err error) {
	err = v.view(func(t *tx) error {
		link, err := t.existing(new(place))
		if err != nil {
			return err
		}
		if link.Mode.Kind() != fsproto.KindSymlink {
			return syscall.EINVAL
		}
		target, err = t.target(link)
		return err
	})
	return target, err
}
