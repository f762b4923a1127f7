package gateway

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxNodes is when the kernel is made to let go of files, so that their pins fit beside the fs server's cache.
const maxNodes = 1 << 16

// stale is what the kernel must forget.
type stale struct {
	inodes  []uint64
	entries []entry
	sizes   []uint64 // nodes that may be open, and may have grown
}

// outdate concerns all of a file's nodes but the one through which it was changed, if any. It needs the table's lock.
func (t *nodes) outdate(file fsproto.FileNumber, content bool, through *node, s *stale) {
	for _, n := range t.retired[file] {
		if n != through {
			s.inodes, s.sizes, n.hasXattrs = append(s.inodes, n.id), append(s.sizes, n.id), true
		}
	}
	n := t.byFile[file]
	if n == nil || n == through {
		return
	}
	s.inodes, n.hasXattrs = append(s.inodes, n.id), true
	// With a write-back cache the kernel trusts its own size and times over ours.
	// Only a new node makes it take them again.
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

// invalidate must not run for a request: the kernel may wait for one in it.
// Its answers only ever say that it had forgotten already.
func (g *gateway) invalidate(s stale) {
	for _, id := range s.inodes {
		_ = g.kernel.InodeNotify(id, 0, 0)
	}
	for _, at := range s.entries {
		_ = g.kernel.EntryNotify(at.parent, at.name)
	}
	for _, id := range s.sizes {
		g.showGrowth(id)
	}
}

// showGrowth hands the kernel a file's last byte, which is the one way to make it take a larger size.
func (g *gateway) showGrowth(id uint64) {
	attr, err := g.stat(id)
	if err != nil || attr.Size == 0 {
		return
	}
	var last [1]byte
	if n, _ := g.read(id, attr.Size-1, last[:]); n == 1 { // a reader meets any error itself
		_ = g.kernel.InodeNotifyStoreCache(id, int64(attr.Size-1), last[:])
	}
}

// settle returns once the kernel has forgotten all that others had changed before.
func (g *gateway) settle() error {
	g.settling.Lock()
	defer g.settling.Unlock()
	for {
		var changes fsproto.Changes
		if err := g.call(fsproto.OpChanges, nil, &changes); err != nil || len(changes.List) == 0 && !changes.Overflowed {
			return err
		}
		g.knowing.Lock()
		s := g.nodes.apply(&changes)
		g.knowing.Unlock()
		g.invalidate(s)
	}
}

func (g *gateway) followChanges(bell ipc.FD) {
	for err := error(nil); err == nil; err = g.settle() {
		_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(bell), Events: unix.POLLIN}}, nil, nil) // waking early does no harm
		_, _ = unix.Read(int(bell), make([]byte, 8))
	}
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

// A settler is the gateway as the command that mounted it sees it.
type settler struct {
	ipc.Refusal
	*gateway
}

func (s settler) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case mount.OpSettle:
		return nil, s.settle()
	case mount.OpWritten:
		s.writing.Lock()
		defer s.writing.Unlock()
		return new(mount.ByteCount(s.written.Load())), nil
	}
	return nil, ipc.ErrUnknownOp
}

func (settler) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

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
