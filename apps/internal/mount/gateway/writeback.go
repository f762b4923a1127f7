package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/apps/internal/common/health"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A writeBack is pages of a regular file, or the times of earlier writes, that the kernel hands over.
type writeBack struct {
	node, unique uint64 // of its request
	file         fsproto.FileNumber
	offset       uint64
	data         []byte
	times        *fsproto.Attr // or nil for pages

	result fsproto.Attr // of storing the times
	isKept bool         // guarded by the backlog's lock
}

var errBacklogFull = fmt.Errorf("%w: the mount has no more room for writes that the store has not taken", syscall.EIO)

func (g *gateway) isWriteBack(r request) bool {
	return r.mayBeWriteBack() && g.nodes.get(r.node()).kind == fsproto.KindRegular
}

// acceptWriteBack passes w on to the volume, or keeps it, or notes its loss. It returns what the kernel is to be told.
func (g *gateway) acceptWriteBack(w *writeBack) error {
	isTaken, err := g.awaitTurn(w)
	for errors.Is(err, errBacklogFull) && g.awaitDelivery() == nil { // the volume takes changes although it is not healthy
		isTaken, err = g.awaitTurn(w)
	}
	if !isTaken {
		var mayPass bool
		mayPass, err = g.send(w)
		g.backlog.Lock()
		delete(g.backlog.underWay, w)
		if mayPass && !w.isKept && g.backlog.hasRoomFor(w) {
			g.keep(w)
		}
		if g.backlog.Unlock(); w.isKept {
			g.health.wakeWaiters()
		}
	}
	if !w.isKept {
		if err != nil && w.times == nil {
			g.noteDropped(w.file, g.nodes.path(w.node, ""), err)
		}
		return err
	}
	now, err := health.Of(g.monitor)
	if mayBeArriving(now) {
		return g.admit()
	}
	if err = cmp.Or(err, warningOf(now)); isFull(err) {
		g.backlog.noteRefusal(w.file)
	}
	return err
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// mayBeArriving is for a share that does not verify, and that takes changes for a while all the same.
func mayBeArriving(now fsproto.Health) bool {
	return !now.Blocks && (errors.Is(now.Cause, ipc.ErrIntegrity) || errors.Is(now.Cause, ipc.ErrFreshness))
}

// warningOf is the answer to write-back that is kept. Once the volume has stopped waiting,
// a program that closes the file must not count on it.
func warningOf(now fsproto.Health) error {
	if now.Blocks || mayBeArriving(now) {
		return nil
	}
	return now.Cause
}

// awaitTurn reports whether the backlog has taken or refused w. If not, w may go to the volume.
func (g *gateway) awaitTurn(w *writeBack) (isTaken bool, err error) {
	b := &g.backlog
	b.Lock()
	defer b.Unlock()
	for changed := (<-chan struct{})(nil); ; {
		switch isTroubled := g.health.isTroubled.Load(); {
		case !isTroubled && b.files[w.file] == nil && !b.holdsUpOthers() && g.abandoned.Load() == 0:
			b.underWay[w] = struct{}{}
			return false, nil
		case w.offset%fsproto.BlockSize != 0:
			return true, syscall.EINVAL // the kernel writes back whole pages
		case isTroubled && b.hasRoomFor(w), w.times != nil && b.files[w.file] != nil:
			g.keep(w)
			return true, nil
		case isTroubled && !g.health.blocks.Load():
			return true, errBacklogFull
		case !isTroubled && changed != nil && b.files[w.file] != nil:
			g.requestDelivery(demand{files: []fsproto.FileNumber{w.file}})
		}
		if changed != nil { // it has looked again since it asked for the channel, and so misses no change
			b.Unlock()
			<-changed
			b.Lock()
		}
		changed = g.health.nextChange()
	}
}

// keep needs the backlog's lock.
func (g *gateway) keep(w *writeBack) {
	isFirst := g.backlog.isEmpty()
	if g.backlog.keep(w, g.nodes.path(w.node, "")); isFirst {
		g.declareBacklog()
		g.requestDelivery(demand{})
	}
}

// declareBacklog needs the backlog's lock.
func (g *gateway) declareBacklog() {
	_ = g.monitor.Call(fsproto.OpDeclareBacklog, new(fsproto.Backlog(!g.backlog.isEmpty())), nil) // without an fs server nobody can overtake
}

// removeDelivered waits for lookups that have the size from before the delivery, and have yet to amend it.
func (g *gateway) removeDelivered(file fsproto.FileNumber, part *keptFile) {
	g.knowing.Lock()
	defer g.knowing.Unlock()
	g.removeFromBacklog(file, part)
}

func (g *gateway) removeFromBacklog(file fsproto.FileNumber, part *keptFile) {
	g.backlog.Lock()
	defer g.backlog.Unlock()
	if g.backlog.remove(file, part); g.backlog.isEmpty() {
		g.declareBacklog()
		g.health.wakeWaiters()
	}
}

// keepUnderWay answers the write-back that may be stuck in the fs server. The backlog sends it once more, later.
func (g *gateway) keepUnderWay(now fsproto.Health) {
	g.backlog.Lock()
	defer g.backlog.Unlock()
	for w := range g.backlog.underWay {
		if w.isKept || w.offset%fsproto.BlockSize != 0 {
			continue
		}
		g.keep(w)
		switch status := g.status(warningOf(now), w.node, ""); {
		case !status.Ok():
			g.kernel.refuse(w.unique, status)
		case w.times != nil:
			answer(g.kernel, w.unique, fuse.AttrOut{Attr: g.nodes.lastAttr(w.node)})
		default:
			answer(g.kernel, w.unique, fuse.WriteOut{Size: uint32(len(w.data))})
		}
	}
}

// send reports whether a failure may pass, since the volume is not healthy or waits for another mount's backlog.
func (g *gateway) send(w *writeBack) (mayPass bool, err error) {
	g.writing.RLock()
	defer g.writing.RUnlock()
	for range 2 { // an outage may have ended between a failure and the question
		if w.times == nil {
			err = g.write(w.file, w.offset, w.data)
		} else {
			place := fsproto.Place{Handle: fsproto.PinnedHandle(w.file)}
			err = g.call(fsproto.OpSetAttr, &fsproto.SetAttrRequest{Place: place, Fields: fsproto.SetModified | fsproto.SetChanged, Attr: *w.times}, &w.result)
		}
		if err == nil || errors.Is(err, ipc.ErrDenied) {
			return false, err
		}
		if now, _ := health.Of(g.monitor); now.State != fsproto.Healthy || errors.Is(err, syscall.EBUSY) { // without an fs server nothing passes
			return true, err
		}
	}
	return false, err
}
