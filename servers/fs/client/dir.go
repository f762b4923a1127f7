package client

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	follow   = true
	noFollow = false
)

func (d *Dir) place(name string, followLink bool) fsproto.Place {
	return fsproto.Place{Handle: d.handle, Path: name, Follow: followLink}
}

// call refuses the empty name as os does. To the server it means the directory itself.
func (d *Dir) call(what, name string, op ipc.Op, request, reply ipc.Message) error {
	if name == "" {
		return pathError(what, name, syscall.ENOENT)
	}
	return pathError(what, name, d.server.Call(op, request, reply))
}

// OpenDir opens a directory inside d, through d's capability. Work on a large
// tree is faster this way than with long paths, and has no limit on their length.
func (d *Dir) OpenDir(name string) (*Dir, error) {
	opened, err := d.open(name+"/", os.O_RDONLY, fsproto.NewFile{})
	if err != nil {
		return nil, pathError("open", name, errors.Unwrap(err))
	}
	return &Dir{d.connection, opened.handle}, nil
}

// At returns the Dir for a handle that a direct call on d's capability has opened. In the methods of that Dir, "."
// names the opened file, of whatever kind.
func (d *Dir) At(handle fsproto.Handle) *Dir { return &Dir{d.connection, handle} }

// Make creates a file of any kind, such as a FIFO or a device node.
func (d *Dir) Make(name string, file fsproto.NewFile) error {
	return d.create("mknod", name, file)
}

func (d *Dir) create(what, name string, file fsproto.NewFile) error {
	return d.call(what, name, fsproto.OpCreate, &fsproto.CreateRequest{Place: d.place(name, noFollow), New: file}, &fsproto.Affected{})
}

// Mkdir creates a directory. There is no umask.
func (d *Dir) Mkdir(name string, perm fs.FileMode) error {
	return d.create("mkdir", name, fsproto.NewFile{Mode: fsproto.ModeOf(perm&^fs.ModeType | fs.ModeDir)})
}

// MkdirAll creates a directory and those above it, unless they exist.
func (d *Dir) MkdirAll(name string, perm fs.FileMode) error {
	err := d.Mkdir(name, perm)
	if parent := path.Dir(path.Clean(name)); errors.Is(err, fs.ErrNotExist) && parent != "." && parent != "/" {
		if err = d.MkdirAll(parent, perm); err == nil {
			err = d.Mkdir(name, perm)
		}
	}
	if errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.ENOTDIR) { // a link to a directory will do
		if info, statErr := d.Stat(name); statErr == nil && info.IsDir() {
			return nil
		}
	}
	return err
}

// Symlink creates name as a symbolic link to target.
func (d *Dir) Symlink(target, name string) error {
	return d.create("symlink", name, fsproto.NewFile{Mode: fsproto.KindSymlink | 0o777, Target: target})
}

// ReadLink returns the target of a symbolic link.
func (d *Dir) ReadLink(name string) (string, error) {
	var target fsproto.Text
	err := d.call("readlink", name, fsproto.OpReadLink, new(d.place(name, noFollow)), &target)
	return string(target), err
}

// Remove removes a file or an empty directory. An open file lives until it is closed.
func (d *Dir) Remove(name string) error {
	return d.call("remove", name, fsproto.OpRemove, new(d.place(name, noFollow)), &fsproto.Affected{})
}

// RemoveAll removes name and all below it, as far as it can. A missing name is no error.
func (d *Dir) RemoveAll(name string) error {
	err := d.Remove(name)
	if errors.Is(err, syscall.ENOTEMPTY) {
		if err = d.empty(name); err == nil {
			err = d.Remove(name)
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (d *Dir) empty(name string) (failure error) {
	inner, err := d.OpenDir(name)
	if err != nil {
		return err
	}
	defer inner.Close()
	for entry, err := range inner.Entries() {
		if err == nil {
			err = inner.RemoveAll(entry.Name())
		}
		if failed, ok := errors.AsType[*fs.PathError](err); ok && failure == nil {
			failure = pathError(failed.Op, path.Join(name, failed.Path), failed.Err)
		}
	}
	return failure
}

func (d *Dir) move(what string, op ipc.Op, from, to string, onConflict fsproto.OnConflict) error {
	var err error = syscall.ENOENT
	if from != "" && to != "" {
		err = d.server.Call(op, &fsproto.MoveRequest{From: d.place(from, noFollow), To: d.place(to, noFollow), OnConflict: onConflict}, nil)
	}
	if err != nil {
		return &os.LinkError{Op: what, Old: from, New: to, Err: err}
	}
	return nil
}

// Link creates newname as a hard link to oldname.
func (d *Dir) Link(oldname, newname string) error {
	return d.move("link", fsproto.OpLink, oldname, newname, fsproto.Refuse)
}

// Rename moves a file or directory atomically, replacing a file or an empty directory.
func (d *Dir) Rename(oldname, newname string) error {
	return d.move("rename", fsproto.OpRename, oldname, newname, fsproto.Replace)
}

// RenameNoReplace is [Dir.Rename] that fails if newname exists.
func (d *Dir) RenameNoReplace(oldname, newname string) error {
	return d.move("rename", fsproto.OpRename, oldname, newname, fsproto.Refuse)
}

// Exchange swaps two files or directories atomically.
func (d *Dir) Exchange(a, b string) error {
	return d.move("exchange", fsproto.OpRename, a, b, fsproto.Exchange)
}
