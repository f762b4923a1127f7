package view

import (
	"fmt"
	"log"
	"math"

	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const (
	everyEpoch records.Epoch = math.MaxUint64
	// maxCopies is more than merges make of one file or directory. A writer could make a few stand for billions.
	maxCopies = 16
)

// renewKey encrypts a file again if somebody who was revoked may have its key.
func (s *Share) renewKey(n *node, z *zone) error {
	if z == nil || n.Epoch >= z.Since {
		return nil
	}
	renewed, err := s.trees.Rekey(n.Content, s.policy.Epoch)
	if err == nil {
		n.Content = renewed
	}
	return err
}

// renewOldKeys encrypts files again, in a commit after the revocation's. So nothing that a writer has stored can
// prevent their revocation. The owner's refresh repeats this for what others have committed meanwhile.
func (s *Share) renewOldKeys() (err error) {
	defer func() { s.isRenewalDue, s.isCatchingUp = false, false }()
	for i := 0; i < len(s.zones) && err == nil; i++ {
		err = s.rekey(s.zones[i].holder, s.zones[i].Since, s.logAndSkip)
	}
	if err == nil && s.isDirty() {
		err = s.save(s.policy)
	}
	if err != nil {
		return fmt.Errorf("the change is in force, but not all files are encrypted again; 'tfs share refresh STORE' goes on with that: %w", err)
	}
	return nil
}

func failOn(n *node, err error) error { return fmt.Errorf("%q: %w", n.path(), err) }

// logAndSkip goes on after a failure with one file, unless the storage is away.
func (s *Share) logAndSkip(n *node, failure error) error {
	log.Printf("%q keeps its old key until it is next written: %v", n.path(), failure)
	return s.checkStorage()
}

// rekey encrypts again all at and below n whose key is from before an epoch. The files stay the same versions.
func (s *Share) rekey(n *node, before records.Epoch, onFailure func(*node, error) error) error {
	return rekeyer{s, before, onFailure, map[records.Ref]int{}}.walk(n)
}

type rekeyer struct {
	*Share
	before    records.Epoch
	onFailure func(*node, error) error
	met       map[records.Ref]int
}

func (r rekeyer) walk(n *node) error {
	if !n.IsDirectory() && n.Epoch >= r.before {
		return nil
	}
	if r.met[n.Root]++; n.Root.Length > 0 && r.met[n.Root] > maxCopies {
		return r.onFailure(n, records.ErrMalformed)
	}
	if n.IsDirectory() {
		return r.walkDirectory(n)
	}
	if r.isCatchingUp { // or each refresh would store a damaged file again, up to its damage
		if err := r.trees.Verify(n.Content); err != nil {
			return r.onFailure(n, err)
		}
	}
	renewed, err := r.trees.Rekey(n.Content, r.policy.Epoch)
	if err != nil {
		return r.onFailure(n, err)
	}
	n.Content = renewed
	n.parent.markDirty()
	return nil
}

func (r rekeyer) walkDirectory(n *node) error {
	wasLoaded := n.children != nil
	if err := r.load(n); err != nil {
		return r.onFailure(n, err)
	}
	if n.Epoch < r.before {
		n.markDirty()
	}
	for _, child := range n.sortedChildren() {
		if err := r.walk(child); err != nil {
			return err
		}
	}
	if !wasLoaded && !n.dirty {
		n.children = nil
	}
	return nil
}
