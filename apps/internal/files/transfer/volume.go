package transfer

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const allFields = fsproto.SetPermissions | fsproto.SetUID | fsproto.SetGID | fsproto.SetAccessed | fsproto.SetModified

// A volume is one side of a copy.
type volume struct {
	root    *client.Dir
	device  uint64
	isShare bool
	owner   info // of all files in a share, which stores none
	// isReadOnly keeps files from being opened for writing.
	isReadOnly bool
	release    func(fsproto.FileNumber)
	list       func(*fsproto.Attr) map[string]*fsproto.Attr
}

func (w *walker) newVolume(root *client.Dir, device uint64) *volume {
	v := &volume{root: root, device: device, isShare: w.IsShare, isReadOnly: w.DryRun, release: w.Release, list: w.List}
	if v.isShare {
		v.owner, _ = v.describe(root.Stat(".")) // the copy meets a failure itself
	}
	return v
}

func (v *volume) at(absolute string) volumePlace {
	top := volumePlace{volume: v, dir: v.root, name: absolute, fullPath: absolute}
	if parent, err := top.parent(); err == nil { // otherwise the copy fails there
		top.inherited = parent.Scheme
	}
	return top
}

type volumePlace struct {
	*volume
	in             *volumeDirectory // or nil at the top
	dir            *client.Dir      // or nil until [volumePlace.openParent]
	name, fullPath string
	inherited      fsproto.Scheme // from its directory
}

func (p volumePlace) path() string { return p.fullPath }

func (p volumePlace) directoryName() string {
	directory, _ := path.Split(p.name)
	return directory + "."
}

func (p volumePlace) parent() (info, error) { return p.describe(p.dir.Stat(p.directoryName())) }
func (p volumePlace) stat() (info, error)   { return p.describe(p.dir.Lstat(p.name)) }

func (v *volume) describe(found fs.FileInfo, err error) (info, error) {
	if err != nil {
		return info{}, err
	}
	return v.infoOf(client.AttrOf(found)), nil
}

func (v *volume) infoOf(attr *fsproto.Attr) info {
	described := info{Attr: *attr, identity: identity{v.device, uint64(attr.File)}, fileSystem: v.device}
	described.isDense = attr.Size <= blockSize && attr.Size <= attr.Blocks*blockSize
	return described
}

func (p volumePlace) xattrs(of *info) (fsproto.Xattrs, error) {
	if !of.HasXattrs {
		return nil, nil
	}
	return p.dir.Xattrs(p.name)
}

func (p volumePlace) readLink() (string, error) { return p.dir.ReadLink(p.name) }

func (p volumePlace) adapt(m *metadata) {
	if m.Mode.Kind() == fsproto.KindRegular && !m.Plaintext {
		m.Scheme = cmp.Or(m.Scheme, p.inherited)
	}
	if p.isShare {
		m.Mode, m.UID, m.GID = m.Mode&^(syscall.S_ISUID|syscall.S_ISGID), p.owner.UID, p.owner.GID
		m.xattrs = slices.DeleteFunc(m.xattrs, func(x fsproto.Xattr) bool { return !strings.HasPrefix(x.Name, "user.") })
	}
}

func (p volumePlace) setMetadata(m *metadata) error {
	found, err := p.stat()
	if err != nil {
		return err
	}
	present, err := p.xattrs(&found)
	for _, xattr := range present {
		if err == nil && !hasXattr(m.xattrs, xattr.Name) {
			err = p.dir.RemoveXattr(p.name, xattr.Name)
		}
	}
	return cmp.Or(p.dir.SetAttr(p.name, allFields, m.Attr), err, p.addXattrs(m.xattrs, present))
}

func (p volumePlace) addXattrs(xattrs, present fsproto.Xattrs) error {
	for _, xattr := range xattrs {
		if slices.ContainsFunc(present, func(x fsproto.Xattr) bool { return equalXattrs(x, xattr) }) {
			continue
		}
		err := p.dir.SetXattr(p.name, xattr.Name, xattr.Value)
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EMSGSIZE) { // this file's limit, so the copy can go on
			return fmt.Errorf("extended attribute %s: %v", xattr.Name, text.Cause(err)) //nolint:errorlint
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// CopyXattrs gives a file the extended attributes of one in another volume.
func CopyXattrs(source, target *client.Dir, from, to string) error {
	xattrs, err := source.Xattrs(from)
	return cmp.Or(err, volumePlace{dir: target, name: to}.addXattrs(xattrs, nil))
}

func (p volumePlace) makeDirectory() error { return p.dir.Mkdir(p.name, 0o700) }
func (p volumePlace) setScheme(scheme fsproto.Scheme) error {
	return p.dir.SetIntegrity(p.name, scheme)
}
func (p volumePlace) remove(*info) error { return p.dir.Remove(p.name) }

func (p volumePlace) makeSpecial(spec fsproto.NewFile) error {
	return replacing(p.dir, p.name, func(name string) error { return p.dir.Make(name, spec) })
}

func (p volumePlace) link(first firstCopy) error {
	return replacing(p.root, p.fullPath, func(name string) error { return errors.Unwrap(p.root.Link(first.path, name)) })
}

// replacing calls create to make a file, and atomically replaces any file that has the name. The temporary name is the
// same in every run, so the next run removes what an interrupted run has left.
func replacing(dir *client.Dir, name string, create func(name string) error) error {
	if err := create(name); !errors.Is(err, fs.ErrExist) {
		return err
	}
	directory, base := path.Split(name)
	tempFile := fmt.Sprintf("%s%s%.12x", directory, tempPrefix, sha256.Sum256([]byte(base)))
	_ = dir.Remove(tempFile) // as a rule there is none
	if err := create(tempFile); err != nil {
		return err
	}
	err := errors.Unwrap(dir.Rename(tempFile, name))
	_ = dir.Remove(tempFile) // it is still there after a failure, or if both were links to one file
	return err
}

type volumeDirectory struct {
	at      volumePlace
	opened  *client.Dir // or nil until it is needed
	attr    fsproto.Attr
	listing map[string]*fsproto.Attr
}

func (p volumePlace) openDirectory(as *info, _ bool) (directory, error) {
	if !as.isDirectory() { // OpenDir would follow a link
		return nil, syscall.ENOTDIR
	}
	d := &volumeDirectory{at: p, attr: as.Attr}
	if p.list != nil {
		return d, nil
	}
	_, err := d.open()
	return d, err
}

func (d *volumeDirectory) names() iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		opened, err := d.open()
		if err != nil {
			yield("", err)
			return
		}
		for entry, err := range opened.Entries() {
			if err != nil && !yield("", err) || err == nil && !yield(entry.Name(), nil) {
				return
			}
		}
	}
}

func (d *volumeDirectory) child(name string) place {
	return volumePlace{d.at.volume, d, d.opened, name, path.Join(d.at.fullPath, name), d.attr.Scheme}
}

func (d *volumeDirectory) close() {
	if d.opened != nil {
		_ = d.opened.Close() // it fails only if the fs server is gone
	}
}
