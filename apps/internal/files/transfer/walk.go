package transfer

import (
	"cmp"
	"errors"
	"io/fs"
	"path"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var errOwnOutput = errors.New("this is part of the copy itself")

// A walker does one copy.
type walker struct {
	Options
	Result
	ioErrors int // in a row
	bookmarks

	buffer, basisBuffer, patchBuffer []byte
	batch                            batch

	// The directories that are open, from the top down.
	sources, targets openDirectories
	// copies has the first copy of each source that has several names.
	copies map[identity]firstCopy
	// isTaken has the target's files that cannot stand for another source.
	isTaken map[identity]bool
}

type openDirectories []*info

func (open openDirectories) include(file identity) bool {
	return slices.ContainsFunc(open, func(i *info) bool { return i != nil && i.identity == file })
}

type firstCopy struct {
	path string
	identity
}

// A pair is a file and the place of its copy.
type pair struct {
	from, to place
	relative string // to the top, for which it is empty
	source   info
	// old describes the file that the target has, or is nil. isNew says that the directory has just been made, so there
	// is no need to look.
	old   *info
	isNew bool
	// isUnchanged says that old is as it should be, apart from what is below it.
	isUnchanged bool
}

func (p *pair) name() string { return p.from.path() + " to " + p.to.path() }

func newWalker(options Options) *walker {
	w := &walker{Options: options, copies: map[identity]firstCopy{}, isTaken: map[identity]bool{}}
	w.buffer, w.basisBuffer = make([]byte, fsproto.WindowSize), make([]byte, fsproto.WindowSize)
	if w.Progress == nil {
		w.Progress = func(int64) {}
	}
	if w.Unread == nil {
		w.Unread = func(int64) {}
	}
	return w
}

func (w *walker) run(from, to place) (Result, error) {
	err := w.visit(&pair{from: from, to: to})
	return w.Result, err
}

func (w *walker) note(change Change, path string) {
	if change == Deleted {
		w.Deleted++
	} else {
		w.Changed++
	}
	if w.OnChange != nil {
		w.OnChange(change, path)
	}
}

func (w *walker) noteCopied(p *pair) {
	if p.old == nil {
		w.note(Added, p.to.path())
	} else {
		w.note(Updated, p.to.path())
	}
}

func (w *walker) visit(p *pair) (err error) {
	if p.source, err = p.from.stat(); err != nil {
		if p.relative != "" && w.Exclude.match(p.relative, false) { // it need not even be readable
			return nil
		}
		return w.recordResult(p.from.path(), err)
	}
	relative := p.relative
	if relative == "" && !p.source.isDirectory() {
		relative = path.Base(p.from.path())
	}
	if relative != "" && w.Exclude.match(relative, p.source.isDirectory()) {
		return nil
	}
	if p.source.isRegular() {
		w.regulars++
		err = w.afterRegular(w.copy(p))
	} else {
		err = w.copy(p)
	}
	if errors.Is(err, errInBatch) {
		return nil
	} else if err == nil {
		return w.recordResult("", nil)
	}
	return w.recordResult(p.name(), err)
}

// findOld treats a damaged name as a free one. Writing the file then repairs the name, or fails.
func (p *pair) findOld() error {
	if p.findUnchanged() {
		return nil
	}
	if err := p.openTargetParent(); err != nil || p.isNew {
		return err
	}
	found, err := p.to.stat()
	if err == nil {
		p.old = &found
	} else if errors.Is(err, fs.ErrNotExist) || errors.Is(err, client.ErrIntegrity) {
		return nil
	}
	return err
}

func (w *walker) copy(p *pair) error {
	if err := p.findOld(); err != nil {
		return err
	}
	if p.old != nil && p.old.identity == p.source.identity || w.targets.include(p.source.identity) {
		return errOwnOutput
	}
	if p.old != nil && w.sources.include(p.old.identity) {
		return errOwnSource
	}
	if p.source.isDirectory() {
		return w.copyDirectory(p)
	}
	if p.isUnchanged {
		w.countUnread(int64(p.source.Size))
		return nil
	}
	if p.old != nil && p.old.isDirectory() {
		if err := w.removeDirectoryForFile(p); err != nil {
			return err
		}
	}
	if first, seen := w.copies[p.source.identity]; seen {
		if err := w.link(p, first); !errors.Is(err, syscall.EPERM) { // a share or FAT has no hard links, and gets a copy
			return err
		}
	}
	copyFile := w.copySpecial
	if p.source.isRegular() {
		copyFile = w.copyRegular
	}
	changes := w.Changed
	if err := copyFile(p); err != nil {
		return err
	}
	first := firstCopy{path: p.to.path()}
	if p.old != nil && p.old.Links > 1 && w.Changed == changes {
		first.identity, w.isTaken[p.old.identity] = p.old.identity, true
	}
	if p.source.Links > 1 && !w.IsShare {
		if made, err := w.statCopy(p); err == nil {
			first.identity = made.identity
		}
		w.copies[p.source.identity] = first
	}
	return nil
}

func (w *walker) statCopy(p *pair) (info, error) {
	if w.DryRun {
		return info{}, fs.ErrNotExist
	}
	return p.to.stat()
}

func (w *walker) link(p *pair, first firstCopy) error {
	if p.old != nil && p.old.identity == first.identity {
		return nil
	}
	if !w.DryRun {
		if err := p.to.link(first); err != nil {
			return err
		}
	}
	w.noteCopied(p)
	return nil
}

// mayKeep reports whether the old file can stay if it is equal. Names that are separate files in the source must not stay one.
func (w *walker) mayKeep(p *pair) bool {
	return p.old != nil && !w.Replace && p.old.Mode.Kind() == p.source.Mode.Kind() && !w.isTaken[p.old.identity]
}

func (p *pair) wanted() (*metadata, error) {
	wanted, err := metadataOf(p.from, &p.source)
	p.to.adapt(wanted)
	return wanted, err
}

// hasMetadata reports whether a file has the wanted metadata. It is false if the metadata cannot be read.
func hasMetadata(at place, found *info, wanted *metadata) bool {
	present, err := metadataOf(at, found)
	if _, isOnHost := at.(hostPlace); isOnHost {
		present.xattrs = slices.DeleteFunc(present.xattrs, func(x fsproto.Xattr) bool { return isLabel(x.Name) && !hasXattr(wanted.xattrs, x.Name) })
	}
	at.adapt(present)
	present.Mode, present.UID, present.GID = found.Mode, found.UID, found.GID
	return err == nil && present.equals(wanted)
}

func (w *walker) copySpecial(p *pair) (err error) {
	wanted, unread := p.wanted()
	spec := fsproto.NewFile{Mode: p.source.Mode, Device: p.source.Device}
	isSame := w.mayKeep(p) && p.old.Device == spec.Device
	if spec.Mode.Kind() == fsproto.KindSymlink {
		if spec.Target, err = p.from.readLink(); err != nil {
			return err
		}
		if isSame {
			target, err := p.to.readLink()
			isSame = err == nil && target == spec.Target
		}
	}
	if isSame && hasMetadata(p.to, p.old, wanted) {
		return unread
	}
	if !w.DryRun && (!isSame || p.old.Links > 1) {
		if err := p.to.makeSpecial(spec); err != nil {
			return err
		}
	}
	if w.noteCopied(p); w.DryRun {
		return unread
	}
	return cmp.Or(p.to.setMetadata(wanted), unread)
}

func (w *walker) isOtherFileSystem(found *info, open openDirectories) bool {
	return w.OneFileSystem && len(open) > 0 && found.fileSystem != open[0].fileSystem
}

func (w *walker) copyDirectory(p *pair) error {
	var source directory
	switch {
	case w.isOtherFileSystem(&p.source, w.sources): // it is copied as an empty one
	case p.source.avoided != "":
		return errors.New(p.source.avoided)
	default:
		opened, err := p.from.openDirectory(&p.source, false)
		if err != nil {
			return err
		}
		defer opened.close()
		source = opened
	}
	wanted, unread := p.wanted()
	target, err := w.prepareDirectory(p, wanted)
	if err != nil {
		return err
	}
	if target != nil {
		defer target.close()
	}
	if source != nil {
		if err := w.copyChildren(p, source, target); err != nil {
			return err
		}
	}
	if w.DryRun || p.isUnchanged && isUntouched(target) {
		return unread
	}
	if err := p.openTargetParent(); err != nil {
		return err
	}
	if now, err := p.to.stat(); err == nil && hasMetadata(p.to, &now, wanted) {
		return unread
	}
	return cmp.Or(p.to.setMetadata(wanted), unread)
}

// prepareDirectory returns nil for one that a dry run has not made. Otherwise it leaves the directory in p.old.
func (w *walker) prepareDirectory(p *pair, wanted *metadata) (directory, error) {
	if p.isUnchanged {
		return p.to.openDirectory(p.old, !w.DryRun)
	}
	if p.old != nil && !p.old.isDirectory() {
		if p.relative == "" {
			return nil, syscall.ENOTDIR
		}
		if err := w.remove(p.to, p.old); err != nil {
			return nil, err
		}
		p.old = nil
	}
	p.isNew = p.old == nil
	isMade := p.isNew && !w.DryRun
	if isMade {
		if err := p.to.makeDirectory(); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		} else if p.isNew = err == nil; !p.isNew { // another command was faster
			p.old = new(info)
		}
	}
	switch {
	case p.isNew:
		w.note(Added, p.to.path())
	case p.old.avoided != "":
		return nil, errors.New(p.old.avoided)
	case !hasMetadata(p.to, p.old, wanted):
		w.note(Updated, p.to.path())
	}
	if w.DryRun && p.isNew {
		return nil, nil
	}
	var err error
	if isMade {
		p.old = new(info)
		*p.old, err = p.to.stat()
	}
	if err == nil && !w.DryRun && wanted.Scheme != fsproto.Inherit && wanted.Scheme != p.old.Scheme {
		err, p.old.Scheme = p.to.setScheme(wanted.Scheme), wanted.Scheme
	}
	if err != nil {
		return nil, err
	}
	return p.to.openDirectory(p.old, !w.DryRun)
}

func (w *walker) copyChildren(p *pair, source, target directory) error {
	if err := w.flush(); err != nil {
		return err
	}
	w.sources, w.targets = append(w.sources, &p.source), append(w.targets, p.old)
	defer func() { w.sources, w.targets = w.sources[:len(w.sources)-1], w.targets[:len(w.targets)-1] }()
	if !p.isNew {
		if err := w.deleteExtraneous(p, source, target); err != nil {
			return err
		}
	}
	for name, err := range source.names() {
		if err != nil {
			err = w.recordResult(p.from.path(), err)
		} else {
			child := &pair{from: source.child(name), relative: path.Join(p.relative, name), isNew: p.isNew}
			if target != nil {
				child.to = target.child(name)
			} else {
				child.to = dryRunPlace{p.to, path.Join(p.to.path(), name)}
			}
			err = w.visit(child)
		}
		if err != nil {
			return err
		}
	}
	return w.flush()
}

// A dryRunPlace is a place in a directory that a dry run has not made. Only its path is asked for.
type dryRunPlace struct {
	place
	name string
}

func (u dryRunPlace) path() string { return u.name }
