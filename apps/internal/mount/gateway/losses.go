package gateway

import (
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/health"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// dropped holds the files whose write-back the volume has refused. The kernel discards such pages, and reports the error
// only on descriptors that are open. A file stays listed until it is emptied or removed.
type dropped struct {
	sync.Mutex
	files map[fsproto.FileNumber]droppedFile
}

type droppedFile struct {
	path     string // the file's path when the write-back failed
	cause    error
	isPinned bool // the list holds a pin of its own, so that no other file gets this number
}

func (g *gateway) noteDropped(file fsproto.FileNumber, path string, cause error) {
	g.dropped.Lock()
	defer g.dropped.Unlock()
	if _, known := g.dropped.files[file]; !known {
		_, err := g.pin(fsproto.PinnedHandle(file), "")
		g.dropped.files[file] = droppedFile{path, cause, err == nil}
	}
	go g.hideRefusedPages(g.nodes.retire(file))
}

// retire has the next lookup of a file make a new node. For a new node the kernel takes the size from the volume, and not from its cache.
func (t *nodes) retire(file fsproto.FileNumber) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byFile[file] != nil {
		t.outdate(file, true, nil, &s)
	}
	return s
}

// hideRefusedPages keeps the mount from showing what the volume lacks.
func (g *gateway) hideRefusedPages(s stale) {
	for _, at := range s.entries {
		g.kernel.dropEntry(at)
	}
	for _, id := range s.inodes {
		g.kernel.dropPages(id, 0, 0)
	}
}

func (g *gateway) droppedFrom(id uint64) error {
	g.dropped.Lock()
	defer g.dropped.Unlock()
	return g.dropped.files[g.nodes.get(id).file].cause
}

// reviewDropped takes off the list the file that was just emptied, if any, and every file that has been unlinked.
func (g *gateway) reviewDropped(emptied fsproto.FileNumber) {
	g.dropped.Lock()
	defer g.dropped.Unlock()
	for file, d := range g.dropped.files {
		if file != emptied && !g.isUnlinked(file) {
			continue
		}
		if delete(g.dropped.files, file); d.isPinned {
			g.unpinSoon(fsproto.Unpin{File: file, Count: 1})
		}
	}
}

func (t *nodes) noteChange(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.changed = time.Now().UnixNano()
	}
}

func (t *nodes) changedSince(moment time.Time) (ids []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, n := range t.byID {
		if n.changed >= moment.UnixNano() {
			ids = append(ids, id)
		}
	}
	return ids
}

func (g *gateway) losses() (*gatewayproto.Losses, error) {
	g.reviewDropped(0)
	now, err := health.Of(g.monitor)
	var droppedPaths, unsaved []string
	var keptSince fsproto.Time
	g.backlog.Lock()
	for _, f := range g.backlog.files {
		unsaved, keptSince = append(unsaved, f.path), fsproto.TimeOf(g.backlog.since)
	}
	g.backlog.Unlock()
	if now.Unsaved > 0 {
		for _, id := range g.nodes.changedSince(now.SavedAt.Time()) {
			unsaved = append(unsaved, g.nodes.path(id, ""))
		}
	}
	g.dropped.Lock()
	defer g.dropped.Unlock()
	for _, d := range g.dropped.files {
		droppedPaths = append(droppedPaths, d.path)
	}
	return &gatewayproto.Losses{Dropped: gatewayproto.ListPaths(droppedPaths), Unsaved: gatewayproto.ListPaths(unsaved), KeptSince: keptSince}, err
}
