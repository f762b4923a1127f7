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

// A writeBack is a request in which the kernel hands over pages of a regular file, or the times of earlier writes.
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

// acceptWriteBack sends w to the volume, keeps it in the backlog, or records its loss. It returns the answer for the kernel.
func (g *gateway) acceptWriteBack(w *writeBack) error {
	isTaken, err := g.awaitTurn(w)
	for errors.Is(err, errBacklogFull) && g.awaitDelivery() == nil { // the volume takes changes although it is not healthy
		isTaken, err = g.awaitTurn(w)
	}
	if !isTaken {
		var isTransient bool
		isTransient, err = g.send(w)
		g.backlog.Lock()
		delete(g.backlog.inFlight, w)
		if isTransient && !w.isKept && g.backlog.hasRoomFor(w) {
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

// mayBeArriving reports whether the volume is a share that fails to verify but still takes changes, since its missing
// objects may be on their way.
func mayBeArriving(now fsproto.Health) bool {
	return !now.Blocks && (errors.Is(now.Cause, ipc.ErrIntegrity) || errors.Is(now.Cause, ipc.ErrFreshness))
}

// warningOf returns the answer to write-back that the backlog has kept. Once the volume has stopped waiting for its store,
// the answer is an error, so that a program that closes the file does not count on the data.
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
		switch isUnhealthy := g.health.isUnhealthy.Load(); {
		case !isUnhealthy && b.files[w.file] == nil && !b.blocksOtherFiles() && g.abandoned.Load() == 0:
			b.inFlight[w] = struct{}{}
			return false, nil
		case w.offset%fsproto.BlockSize != 0:
			return true, syscall.EINVAL // the kernel writes back whole pages
		case isUnhealthy && b.hasRoomFor(w), w.times != nil && b.files[w.file] != nil:
			g.keep(w)
			return true, nil
		case isUnhealthy && !g.health.blocks.Load():
			return true, errBacklogFull
		case !isUnhealthy && changed != nil && b.files[w.file] != nil:
			g.requestDelivery(deliveryScope{files: []fsproto.FileNumber{w.file}})
		}
		if changed != nil { // the conditions were checked after the channel was taken, so no change is missed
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
		g.requestDelivery(deliveryScope{})
	}
}

// declareBacklog needs the backlog's lock.
func (g *gateway) declareBacklog() {
	_ = g.monitor.Call(fsproto.OpDeclareBacklog, new(fsproto.Backlog(!g.backlog.isEmpty())), nil) // this fails only without an fs server, when no other client can write either
}

// removeDelivered first waits for lookups that have read the size from before the delivery, and have yet to amend it from the backlog.
func (g *gateway) removeDelivered(file fsproto.FileNumber, part *keptFile) {
	g.lookups.Lock()
	defer g.lookups.Unlock()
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

// keepInFlight moves to the backlog the write-back that may be stuck in the fs server, and answers the kernel. The backlog
// sends the data again later.
func (g *gateway) keepInFlight(now fsproto.Health) {
	g.backlog.Lock()
	defer g.backlog.Unlock()
	for w := range g.backlog.inFlight {
		if w.isKept || w.offset%fsproto.BlockSize != 0 {
			continue
		}
		g.keep(w)
		switch status := g.status(warningOf(now), w.node, ""); {
		case !status.Ok():
			g.kernel.refuse(w.unique, status)
		case w.times != nil:
			replyEarly(g.kernel, w.unique, fuse.AttrOut{Attr: g.nodes.lastAttr(w.node)})
		default:
			replyEarly(g.kernel, w.unique, fuse.WriteOut{Size: uint32(len(w.data))})
		}
	}
}

// send writes w to the volume. A failure is transient if the volume is not healthy, or waits for another mount's backlog.
func (g *gateway) send(w *writeBack) (isTransient bool, err error) {
	g.writing.RLock()
	defer g.writing.RUnlock()
	for range 2 { // an outage may have ended between the failure and the check of the health
		if w.times == nil {
			err = g.write(w.file, w.offset, w.data)
		} else {
			place := fsproto.Place{Handle: fsproto.PinnedHandle(w.file)}
			err = g.call(fsproto.OpSetAttr, &fsproto.SetAttrRequest{Place: place, Fields: fsproto.SetModified | fsproto.SetChanged, Attr: *w.times}, &w.result)
		}
		if err == nil || errors.Is(err, ipc.ErrDenied) {
			return false, err
		}
		if now, _ := health.Of(g.monitor); now.State != fsproto.Healthy || errors.Is(err, syscall.EBUSY) { // without an fs server, no failure is transient
			return true, err
		}
	}
	return false, err
}
