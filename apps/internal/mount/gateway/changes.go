package gateway

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// stale is what the kernel must forget.
type stale struct {
	inodes  []uint64
	entries []entry
	sizes   []uint64 // nodes that may be open, and may have grown
}

// outdate adds a file's nodes to s, except the node through which the file was changed. It needs the table's lock.
func (t *nodes) outdate(file fsproto.FileNumber, content bool, through *node, s *stale) {
	for _, n := range t.retired[file] {
		if n != through {
			s.inodes, s.sizes, n.hasXattrs, n.mayBeSetID = append(s.inodes, n.id), append(s.sizes, n.id), true, true
		}
	}
	n := t.byFile[file]
	if n == nil || n == through {
		return
	}
	s.inodes, n.hasXattrs, n.mayBeSetID = append(s.inodes, n.id), true, true
	// With a write-back cache, the kernel trusts its own size and times over the gateway's. It takes them again only for a new node.
	if content && n.kind == fsproto.KindRegular {
		s.entries, s.sizes = append(s.entries, n.entries...), append(s.sizes, n.id)
		t.retired[file] = append(t.retired[file], n)
		delete(t.byFile, file)
	}
}

func (t *nodes) apply(changes *fsproto.Changes) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, change := range changes.List {
		if change.Name == "" {
			t.outdate(change.File, change.Content, nil, &s)
		} else if n := t.byFile[change.File]; n != nil {
			s.entries = append(s.entries, entry{n.id, change.Name})
			t.setEntry(entry{n.id, change.Name}, nil)
		}
	}
	if changes.Overflowed {
		for _, n := range t.byID {
			t.outdate(n.file, true, nil, &s)
			s.entries = append(s.entries, n.entries...)
		}
	}
	return s
}

// invalidate has the kernel drop what is stale. A worker must not call it, because the kernel may wait for that worker's request.
func (g *gateway) invalidate(s stale) {
	for _, id := range s.inodes {
		g.kernel.dropPages(id, 0, 0)
	}
	for _, at := range s.entries {
		if !g.isFixed(at) {
			g.kernel.dropEntry(at)
		}
	}
	for _, id := range s.sizes {
		g.extendCachedSize(id)
	}
}

// applyChanges returns once the kernel has dropped all that other clients' changes so far have outdated.
func (g *gateway) applyChanges() error {
	g.invalidating.Lock()
	defer g.invalidating.Unlock()
	for {
		var changes fsproto.Changes
		if err := g.call(fsproto.OpChanges, nil, &changes); err != nil || len(changes.List) == 0 && !changes.Overflowed {
			return err
		}
		g.lookups.Lock()
		g.noteChanged(&changes)
		g.attrCache.invalidate(0)
		s := g.nodes.apply(&changes)
		g.lookups.Unlock()
		g.invalidate(s)
		g.reviewDropped(0)
	}
}

func (g *gateway) handleChangeEvent() error {
	g.handlingEvent.Lock()
	defer g.handlingEvent.Unlock()
	return g.detectingConflicts(func() error {
		_, _ = unix.Read(int(g.changeEvent), make([]byte, 8)) // this resets the event, and fails if the event is not set
		return g.applyChanges()
	})
}

func (g *gateway) followChanges() {
	for err := error(nil); err == nil; err = g.handleChangeEvent() {
		_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(g.changeEvent), Events: unix.POLLIN}}, nil, nil) // waking early does no harm
	}
}
