package gateway

import (
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// writeConflicts finds the files in which a program may have undone another client's change.
//
// The kernel writes back whole pages, and appends at the size that it knows. So a write through a node from before the
// other client's change can overwrite that change, and neither writer would be told. Such a node is called outdated.
type writeConflicts struct {
	sync.Mutex
	isApplying bool
	// undecided has the files that were written while changes were waiting or being handled, with their paths.
	undecided map[fsproto.FileNumber]string
	// These describe the changes that are being handled.
	changed       map[fsproto.FileNumber]bool
	hasOverflowed bool

	found map[string]bool
}

func newWriteConflicts() *writeConflicts {
	return &writeConflicts{undecided: map[fsproto.FileNumber]string{}, changed: map[fsproto.FileNumber]bool{}, found: map[string]bool{}}
}

func (g *gateway) areChangesWaiting() bool {
	ready, err := unix.Ppoll([]unix.PollFd{{Fd: int32(g.changeEvent), Events: unix.POLLIN}}, &unix.Timespec{}, nil)
	return ready > 0 || err != nil
}

// noteWritten must follow each write. By then the fs server has signalled every change that came before the write.
func (g *gateway) noteWritten(id uint64) {
	c := g.conflicts
	if c == nil {
		return
	}
	c.Lock()
	defer c.Unlock()
	if n := g.nodes.get(id); n.outdatedAs != "" {
		c.found[n.outdatedAs] = true
	} else if c.isApplying || g.areChangesWaiting() {
		c.undecided[n.file] = g.nodes.path(id, "")
	}
}

// noteChanged must run just before the changes are applied, while the nodes still have their names and no lookup can add a node.
func (g *gateway) noteChanged(changes *fsproto.Changes) {
	c := g.conflicts
	if c == nil {
		return
	}
	c.Lock()
	defer c.Unlock()
	c.hasOverflowed = c.hasOverflowed || changes.Overflowed
	for _, change := range changes.List {
		if change.Content {
			c.changed[change.File] = true
			g.nodes.markOutdated(change.File)
		}
	}
}

func (t *nodes) markOutdated(file fsproto.FileNumber) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range append([]*node{t.byFile[file]}, t.retired[file]...) {
		if n != nil && n.kind == fsproto.KindRegular && n.outdatedAs == "" {
			n.outdatedAs = t.pathLocked(n.id, "")
		}
	}
}

// detectingConflicts runs apply, which resets the change event and applies all changes. It then decides which writes have
// conflicted with those changes.
func (g *gateway) detectingConflicts(apply func() error) error {
	c := g.conflicts
	if c == nil {
		return apply()
	}
	c.Lock()
	c.isApplying = true
	c.Unlock()
	err := apply()
	c.Lock()
	defer c.Unlock()
	for file, path := range c.undecided {
		if c.changed[file] || c.hasOverflowed {
			c.found[path] = true
		}
	}
	if c.isApplying, c.hasOverflowed = false, false; !g.areChangesWaiting() {
		clear(c.undecided)
	}
	clear(c.changed)
	return err
}

func (c *writeConflicts) paths() []string {
	c.Lock()
	defer c.Unlock()
	return slices.Collect(maps.Keys(c.found))
}
