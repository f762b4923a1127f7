package gateway

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// markNews reports whether a node has twins, and nobody is about to tell them.
func (t *nodes) markNews(id uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || n.isNews {
		return false
	}
	retired := t.retired[n.file]
	n.isNews = len(retired) > 1 || len(retired) == 1 && t.byFile[n.file] != nil
	return n.isNews
}

func (t *nodes) takeNews(id uint64, file fsproto.FileNumber) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n != nil {
		n.isNews = false
	}
	t.outdate(file, true, n, &s)
	return s
}

// tellTwins does for a change through one node what the fs server does for other clients' changes.
func (g *gateway) tellTwins(id uint64) {
	if !g.nodes.markNews(id) {
		return
	}
	go func(file fsproto.FileNumber) {
		g.settling.Lock()
		defer g.settling.Unlock()
		g.knowing.Lock()
		s := g.nodes.takeNews(id, file)
		g.knowing.Unlock()
		g.invalidate(s)
	}(g.nodes.get(id).file)
}

// showGrowth hands the kernel a file's last byte, which is the one way to make it take a larger size.
func (g *gateway) showGrowth(id uint64) {
	attr, err := g.stat(id)
	if err != nil || attr.Size == 0 {
		return
	}
	var last [1]byte
	if n, _ := g.read(id, attr.Size-1, last[:]); n == 1 { // a reader meets any error itself
		g.kernel.store(id, attr.Size-1, last[:])
	}
}
