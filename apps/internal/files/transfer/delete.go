package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"syscall"
)

var (
	errNotEmpty  = fmt.Errorf("%w, which is not empty; --delete would replace it", syscall.EISDIR)
	errHasKept   = fmt.Errorf("%w, which holds files that must stay", syscall.EISDIR)
	errOwnSource = errors.New("this is the source of the copy")
)

// deleteExtraneous removes from the target the temporary files of killed runs, and with Delete every name that the
// source lacks. It keeps a name if the source cannot say whether it has that name.
func (w *walker) deleteExtraneous(p *pair, source, target directory) error {
	onHost, isOnHost := target.(*hostDirectory)
	if !w.Delete && (!isOnHost || w.DryRun) || w.isOtherFileSystem(p.old, w.targets) {
		return nil
	}
	for name, err := range target.names() {
		isTemp := isOnHost && isTempName(name)
		switch {
		case err != nil && w.Delete:
			err = w.recordResult(p.to.path(), err)
		case err != nil || !w.Delete && !isTemp || !lacks(source, name):
			err = nil
		case !isTemp:
			_, err = w.removeTree(target.child(name), path.Join(p.relative, name))
		case !w.DryRun:
			onHost.at(name).removeIfAbandoned()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func lacks(in directory, name string) bool {
	_, err := in.child(name).stat()
	return errors.Is(err, fs.ErrNotExist)
}

// removeTree keeps excluded files, and the directories that lead to them.
func (w *walker) removeTree(at place, relative string) (isGone bool, err error) {
	found, err := at.stat()
	if err == nil && (w.Exclude.match(relative, found.isDirectory()) || found.isDirectory() && w.isOtherFileSystem(&found, w.targets)) {
		return false, nil
	}
	if isGone = err == nil; isGone && found.isDirectory() {
		isGone, err = w.removeChildren(at, &found, relative)
	}
	if isGone {
		err = w.remove(at, &found)
	}
	if err != nil {
		return false, w.recordResult("deleting "+at.path(), err)
	}
	return isGone, nil
}

func (w *walker) removeChildren(at place, found *info, relative string) (isEmpty bool, err error) {
	if found.avoided != "" {
		return false, errors.New(found.avoided)
	}
	if w.sources.include(found.identity) {
		return false, errOwnSource
	}
	opened, err := at.openDirectory(found, !w.DryRun)
	if err != nil {
		return false, err
	}
	defer opened.close()
	defer func() {
		if onHost, isOnHost := opened.(*hostDirectory); isOnHost && !isEmpty {
			onHost.restoreMode()
		}
	}()
	isEmpty = true
	for name, err := range opened.names() {
		isGone := false
		if err == nil {
			isGone, err = w.removeTree(opened.child(name), path.Join(relative, name))
		}
		if isEmpty = isEmpty && isGone; err != nil {
			return false, err
		}
	}
	return isEmpty, nil
}

func (w *walker) remove(at place, found *info) error {
	if !w.DryRun {
		if err := at.remove(found); err != nil {
			return err
		}
	}
	w.note(Deleted, at.path())
	return nil
}

// removeDirectoryForFile removes a directory inside the tree, as rsync does: if it is empty, or with Delete.
func (w *walker) removeDirectoryForFile(p *pair) error {
	if p.relative == "" {
		return syscall.EISDIR
	}
	if w.Exclude.match(p.relative, true) {
		return errHasKept
	}
	isEmpty, refusal := false, errNotEmpty
	var err error
	if !w.Delete {
		isEmpty, err = isEmptyDirectory(p.to, p.old)
	} else if refusal = errHasKept; !w.isOtherFileSystem(p.old, w.targets) {
		isEmpty, err = w.removeChildren(p.to, p.old, p.relative)
	}
	if err != nil || !isEmpty {
		return cmp.Or(err, refusal)
	}
	err, p.old = w.remove(p.to, p.old), nil
	return err
}

func isEmptyDirectory(at place, found *info) (bool, error) {
	opened, err := at.openDirectory(found, false)
	if err != nil {
		return false, err
	}
	defer opened.close()
	for _, err := range opened.names() {
		return false, err
	}
	return true, nil
}
