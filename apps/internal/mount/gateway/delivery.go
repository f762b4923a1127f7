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
	// redeliveryPause lies between two attempts to deliver the backlog, unless somebody asks for one.
	redeliveryPause = 2 * time.Second
	// ampleRoom, in blocks, is what must stay free for refused files to be delivered while programs are at work.
	ampleRoom = 64 << 20 / fsproto.BlockSize
)

// A demand says what a delivery is for. Files that a full store has refused are left out unless it covers them,
// or they would take the room that a user has just made for something else.
type demand struct {
	isForSync   bool
	isForAll    bool
	isForIdling bool // it covers them if the store has just enough room for all
	files       []fsproto.FileNumber
}

func (d *demand) add(other demand) {
	d.isForSync, d.isForAll, d.isForIdling = d.isForSync || other.isForSync, d.isForAll || other.isForAll, d.isForIdling || other.isForIdling
	d.files = append(d.files, other.files...)
}

// A delivery is one attempt to hand the backlog to the volume.
type delivery struct {
	demand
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

// deliveries come one at a time.
type deliveries struct {
	sync.Mutex
	next *delivery // nil unless one is wanted
	wake chan struct{}
}

// requestDelivery returns one that has not begun yet.
func (g *gateway) requestDelivery(wanted demand) *delivery {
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
	attempt := g.requestDelivery(demand{isForSync: true, isForAll: true})
	<-attempt.over
	return attempt.err
}

func (g *gateway) deliverOnRequest() {
	var written atomic.Uint64 // at the end of the last delivery
	again := time.AfterFunc(redeliveryPause, func() { g.requestDelivery(demand{isForIdling: g.written.Load() == written.Load()}) })
	for range g.deliveries.wake {
		g.deliveries.Lock()
		attempt := g.deliveries.next
		g.deliveries.next = nil
		g.deliveries.Unlock()
		if attempt.isForSync && g.health.isTroubled.Load() {
			_ = g.call(fsproto.OpSync, nil, nil) // unlike a write, it looks whether the store has just come back
		}
		attempt.err = g.deliver(attempt.demand)
		close(attempt.over)
		g.health.wakeWaiters()
		written.Store(g.written.Load())
		again.Reset(redeliveryPause)
	}
}

func (g *gateway) deliver(wanted demand) error {
	files := slices.DeleteFunc(g.awaitEarlierChanges(), g.discardIfRemoved)
	margin := uint64(ampleRoom)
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
	if g.backlog.holdsUpOthers() { // with what has come meanwhile
		g.requestDelivery(demand{})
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
		mayPass, err := g.send(w)
		if mayPass {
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

// discardIfRemoved reports whether it has. Such a file would hold its room in a full store for ever.
func (g *gateway) discardIfRemoved(file fsproto.FileNumber) bool {
	if g.nodes.knows(file) || !g.isNameless(file) {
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
		isStuck := slices.ContainsFunc(slices.Collect(maps.Keys(g.backlog.underWay)), func(w *writeBack) bool { return w.isKept })
		if g.backlog.Unlock(); !isStuck && g.abandoned.Load() == 0 {
			return files
		}
		<-changed
	}
}
