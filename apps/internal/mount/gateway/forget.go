package gateway

import (
	"slices"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxNodes is when the kernel is made to let go of files, so that their pins fit beside the fs server's cache.
const maxNodes = 1 << 16

// surplus returns names of files that the kernel should let go of.
func (t *nodes) surplus() (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.byID) <= maxNodes {
		return s
	}
	for at, n := range t.byEntry {
		if n.kind != fsproto.KindDirectory { // somebody may be working in that
			if s.entries = append(s.entries, at); len(s.entries) == maxNodes/4 {
				break
			}
		}
	}
	return s
}

// prune runs beside the request that has made the table too large, and one at a time.
func (g *gateway) prune() {
	if g.pruning.TryLock() {
		go func() {
			defer g.pruning.Unlock()
			g.invalidate(g.nodes.surplus())
		}()
	}
}

// forgotten gathers the pins to undo, since a call for each would slow down removing a tree.
type forgotten struct {
	sync.Mutex
	unpins fsproto.Unpins
	// underWay is held for reading by whoever has pins that are neither in the table of nodes nor in unpins.
	underWay sync.RWMutex
}

const (
	unpinDelay = 10 * time.Millisecond
	unpinBatch = 512
	// forgetTime bounds the wait for the kernel to forget a removed file, which a program may still have open.
	forgetTime = time.Second
	// evictionTimeout bounds the wait for the kernel to forget a file whose names the gateway has dropped.
	evictionTimeout = 250 * time.Millisecond
)

// freeRemoved reports whether a file was removed a moment ago. Its room is free only once its pins are undone.
func (g *gateway) freeRemoved() bool {
	last := g.nodes.lastRemoval()
	if time.Since(last.at) > forgetTime {
		return false
	}
	g.crew.relieved(func() {
		for g.nodes.knows(last.file) && time.Since(last.at) < forgetTime {
			time.Sleep(time.Millisecond)
		}
	})
	g.unpinAll()
	return true
}

// unpinAll returns once the fs server knows of all that the kernel has forgotten.
func (g *gateway) unpinAll() {
	g.forgotten.underWay.Lock()
	defer g.forgotten.underWay.Unlock()
	g.unpinNow()
}

func (t *nodes) namesOf(file fsproto.FileNumber) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range append([]*node{t.byFile[file]}, t.retired[file]...) {
		if n != nil && n.kind != fsproto.KindDirectory {
			s.entries = append(s.entries, n.entries...)
		}
	}
	return s
}

// evict has the kernel drop a file's names, after which it forgets the nodes that no program uses. It waits a moment for that.
func (g *gateway) evict(file fsproto.FileNumber, isDone func() bool) {
	g.invalidate(g.nodes.namesOf(file))
	for began := time.Now(); !isDone() && time.Since(began) < evictionTimeout; {
		time.Sleep(200 * time.Microsecond)
	}
}

func (g *gateway) Forget(id, lookups uint64) {
	g.forgotten.underWay.RLock()
	defer g.forgotten.underWay.RUnlock()
	unpin := g.nodes.forget(id, lookups)
	g.foresight.forget(unpin.File) // we will hear no more of its changes
	g.unpinSoon(unpin)
}

func (g *gateway) unpinSoon(unpin fsproto.Unpin) {
	g.forgotten.Lock()
	g.forgotten.unpins = append(g.forgotten.unpins, unpin)
	gathered := len(g.forgotten.unpins)
	g.forgotten.Unlock()
	switch gathered {
	case 1:
		time.AfterFunc(unpinDelay, func() {
			g.forgotten.underWay.RLock()
			defer g.forgotten.underWay.RUnlock()
			g.unpinNow()
		})
	case unpinBatch:
		g.unpinNow()
	}
}

func (g *gateway) unpinNow() {
	g.forgotten.Lock()
	unpins := g.forgotten.unpins
	g.forgotten.unpins = nil
	g.forgotten.Unlock()
	unpins = slices.DeleteFunc(unpins, func(unpin fsproto.Unpin) bool {
		isNeeded := g.backlog.has(unpin.File) && (!g.backlog.wasRefused(unpin.File) || !g.discardIfRemoved(unpin.File))
		if isNeeded {
			time.AfterFunc(redeliveryPause, func() { g.unpinSoon(unpin) })
		}
		return isNeeded
	})
	for batch := range slices.Chunk(unpins, unpinBatch) {
		_ = g.onLaneOnce(func(l *lane) error { return l.Call(fsproto.OpUnpin, &batch, nil) }) // fails only if the fs server is gone
	}
}
