package gateway

import (
	"slices"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxNodes is the number of nodes beyond which the gateway makes the kernel forget files, so that their pins fit beside
// the fs server's cache.
const maxNodes = 1 << 16

// surplus returns the names of files that the kernel should forget.
func (t *nodes) surplus() (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.byID) <= maxNodes {
		return s
	}
	for at, n := range t.byEntry {
		if n.kind != fsproto.KindDirectory { // a directory may be a program's working directory
			if s.entries = append(s.entries, at); len(s.entries) == maxNodes/4 {
				break
			}
		}
	}
	return s
}

// prune shrinks a table that has grown too large. It runs in the background, and only once at a time.
func (g *gateway) prune() {
	if g.pruning.TryLock() {
		go func() {
			defer g.pruning.Unlock()
			g.invalidate(g.nodes.surplus())
		}()
	}
}

// pendingUnpins gathers the pins to undo, since a call for each would slow down removing a tree.
type pendingUnpins struct {
	sync.Mutex
	unpins fsproto.Unpins
	// inFlight is held for reading by any goroutine that has pins which are neither in the table of nodes nor in unpins.
	inFlight sync.RWMutex
}

const (
	unpinDelay = 10 * time.Millisecond
	unpinBatch = 512
	// forgetTimeout bounds the wait for the kernel to forget a removed file, which a program may still have open.
	forgetTimeout = time.Second
	// evictionTimeout bounds the wait for the kernel to forget a file whose names the gateway has dropped.
	evictionTimeout = 250 * time.Millisecond
)

// freeRemoved reports whether a file was removed a moment ago. If so, it undoes the file's pins, which frees the file's space.
func (g *gateway) freeRemoved() bool {
	last := g.nodes.lastRemoval()
	if time.Since(last.at) > forgetTimeout {
		return false
	}
	g.pool.whileBlocked(func() {
		for g.nodes.knows(last.file) && time.Since(last.at) < forgetTimeout {
			time.Sleep(time.Millisecond)
		}
	})
	g.unpinAll()
	return true
}

// unpinAll returns once the fs server has unpinned every file that the kernel has forgotten.
func (g *gateway) unpinAll() {
	g.pendingUnpins.inFlight.Lock()
	defer g.pendingUnpins.inFlight.Unlock()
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

// evict has the kernel drop a file's names, after which the kernel forgets the nodes that no program uses. It waits up to
// evictionTimeout for isDone.
func (g *gateway) evict(file fsproto.FileNumber, isDone func() bool) {
	g.invalidate(g.nodes.namesOf(file))
	for began := time.Now(); !isDone() && time.Since(began) < evictionTimeout; {
		time.Sleep(200 * time.Microsecond)
	}
}

func (g *gateway) Forget(id, lookups uint64) {
	g.pendingUnpins.inFlight.RLock()
	defer g.pendingUnpins.inFlight.RUnlock()
	unpin := g.nodes.forget(id, lookups)
	g.attrCache.invalidate(unpin.File) // the fs server reports no further change of this file
	g.unpinSoon(unpin)
}

func (g *gateway) unpinSoon(unpin fsproto.Unpin) {
	g.pendingUnpins.Lock()
	g.pendingUnpins.unpins = append(g.pendingUnpins.unpins, unpin)
	gathered := len(g.pendingUnpins.unpins)
	g.pendingUnpins.Unlock()
	switch gathered {
	case 1:
		time.AfterFunc(unpinDelay, func() {
			g.pendingUnpins.inFlight.RLock()
			defer g.pendingUnpins.inFlight.RUnlock()
			g.unpinNow()
		})
	case unpinBatch:
		g.unpinNow()
	}
}

func (g *gateway) unpinNow() {
	g.pendingUnpins.Lock()
	unpins := g.pendingUnpins.unpins
	g.pendingUnpins.unpins = nil
	g.pendingUnpins.Unlock()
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
