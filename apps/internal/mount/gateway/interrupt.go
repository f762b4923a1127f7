package gateway

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Once the gateway has read a request, the kernel lets not even SIGKILL end the program that waits for
// the answer. It only sends an interrupt. While the volume waits for its store, the gateway heeds those.

// interruptDelay lets an interrupted request end by itself if it does not need the store.
const interruptDelay = 50 * time.Millisecond

// A progress is what others may know of the request that a worker is at.
type progress struct {
	// Each is the request's unique number, or 0. Whoever clears releasable answers the request.
	current, releasable, interrupted atomic.Uint64

	isChange atomic.Bool
	thread   atomic.Uint32
}

func (c *crew) allProgress() []*progress {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.workers)
}

// interrupt reports whether a worker is at that request.
func (c *crew) interrupt(unique uint64) (found bool) {
	for _, p := range c.allProgress() {
		if p.current.Load() == unique {
			p.interrupted.Store(unique)
			found = true
		}
	}
	c.gateway.health.wakeWaiters()
	return found
}

// interruptedRequests returns those that have no answer yet.
func (c *crew) interruptedRequests() map[uint64]*progress {
	requests := map[uint64]*progress{}
	for _, p := range c.allProgress() {
		if unique := p.interrupted.Load(); unique != 0 && unique == p.current.Load() {
			requests[unique] = p
		}
	}
	return requests
}

// releaseInterrupted answers interrupted requests that are stuck in the fs server, for as long as the gateway runs.
func (g *gateway) releaseInterrupted() {
	for {
		changed, requests := g.health.nextChange(), g.crew.interruptedRequests()
		if len(requests) == 0 || !g.health.isTroubled.Load() {
			<-changed
			continue
		}
		time.Sleep(interruptDelay)
		for unique, p := range requests {
			if p.releasable.Load() == unique {
				g.release(unique, p)
			}
		}
	}
}

// release lets a change go on without its program only if that is being killed. Any
// other would take EINTR to mean that nothing has happened.
func (g *gateway) release(unique uint64, p *progress) {
	if !p.isChange.Load() {
		g.answerInterrupted(unique, p)
		return
	}
	var isKilled posix.Answer
	if g.host.Call(posix.OpIsKilled, new(posix.Thread(p.thread.Load())), &isKilled) == nil && !isKilled {
		return
	}
	if g.abandoned.Add(1); !g.answerInterrupted(unique, p) {
		g.abandoned.Add(-1)
		g.health.wakeWaiters()
	}
}

// answerInterrupted reports whether it has come before the worker.
func (g *gateway) answerInterrupted(unique uint64, p *progress) bool {
	if !p.releasable.CompareAndSwap(unique, 0) {
		return false
	}
	p.interrupted.CompareAndSwap(unique, 0)
	g.kernel.refuse(unique, fuse.EINTR)
	return true
}

// endAbandoned follows a change that the kernel takes to have failed, and that may have been carried out.
func (g *gateway) endAbandoned(r request) {
	entries := r.changedEntries()
	g.knowing.Lock()
	s := g.nodes.retire(g.nodes.get(r.node()).file)
	g.knowing.Unlock()
	for _, at := range entries {
		s.entries, s.inodes = append(s.entries, at), append(s.inodes, at.parent)
	}
	g.abandoned.Add(-1)
	g.health.wakeWaiters()
	go g.invalidate(s)
}

// hold keeps a request waiting here, where it can be interrupted, while it would wait in the fs server or overtake
// earlier changes. It returns the request's answer, or OK if the request is to be carried out.
func (g *gateway) hold(r request, p *progress) fuse.Status {
	if !g.health.blocks.Load() && g.backlog.isEmpty() && g.abandoned.Load() == 0 {
		return fuse.OK
	}
	if !r.isSync() && !r.precedesWrite() && (!r.isChange() || g.isWriteBack(r)) {
		return fuse.OK
	}
	g.crew.call()
	wanted := demand{isForSync: r.isSync()}
	if !r.precedesWrite() && !r.emptiesFile() {
		wanted.files = append(wanted.files, g.nodes.get(r.node()).file)
	}
	var replacing fsproto.FileNumber // which must not take another file's place without its content
	if r.isRename() && g.nodes.fileAt(r.changedEntries()[1]) != 0 {
		replacing = g.nodes.fileAt(r.changedEntries()[0])
		wanted.files = append(wanted.files, replacing)
	}
	attempt := g.requestDelivery(wanted)
	for {
		changed := g.health.nextChange()
		if attempt.isOver() && g.abandoned.Load() == 0 && (r.isSync() || !g.health.blocks.Load()) {
			break
		}
		if p.interrupted.Load() == r.unique() {
			return fuse.EINTR
		}
		<-changed
	}
	// A removal may make room, and so may a move out of a share's directory. The kernel would ignore a failure of its question.
	if r.isRemoval() || r.isRename() && errors.Is(attempt.err, syscall.ENOSPC) && !g.backlog.has(replacing) || r.precedesWrite() {
		return fuse.OK
	}
	return g.status(attempt.err, r.node(), "")
}
