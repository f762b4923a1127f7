package gateway

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	// redeliveryPause is the time between two attempts to deliver the backlog, unless a request asks for an earlier one.
	redeliveryPause = 2 * time.Second
	// minFreeBlocks is how many blocks must stay free for refused files to be delivered while programs are writing.
	minFreeBlocks = 64 << 20 / fsproto.BlockSize
)

// A deliveryScope says which files a delivery covers. A file that a full store has refused is left out unless the scope
// covers it. Otherwise that file would take the space that the user has just freed for something else.
type deliveryScope struct {
	isForSync   bool
	isForAll    bool
	isForIdling bool // covers the refused files if the store has just enough space for them all
	files       []fsproto.FileNumber
}

func (d *deliveryScope) add(other deliveryScope) {
	d.isForSync, d.isForAll, d.isForIdling = d.isForSync || other.isForSync, d.isForAll || other.isForAll, d.isForIdling || other.isForIdling
	d.files = append(d.files, other.files...)
}

// A delivery is one attempt to hand the backlog to the volume.
type delivery struct {
	deliveryScope
	over chan struct{}
	err  error
}

func (d *delivery) isOver() bool {
	select {
	case <-d.over:
		return true
	default:
		return false
	}
}

// deliveries is the queue of deliveries, which run one at a time.
type deliveries struct {
	sync.Mutex
	next *delivery // nil unless one is wanted
	wake chan struct{}
}

// requestDelivery returns a delivery that has not begun yet, and that covers the wanted scope.
func (g *gateway) requestDelivery(wanted deliveryScope) *delivery {
	if g.backlog.isEmpty() {
		needless := &delivery{over: make(chan struct{})}
		close(needless.over)
		return needless
	}
	g.deliveries.Lock()
	defer g.deliveries.Unlock()
	if g.deliveries.next == nil {
		g.deliveries.next = &delivery{over: make(chan struct{})}
		g.deliveries.wake <- struct{}{}
	}
	g.deliveries.next.add(wanted)
	return g.deliveries.next
}

// awaitDelivery returns nil once the volume has all write-back so far, apart from what is dropped.
func (g *gateway) awaitDelivery() error {
	attempt := g.requestDelivery(deliveryScope{isForSync: true, isForAll: true})
	<-attempt.over
	return attempt.err
}

func (g *gateway) deliverOnRequest() {
	var written atomic.Uint64 // at the end of the last delivery
	again := time.AfterFunc(redeliveryPause, func() { g.requestDelivery(deliveryScope{isForIdling: g.written.Load() == written.Load()}) })
	for range g.deliveries.wake {
		g.deliveries.Lock()
		attempt := g.deliveries.next
		g.deliveries.next = nil
		g.deliveries.Unlock()
		if attempt.isForSync && g.health.isUnhealthy.Load() {
			_ = g.call(fsproto.OpSync, nil, nil) // unlike a write, a sync checks whether the store has just come back
		}
		attempt.err = g.deliver(attempt.deliveryScope)
		close(attempt.over)
		g.health.wakeWaiters()
		written.Store(g.written.Load())
		again.Reset(redeliveryPause)
	}
}

func (g *gateway) deliver(wanted deliveryScope) error {
	files := slices.DeleteFunc(g.awaitEarlierChanges(), g.discardIfRemoved)
	margin := uint64(minFreeBlocks)
	if wanted.isForIdling {
		margin = 0
	}
	isForAll := wanted.isForAll || slices.ContainsFunc(files, g.backlog.wasRefused) && g.storeHasRoomForBacklog(margin)
	for _, takesRefused := range []bool{false, true} {
		for _, file := range files {
			if g.backlog.wasRefused(file) != takesRefused || takesRefused && !isForAll && !slices.Contains(wanted.files, file) {
				continue
			}
			if err := g.deliverFile(file); err != nil {
				return err
			}
		}
	}
	g.backlog.Lock()
	defer g.backlog.Unlock()
	if g.backlog.blocksOtherFiles() { // more pages have come during this delivery
		g.requestDelivery(deliveryScope{})
	}
	return nil
}

func (g *gateway) deliverFile(file fsproto.FileNumber) error {
	kept, release := g.backlog.claim(file)
	defer release()
	if kept == nil {
		return nil
	}
	for _, run := range kept.runs() {
		w := run.asWriteBack(file)
		isTransient, err := g.send(w)
		if isTransient {
			return err
		}
		if err != nil && w.times == nil {
			g.noteDropped(file, kept.path, err)
		}
		g.removeDelivered(file, run)
	}
	return nil
}

func (g *gateway) storeHasRoomForBacklog(margin uint64) bool {
	var space blockproto.Space
	err := g.call(fsproto.OpSpace, nil, &space)
	g.backlog.Lock()
	defer g.backlog.Unlock()
	return err != nil || space.Free > uint64(g.backlog.blocks)+margin
}

// discardIfRemoved discards the backlog of a file that is unlinked and closed, and reports whether it did. Such a file
// would hold its space in a full store for ever.
func (g *gateway) discardIfRemoved(file fsproto.FileNumber) bool {
	if g.nodes.knows(file) || !g.isUnlinked(file) {
		return false
	}
	kept, release := g.backlog.tryClaim(file)
	defer release()
	if kept != nil {
		g.removeFromBacklog(file, kept)
	}
	return kept != nil
}

// awaitEarlierChanges returns the files of the backlog once nothing older can overwrite them.
func (g *gateway) awaitEarlierChanges() []fsproto.FileNumber {
	for {
		changed := g.health.nextChange()
		g.backlog.Lock()
		files := slices.Sorted(maps.Keys(g.backlog.files))
		isStuck := slices.ContainsFunc(slices.Collect(maps.Keys(g.backlog.inFlight)), func(w *writeBack) bool { return w.isKept })
		if g.backlog.Unlock(); !isStuck && g.abandoned.Load() == 0 {
			return files
		}
		<-changed
	}
}
