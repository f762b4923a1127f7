package view

import (
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// prepareToChange makes sure that a commit will include a change to n's content or attributes. Call it before the
// change.
func (s *Share) prepareToChange(n *node) error {
	if err := n.owningZone().checkWritable(); err != nil {
		return err
	}
	if n.topmost().isSuperseded {
		return s.relink(n)
	}
	n.keepBase()
	return nil
}

// relink gives a name back to a file that another writer has replaced or removed. It never takes another file's name.
func (s *Share) relink(n *node) error {
	if n.IsDirectory() {
		return volume.Limit(syscall.ESTALE, "another writer has removed the directory")
	}
	// The other version may have gone anywhere with the key. And if the old blocks
	// are gone, it is this change that must fail, and not every commit from now on.
	renewed, err := s.trees.Rekey(n.Content, s.policy.Epoch)
	if err != nil {
		return err
	}
	origin := s.origin
	s.origin = 0 // the client that writes knows nothing of these names
	defer func() { s.origin = origin }()
	at, err := s.makeParents(n.path())
	if err != nil {
		return err
	}
	s.leaveSuperseded(n)
	n.Content, n.pending = renewed, true
	if at.parent.markDirty(); at.node() == nil {
		s.attach(at.parent, at.key, n)
	} else {
		s.keepBeside(at, n)
	}
	n.forgetHistory() // it may be in another zone now
	return nil
}

// leaveSuperseded takes a file out of its superseded directory, if it is in one.
func (s *Share) leaveSuperseded(n *node) {
	if n.parent != nil {
		n.parent.markUnsaved()
		s.detach(n)
	}
}

// makeParents makes the directories that a path lacks. It returns the path's entry, or else the entry of a file that
// blocks the path.
func (s *Share) makeParents(inShare string) (at dentry, err error) {
	directory, err := s.file(volume.RootDirectory)
	if err != nil {
		return at, err
	}
	steps := strings.Split(inShare, "/")[1:]
	for i, step := range steps {
		if at, err = s.find(directory, step); err != nil {
			return at, err
		}
		if directory = at.node(); directory != nil && directory.IsDirectory() && i < len(steps)-1 {
			continue
		}
		if err := at.parent.owningZone().checkWritable(); err != nil || directory != nil || i == len(steps)-1 {
			return at, err
		}
		if at.depth() > fsproto.MaxDepth {
			return at, volume.ErrTooDeep
		}
		directory = s.newImplicitDirectory()
		directory.pending = true
		s.attach(at.parent, at.key, directory)
		at.parent.markDirty()
	}
	return at, syscall.ESTALE // only a hostile writer makes a file of the share's top
}
