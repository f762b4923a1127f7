package versions

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const allFields = fsproto.SetPermissions | fsproto.SetUID | fsproto.SetGID | fsproto.SetAccessed | fsproto.SetModified

// A restorer makes part of the volume look as it does in a snapshot. It leaves alone what looks so already.
type restorer struct {
	past, live *State
	isWhole    bool
	// restored maps the snapshot's files to the volume's, and isTaken holds the latter.
	restored map[fsproto.FileNumber]fsproto.FileNumber
	isTaken  map[fsproto.FileNumber]bool
	// unfinished are in the order in which they were left. Removals wait, so that a file which has moved need not be copied.
	unfinished []unfinishedDirectory
	damaged    []error
}

type unfinishedDirectory struct {
	past    version
	live    fsproto.FileNumber
	surplus []string
}

// Restore brings back what lies at a path, and removes what else lies below it. It leaves a file that is damaged
// in the snapshot as it is in the volume, goes on, and fails at the end. If it is cut short, it can be run again.
func Restore(past, live *State, at string) error {
	at = path.Join("/", at)
	r := &restorer{past: past, live: live, isWhole: at == "/", restored: map[fsproto.FileNumber]fsproto.FileNumber{}, isTaken: map[fsproto.FileNumber]bool{}}
	top, err := past.lookUp(at)
	if err != nil {
		return err
	}
	if r.isWhole {
		err = r.directory(top, topDirectory, at)
	} else {
		err = r.inParent(top, at)
	}
	for i := 0; i < len(r.unfinished) && err == nil; i++ {
		err = r.finish(r.unfinished[i])
	}
	return errors.Join(append(r.damaged, err)...)
}

func (s *State) lookUp(at string) (version, error) {
	info, err := s.root.Lstat(at)
	if err != nil {
		return version{}, err
	}
	return s.version(client.AttrOf(info).File)
}

// current is [State.version] for a state that is being changed.
func (s *State) current(number fsproto.FileNumber) (version, error) {
	delete(s.leaves, number-number%fsproto.InodesPerLeaf)
	return s.version(number)
}

func (r *restorer) inParent(top version, at string) error {
	if err := r.makeParents(path.Dir(at)); err != nil {
		return err
	}
	parent, err := r.past.root.Stat(path.Dir(at))
	target, errLive := r.live.root.Stat(path.Dir(at))
	if err := cmp.Or(err, errLive); err != nil {
		return err
	}
	return r.past.with(client.AttrOf(parent).File, func(from node) error {
		return r.live.with(client.AttrOf(target).File, func(to node) error {
			_, err := r.entry(top, from, to, at)
			return err
		})
	})
}

// makeParents follows no symbolic link, which could lead to other files than it did in the snapshot.
func (r *restorer) makeParents(at string) error {
	if at == "/" {
		return nil
	}
	if err := r.makeParents(path.Dir(at)); err != nil {
		return err
	}
	info, err := r.past.root.Lstat(at)
	present, errLive := r.live.root.Lstat(at)
	switch {
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is a symbolic link in the snapshot; name the path that it leads to", text.Quote(at))
	case errLive == nil && !present.IsDir():
		return fmt.Errorf("%s is no longer a directory; move it away, or restore all of it", text.Quote(at))
	case !errors.Is(errLive, fs.ErrNotExist):
		return errLive
	}
	attr := client.AttrOf(info)
	return r.live.root.Make(at, fsproto.NewFile{Mode: attr.Mode, Scheme: attr.Scheme, Owned: true, UID: attr.UID, GID: attr.GID})
}

// entry reports whether it has changed the directory.
func (r *restorer) entry(file version, from, to node, at string) (isChanged bool, err error) {
	name := path.Base(at)
	present, err := to.lookUp(name)
	if err != nil {
		return false, fmt.Errorf("%s: %w", at, text.Cause(err))
	}
	if isDirectory(&file.Attr) && isDirectory(&present) {
		return false, r.directory(file, present.File, at)
	}
	if present.Mode != 0 && (isDirectory(&file.Attr) || isDirectory(&present)) {
		err, present = to.RemoveAll(name), fsproto.Attr{}
	}
	if err == nil && isDirectory(&file.Attr) {
		if err = to.Make(name, fsproto.NewFile{Mode: file.Mode, Scheme: file.Scheme}); err == nil {
			_, err = r.entry(file, from, to, at)
			return true, err
		}
	} else if err == nil {
		isChanged, err = r.file(file, present, from, to, name)
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", at, text.Cause(err))
	}
	return isChanged, err
}

func (r *restorer) directory(past version, live fsproto.FileNumber, at string) error {
	wanted, err := r.past.entries(past.File)
	present, errLive := r.live.entries(live)
	if err := cmp.Or(err, errLive); err != nil {
		return r.tolerate(fmt.Errorf("%s: %w", at, err))
	}
	isWanted, isChanged := map[string]bool{}, false
	err = r.past.with(past.File, func(from node) error {
		return r.live.with(live, func(to node) error {
			isChanged = to.Attr.Modified != past.Modified
			for _, e := range wanted {
				isWanted[e.Name] = true
				file, err := r.past.version(e.File)
				if err == nil {
					var hasChanged bool
					hasChanged, err = r.entry(file, from, to, path.Join(at, e.Name))
					isChanged = isChanged || hasChanged
				}
				if err = r.tolerate(err); err != nil {
					return err
				}
			}
			return nil
		})
	})
	left := unfinishedDirectory{past: past, live: live}
	for _, e := range slices.DeleteFunc(present, func(e fsproto.Entry) bool { return isWanted[e.Name] }) {
		left.surplus = append(left.surplus, e.Name)
	}
	if err != nil || isChanged || len(left.surplus) > 0 {
		r.unfinished = append(r.unfinished, left)
		return err
	}
	return r.setAttributes(past, live)
}

func (r *restorer) tolerate(err error) error {
	if errors.Is(err, ipc.ErrIntegrity) {
		r.damaged = append(r.damaged, err)
		return nil
	}
	return err
}

func (r *restorer) finish(d unfinishedDirectory) error {
	err := r.live.with(d.live, func(directory node) (err error) {
		for i := 0; i < len(d.surplus) && err == nil; i++ {
			err = r.tolerate(directory.RemoveAll(d.surplus[i]))
		}
		return cmp.Or(err, directory.SetAttr(".", fsproto.SetModified, d.past.Attr))
	})
	if err != nil {
		return err
	}
	return r.setAttributes(d.past, d.live)
}

func (r *restorer) setAttributes(past version, number fsproto.FileNumber) error {
	live, err := r.live.current(number)
	if err != nil {
		return err
	}
	if isSame, err := live.hasAttributesOf(past); isSame || err != nil {
		return err
	}
	wanted, err := past.xattrs()
	if err != nil {
		return err
	}
	return r.live.with(number, func(n node) error { return n.setAttributes(past.Attr, wanted) })
}

func (n node) setAttributes(attr fsproto.Attr, wanted fsproto.Xattrs) error {
	present, err := n.Xattrs(".")
	for _, x := range present {
		if err == nil && !slices.ContainsFunc(wanted, func(w fsproto.Xattr) bool { return w.Name == x.Name }) {
			err = n.RemoveXattr(".", x.Name)
		}
	}
	for _, x := range wanted {
		if err == nil && !slices.ContainsFunc(present, func(p fsproto.Xattr) bool { return isSameXattr(p, x) }) {
			err = n.SetXattr(".", x.Name, x.Value)
		}
	}
	if err != nil {
		return err
	}
	return n.SetAttr(".", allFields|map[bool]fsproto.Fields{true: fsproto.SetScheme}[isDirectory(&attr)], attr)
}

func (r *restorer) file(past version, present fsproto.Attr, from, to node, name string) (isChanged bool, err error) {
	number, isRestored := r.restored[past.File]
	if !isRestored {
		if number, err = r.findAlike(past, present); err != nil {
			return false, err
		}
	}
	switch {
	case number == 0:
		if err = copyFile(from, to, name); err == nil {
			present, err = to.lookUp(name)
		}
		number, isChanged = present.File, true
	case number != present.File:
		isChanged, err = true, r.live.with(number, func(n node) error { return n.link(to, name, fsproto.Replace) })
	}
	if err != nil || isRestored {
		return isChanged, err
	}
	if r.isTaken[number] = true; past.Links > 1 {
		r.restored[past.File] = number
	}
	return isChanged, r.setAttributes(past, number)
}

// findAlike returns a file of the volume that can stand for one of the snapshot, or 0. One that is damaged cannot.
func (r *restorer) findAlike(past version, present fsproto.Attr) (fsproto.FileNumber, error) {
	for _, number := range []fsproto.FileNumber{past.File, present.File} {
		live, err := r.live.current(number)
		isItself := isSameFile(&live.Attr, &past.Attr) && (r.isWhole || number == present.File)
		if err == nil && !r.isTaken[number] && (isItself || number == present.File && present.Links == 1) {
			var isSame bool
			if isSame, err = live.hasContentOf(past); isSame {
				return number, nil
			}
		}
		if err != nil && !errors.Is(err, ipc.ErrIntegrity) {
			return 0, err
		}
	}
	return 0, nil
}

// copyFile replaces a file as a whole, or not at all.
func copyFile(from, to node, name string) error {
	var skipped error
	observer := transfer.Observer{Skipped: func(err error) { skipped = errors.Unwrap(err) }}
	_, err := transfer.Between(from.Dir, to.Dir, name, name, transfer.Options{Observer: observer, Replace: true})
	return cmp.Or(err, skipped)
}
