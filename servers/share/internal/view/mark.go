package view

import (
	"cmp"
	"fmt"

	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// usage is what is in use of one pack.
type usage struct {
	extents packs.Extents
	blobs   int
	content int64 // bytes of files, without the tags, nodes and directories
}

func (s *Share) usedPacks() (map[records.Pack]*usage, error) {
	used := map[records.Pack]*usage{}
	err := s.markUsed(func(ref records.Ref, isBlock bool) {
		u := used[ref.Pack]
		if u == nil {
			u = &usage{}
			used[ref.Pack] = u
		}
		if u.extents, u.blobs = u.extents.With(ref), u.blobs+1; isBlock {
			u.content += int64(ref.Length) - cover.Overhead
		}
	})
	for _, u := range used {
		u.extents = u.extents.Merged()
	}
	return used, err
}

// markUsed calls use for every blob of the stored state. It skips the zones that this member cannot write: within the
// maximum age, the owner has moved their data out of this member's packs.
func (s *Share) markUsed(use func(ref records.Ref, isBlock bool)) error {
	m := marker{s, use, map[reading]bool{}}
	use(s.owner().Policy, false)
	for _, member := range s.policy.Members {
		if member.Keys.Length > 0 {
			use(member.Keys, false)
		}
	}
	for _, z := range s.zones {
		if z.Signer != nil {
			if err := m.mark(z.holder); err != nil {
				return err
			}
		}
	}
	return nil
}

type marker struct {
	*Share
	use  func(ref records.Ref, isBlock bool)
	read map[reading]bool
}

// A reading is a blob together with how it is interpreted. Otherwise a writer could hide the children of another
// writer's blob by naming the blob first.
type reading struct {
	records.Content
	isListing bool
}

func (m marker) visit(blob reading) (isNew bool) {
	if blob.Root.Length == 0 || m.read[blob] {
		return false
	}
	isBlock := blob.Height == 0 && !blob.isListing
	if m.use(blob.Root, isBlock); !isBlock {
		m.read[blob] = true
	}
	return !isBlock
}

// mark keeps no more than one directory of each level in memory.
func (m marker) mark(n *node) (err error) {
	var listing records.Listing
	if !n.IsDirectory() {
		err = m.trees.Walk(&n.Content, func(ref records.Ref, level uint8) bool {
			return m.visit(reading{Content: records.Content{Key: n.Key, Height: level, Root: ref}})
		})
	} else if m.visit(reading{n.Content, true}) {
		listing, err = m.readListing(n, &n.Entry)
	}
	if err != nil {
		return fmt.Errorf("no space can be freed while %q cannot be read: %w", cmp.Or(n.path(), "/"), err)
	}
	for i := 0; i < len(listing) && err == nil; i++ {
		err = m.mark(&node{Entry: listing[i], parent: n})
	}
	return err
}
