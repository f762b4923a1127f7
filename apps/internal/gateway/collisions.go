package gateway

import (
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// collisions finds the files that a program and another client have written at the same time.
//
// The kernel writes back whole pages, and appends at the size that it knows. So what it writes between another
// client's change of that file and our dropping of its pages may undo that change, and neither writer would be told.
type collisions struct {
	sync.Mutex
	isSettling bool
	written    map[fsproto.FileNumber]string // with their paths, while changes were waiting or being handled
	changed    map[fsproto.FileNumber]bool   // by those changes
	found      map[string]bool
}

func (g *gateway) areChangesWaiting() bool {
	ready, err := unix.Ppoll([]unix.PollFd{{Fd: int32(g.bell), Events: unix.POLLIN}}, &unix.Timespec{}, nil)
	return ready > 0 || err != nil
}

// noteWritten follows each write, by when the bell has rung for every change before it.
func (g *gateway) noteWritten(id uint64, file fsproto.FileNumber) {
	if c := g.collisions; c != nil {
		c.Lock()
		defer c.Unlock()
		if c.isSettling || g.areChangesWaiting() {
			c.written[file] = g.nodes.path(id, "")
		}
	}
}

func (g *gateway) noteChanged(changes *fsproto.Changes) {
	if c := g.collisions; c != nil {
		c.Lock()
		defer c.Unlock()
		for _, change := range changes.List {
			if change.Content {
				c.changed[change.File] = true
			}
		}
	}
}

// watchingCollisions runs what silences the bell and handles all changes.
func (g *gateway) watchingCollisions(settle func() error) error {
	c := g.collisions
	if c == nil {
		return settle()
	}
	c.Lock()
	c.isSettling = true
	c.Unlock()
	err := settle()
	c.Lock()
	defer c.Unlock()
	for file, path := range c.written {
		if c.changed[file] {
			c.found[path] = true
		}
	}
	if c.isSettling = false; !g.areChangesWaiting() {
		clear(c.written)
	}
	clear(c.changed)
	return err
}

func (c *collisions) paths() []string {
	c.Lock()
	defer c.Unlock()
	return slices.Collect(maps.Keys(c.found))
}
