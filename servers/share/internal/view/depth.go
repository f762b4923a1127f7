package view

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
)

// maxReadableDepth bounds the recursion through a hostile writer's zone. It lies well above
// [fsproto.MaxDepth], since older releases have let a rename nest directories beyond that.
const maxReadableDepth = 4 * fsproto.MaxDepth

var errUnreadablyDeep = volume.Limit(syscall.ENAMETOOLONG, "a directory is nested more than 1,024 deep; move one of the directories above it nearer to the top")

// depth returns the depth of a directory at this entry, from the top of the share.
func (at dentry) depth() int { return strings.Count(at.parent.pathOf(at.key), "/") }

// checkDepth checks that n, with any zones below it, may move to target. A move that makes nothing deeper is always
// allowed, so a tree that is too deep already can be moved back.
func (s *Share) checkDepth(n *node, target dentry) error {
	if !n.IsDirectory() {
		return nil
	}
	from := n.path()
	descent := target.depth() - strings.Count(from, "/")
	if descent <= 0 && (target.parent.depth() <= n.parent.depth() || s.zoneAt(from) != nil && s.CarriesGrants && s.isOwner()) {
		return nil
	}
	m := heightCache{s, map[listingName]int{}}
	_, err := m.height(n, fsproto.MaxDepth-target.depth()+1)
	for _, z := range s.zones {
		if err == nil && strings.HasPrefix(z.Path, from+"/") {
			_, err = m.height(z.holder, fsproto.MaxDepth-strings.Count(z.Path, "/")-descent+2)
		}
	}
	return err
}

// A heightCache measures directories and reads each listing only once, since a writer can make a few listings stand for
// billions.
type heightCache struct {
	*Share
	heights map[listingName]int
}

type listingName struct {
	hash [sha256.Size]byte
	key  cover.Key
}

// height returns the levels of directories at and below one, and fails if they are more than room.
func (m heightCache) height(directory *node, room int) (levels int, err error) {
	name, isStored := listingName{directory.Root.Hash, directory.Key}, directory.children == nil
	if levels = max(m.heights[name], 1); !isStored {
		levels = 1
	}
	if levels > room {
		return 0, volume.ErrTooDeep
	}
	if isStored && m.heights[name] > 0 {
		return levels, nil
	}
	children, err := m.subdirectories(directory)
	for i := 0; i < len(children) && err == nil; i++ {
		var below int
		below, err = m.height(children[i], room-1)
		levels = max(levels, below+1)
	}
	if isStored {
		m.heights[name] = levels
	}
	return levels, err
}

// subdirectories leaves a directory unloaded, so that measuring a large tree does not fill the memory.
func (m heightCache) subdirectories(directory *node) (found []*node, err error) {
	if directory.children != nil {
		for _, child := range directory.children {
			if child.IsDirectory() {
				found = append(found, child)
			}
		}
		return found, nil
	}
	listing, err := m.readListing(directory, &directory.Entry)
	if err != nil {
		return nil, fmt.Errorf("finding the depth of %q: %w", directory.path(), err)
	}
	for i := range listing {
		if listing[i].IsDirectory() {
			found = append(found, &node{Entry: listing[i], parent: directory})
		}
	}
	return found, nil
}
