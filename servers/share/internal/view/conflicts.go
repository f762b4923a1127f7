package view

import (
	"crypto/sha256"
	"fmt"
	"log"
	"regexp"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const conflictMark = ".conflict-"

var conflictSuffix = regexp.MustCompile(`\.conflict-[0-9a-f]{8}$`)

// splitConflict splits off the suffix that displace adds. The suffix is empty for any other name.
func splitConflict(name string) (base, suffix string) {
	suffix = conflictSuffix.FindString(name)
	return name[:len(name)-len(suffix)], suffix
}

// displace keeps a version under a conflict name that every member derives alike. Only a member who has also seen the
// rival version can remove it.
func (s *Share) displace(parent, n *node, rival records.Vector) {
	if n.parent != nil {
		s.detach(n)
	}
	base, _ := splitConflict(n.Name)
	parent.markUnsaved()
	for hash := sha256.Sum256(ipc.Marshal(&n.Made)); ; hash = sha256.Sum256(hash[:]) {
		suffix := fmt.Sprintf("%s%.4x", conflictMark, hash[:])
		key := base[:min(len(base), fsproto.MaxName-len(suffix))] + suffix
		if taken := parent.children[key]; taken == nil {
			inherit(&n.Entry, rival)
			n.displaced, n.pending = true, n.pending || parent.dirty
			s.attach(parent, key, n)
			return
		} else if taken.Content == n.Content && taken.Size == n.Size && !n.pending && !n.IsDirectory() {
			n.setFormer(dentry{parent, key}) // it may be open
			return
		}
	}
}

// A conflict is two versions that a merge has found for one name.
type conflict struct {
	contested     dentry
	winner, loser *node
	made, summary records.Vector // the loser's, from before it was displaced
}

// reportConflict logs a conflict. Call it after displace.
func reportConflict(contested dentry, loser *node) {
	if loser.displaced && loser.parent != nil {
		log.Printf("conflict: two writers have changed %q at once; the other version is %q", contested.parent.pathOf(contested.key), loser.path())
	}
}

// keepBeside keeps n under a conflict name beside the entry at.
func (s *Share) keepBeside(at dentry, n *node) {
	n.Name = at.key
	s.displace(at.parent, n, nil)
	reportConflict(at, n)
}
