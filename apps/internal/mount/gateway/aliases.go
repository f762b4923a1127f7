package gateway

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Aliases are several nodes of one file. They arise when the file is changed from outside while a program has it open,
// because only a new node makes the kernel take the new size. The kernel caches each alias separately.

// markAliasesStale reports whether a node has aliases whose invalidation is not scheduled yet.
func (t *nodes) markAliasesStale(id uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || n.hasStaleAliases {
		return false
	}
	retired := t.retired[n.file]
	n.hasStaleAliases = len(retired) > 1 || len(retired) == 1 && t.byFile[n.file] != nil
	return n.hasStaleAliases
}

func (t *nodes) takeStaleAliases(id uint64, file fsproto.FileNumber) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n != nil {
		n.hasStaleAliases = false
	}
	t.outdate(file, true, n, &s)
	return s
}

// invalidateAliases follows a change through one node. The fs server reports only other clients' changes, so the gateway
// itself must invalidate the file's other nodes.
func (g *gateway) invalidateAliases(id uint64) {
	if !g.nodes.markAliasesStale(id) {
		return
	}
	go func(file fsproto.FileNumber) {
		g.invalidating.Lock()
		defer g.invalidating.Unlock()
		g.lookups.Lock()
		s := g.nodes.takeStaleAliases(id, file)
		g.lookups.Unlock()
		g.invalidate(s)
	}(g.nodes.get(id).file)
}

// extendCachedSize stores a file's last byte in the kernel's cache, which is the only way to make the kernel take a larger size.
func (g *gateway) extendCachedSize(id uint64) {
	attr, err := g.stat(id)
	if err != nil || attr.Size == 0 {
		return
	}
	var last [1]byte
	if n, _ := g.read(id, attr.Size-1, last[:]); n == 1 { // a reader meets any error itself
		g.kernel.store(id, attr.Size-1, last[:])
	}
}
