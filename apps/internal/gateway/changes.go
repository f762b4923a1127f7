package gateway

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxNodes is when the kernel is made to let go of files, well before the fs server would refuse more.
const maxNodes = fsproto.MaxPinnedFiles / 2

// stale is what the kernel must forget.
type stale struct {
	inodes  []uint64
	entries []entry
}

// outdate needs the table's lock.
func (t *nodes) outdate(n *node, content bool, s *stale) {
	s.inodes, n.hasXattrs = append(s.inodes, n.id), true
	// With a write-back cache the kernel trusts its own size and times over ours.
	// Only a new node makes it take them again.
	if content && n.kind == fsproto.KindRegular {
		s.entries = append(s.entries, n.entries...)
		delete(t.byFile, n.file)
	}
}

func (t *nodes) apply(changes *fsproto.Changes) (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, change := range changes.List {
		switch n := t.byFile[change.File]; {
		case n == nil:
		case change.Name == "":
			t.outdate(n, change.Content, &s)
		default:
			s.entries = append(s.entries, entry{n.id, change.Name})
			t.setEntry(entry{n.id, change.Name}, nil)
		}
	}
	if changes.Overflowed {
		for _, n := range t.byFile {
			t.outdate(n, true, &s)
			s.entries = append(s.entries, n.entries...)
		}
	}
	return s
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
	if call.Op != mount.OpSettle {
		return nil, ipc.ErrUnknownOp
	}
	return nil, s.settle()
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
