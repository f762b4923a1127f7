package gateway

import (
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

func (g *gateway) Forget(id, lookups uint64) { g.forgets <- g.nodes.forget(id, lookups) }

// unpinForgotten sends what has gathered during one call with the next.
func (g *gateway) unpinForgotten() {
	for first := range g.forgets {
		batch := fsproto.Unpins{first}
		for len(g.forgets) > 0 && len(batch) < cap(g.forgets) {
			batch = append(batch, <-g.forgets)
		}
		_ = g.call(fsproto.OpUnpin, &batch, nil) // fails only if the fs server is gone
	}
}
