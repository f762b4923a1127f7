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

// Once the gateway has read a request, not even SIGKILL ends the program that waits for the answer. The kernel only sends
// an interrupt. The gateway acts on interrupts while the volume waits for its store.

// interruptDelay lets an interrupted request end by itself if it does not need the store.
const interruptDelay = 50 * time.Millisecond

// A requestState shows other goroutines which request a worker is executing.
type requestState struct {
	// Each field holds the request's unique number, or 0. The goroutine that clears cancellable answers the request.
	current, cancellable, interrupted atomic.Uint64

	isChange atomic.Bool
	thread   atomic.Uint32
}

func (pool *workerPool) requestStates() []*requestState {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	return slices.Clone(pool.workers)
}

// interrupt marks a request as interrupted, and reports whether a worker is executing it.
func (pool *workerPool) interrupt(unique uint64) (found bool) {
	for _, state := range pool.requestStates() {
		if state.current.Load() == unique {
			state.interrupted.Store(unique)
			found = true
		}
	}
	pool.gateway.health.wakeWaiters()
	return found
}

// interruptedRequests returns the interrupted requests that have no answer yet.
func (pool *workerPool) interruptedRequests() map[uint64]*requestState {
	requests := map[uint64]*requestState{}
	for _, state := range pool.requestStates() {
		if unique := state.interrupted.Load(); unique != 0 && unique == state.current.Load() {
			requests[unique] = state
		}
	}
	return requests
}

// cancelInterrupted answers interrupted requests that are stuck in the fs server, for as long as the gateway runs.
func (g *gateway) cancelInterrupted() {
	for {
		changed, requests := g.health.nextChange(), g.pool.interruptedRequests()
		if len(requests) == 0 || !g.health.isUnhealthy.Load() {
			<-changed
			continue
		}
		time.Sleep(interruptDelay)
		for unique, state := range requests {
			if state.cancellable.Load() == unique {
				g.cancel(unique, state)
			}
		}
	}
}

// cancel answers an interrupted request with EINTR. It cancels a change only if the program is being killed, because the
// change goes on, and a living program would take EINTR to mean that nothing has happened.
func (g *gateway) cancel(unique uint64, state *requestState) {
	if !state.isChange.Load() {
		g.answerInterrupted(unique, state)
		return
	}
	var isKilled posix.Answer
	if g.mounter.Call(posix.OpIsKilled, new(posix.Thread(state.thread.Load())), &isKilled) == nil && !isKilled {
		return
	}
	if g.abandoned.Add(1); !g.answerInterrupted(unique, state) {
		g.abandoned.Add(-1)
		g.health.wakeWaiters()
	}
}

// answerInterrupted replies with EINTR unless the worker has replied first, and reports whether it did.
func (g *gateway) answerInterrupted(unique uint64, state *requestState) bool {
	if !state.cancellable.CompareAndSwap(unique, 0) {
		return false
	}
	state.interrupted.CompareAndSwap(unique, 0)
	g.kernel.refuse(unique, fuse.EINTR)
	return true
}

// endAbandoned invalidates what a cancelled change may have touched. The kernel believes that the change has failed.
func (g *gateway) endAbandoned(r request) {
	entries := r.changedEntries()
	g.lookups.Lock()
	s := g.nodes.retire(g.nodes.get(r.node()).file)
	g.lookups.Unlock()
	for _, at := range entries {
		s.entries, s.inodes = append(s.entries, at), append(s.inodes, at.parent)
	}
	g.abandoned.Add(-1)
	g.health.wakeWaiters()
	go g.invalidate(s)
}

// hold delays a request that would wait in the fs server, or overtake earlier changes. Unlike in the fs server, the
// request can be interrupted here. hold returns the request's answer, or OK if the worker is to execute the request.
func (g *gateway) hold(r request, state *requestState) fuse.Status {
	if !g.health.blocks.Load() && g.backlog.isEmpty() && g.abandoned.Load() == 0 {
		return fuse.OK
	}
	if !r.isSync() && !r.precedesWrite() && (!r.isChange() || g.isWriteBack(r)) {
		return fuse.OK
	}
	g.pool.addWorker()
	wanted := deliveryScope{isForSync: r.isSync()}
	if !r.precedesWrite() && !r.emptiesFile() {
		wanted.files = append(wanted.files, g.nodes.get(r.node()).file)
	}
	var replacing fsproto.FileNumber // this file must not take another's place before its content is delivered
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
		if state.interrupted.Load() == r.unique() {
			return fuse.EINTR
		}
		<-changed
	}
	// A removal may free space, and so may a move out of a share's directory. The kernel would ignore a failure of the request
	// that precedes a write.
	if r.isRemoval() || r.isRename() && errors.Is(attempt.err, syscall.ENOSPC) && !g.backlog.has(replacing) || r.precedesWrite() {
		return fuse.OK
	}
	return g.status(attempt.err, r.node(), "")
}
