//go:build !minimal

package core

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A Volume holds one line. To move to another line, a view of that line takes over the store, the anchor and the open
// files. Every step that can fail comes before the anchor moves or the merge is stored. No other call may be under way
// from Follow or BeginMerge until the move has ended.

var (
	errNeedsMerge = ipc.Explain(syscall.EAGAIN, "that line lacks changes or open files of this machine")
	errCannotMove = ipc.Explain(syscall.EBUSY, "the volume cannot move to another line now")
)

func (v *Volume) openLine(state sealedproto.State) (*Volume, error) {
	line := newVolume(v.store, v.keys, sealedproto.ModeRead, min(uint64(v.cache.configured)*blockCost, viewCacheSize))
	line.source.Line = blockproto.Label(state)
	var err error
	if line.position, err = v.store.LoadLine(line.source.Line); err == nil {
		err = line.recover(line.position.Loaded, Config{Expected: state})
	}
	return line, err
}

// OpenLine returns a view of any state that the store holds.
func (v *Volume) OpenLine(state sealedproto.State) (volume.Volume, error) {
	if v.taken.Sequence != 0 {
		return nil, ipc.Explain(ipc.ErrDenied, "a snapshot leads to no other state")
	}
	line, err := v.openLine(state)
	return view{line}, err
}

// canMove is false for a view, and for a volume that is being adopted, repaired or read as it is.
func (v *Volume) canMove() bool {
	return (v.mode == sealedproto.ModeRead || v.mode == sealedproto.ModeWrite) && v.anchor.advance != nil && v.predecessor == nil && v.store.Health().Cause == nil
}

// Follow is [fsproto.OpFollow].
func (v *Volume) Follow(state sealedproto.State) (*volume.Move, error) {
	if !v.canMove() {
		return nil, errCannotMove
	}
	v.stopWork()
	move, err := v.follow(state)
	if err != nil {
		go v.work()
	}
	return move, err
}

func (v *Volume) follow(state sealedproto.State) (*volume.Move, error) {
	if v.changed != v.committed || v.catalog.isChanged || v.store.NeedsCheckpoint() {
		return nil, errNeedsMerge
	}
	next, err := v.openLine(state)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(v.anchor.catchUp(), v.checkSuccessor(next)); err != nil {
		return nil, err
	}
	move, err := v.compareOpenFiles(next)
	if err == nil {
		err = v.anchor.advance(next.history.latest())
	}
	if err != nil {
		return nil, err
	}
	v.handOver(next, next.position, move)
	return move, nil
}

// checkSuccessor checks that the volume may move to next without a merge. next may lack commits that have changed
// nothing, but not a commit that has given up what next has.
func (v *Volume) checkSuccessor(next *Volume) error {
	own, _ := v.anchor.states()
	if v.mode == sealedproto.ModeRead { // other readers move the anchor too
		anchored, err := v.anchor.reread()
		if all, unread := next.historyFor(anchored); err != nil || anchored != own && (unread != nil || !all.covers(anchored)) {
			return cmp.Or(err, unread, errCannotMove)
		}
	}
	if next.history.covers(own) {
		return nil
	}
	ours, err := v.History()
	theirs, unread := next.History()
	if err := cmp.Or(err, unread); err != nil || next.history.latest().Sequence <= own.Sequence {
		return cmp.Or(err, errNeedsMerge)
	}
	seenHere, seenThere := ours.Reached(), theirs.Reached()
	if len(changesOf(ours, seenThere)) > 0 || slices.ContainsFunc(changesOf(theirs, seenHere), func(w fsproto.Writer) bool {
		return w.Machine() == v.store.Machine() || w.Machine() == 0
	}) {
		return errNeedsMerge
	}
	return nil
}

// sinceShared leaves out the beginning of a history, gaps included, that another line is known to have.
func sinceShared(all fsproto.Writers, reached map[[16]byte]uint64) fsproto.Writers {
	return all.Since(func(w fsproto.Writer) bool { return reached[w.Last.Writer] > 0 })
}

// changesOf returns the writers whose changes another line lacks. A gap counts as such a writer.
func changesOf(all fsproto.Writers, reached map[[16]byte]uint64) fsproto.Writers {
	return slices.DeleteFunc(sinceShared(all, reached), func(w fsproto.Writer) bool { return w.ChangedAt <= reached[w.Last.Writer] })
}

// handOver passes the store, the anchor and the open files to next. The background work of both volumes must be
// stopped.
func (v *Volume) handOver(next *Volume, at store.Position, move *volume.Move) {
	v.anchor.stop()
	v.pinViews()
	next.anchor.advance, next.anchor.reread, next.predecessor = v.anchor.advance, v.anchor.reread, nil
	next.hasReclaimed.Store(false)
	next.takeOver(v, at, next.history.latest(), false)
	for file, open := range v.opened {
		if number := move.NumberOf(file); number != 0 {
			open.handles += next.opened[number].handles
			next.opened[number] = open
		}
	}
	next.adoptViews(v.catalog.views)
	go next.work()
}

// takeOver makes v the volume that the store's next session is for. Its commits are numbered above floor.
func (v *Volume) takeOver(from *Volume, at store.Position, floor sealedproto.State, isDraft bool) {
	v.store.MoveTo(at, isDraft)
	v.setSource(blockproto.Source{})
	v.mode, v.noJournal = from.mode, from.noJournal
	v.anchor.begin(v.history.latest(), isDraft)
	v.cache.configured, v.cache.capacity = from.cache.configured, v.cache.capacity-v.cache.configured+from.cache.configured
	if v.recovery.Version = v.history.latest().Sequence; v.mode.Writes() {
		v.beginWriter(floor)
	}
}

// pinViews keeps open snapshots on the line that they have their numbers in.
func (v *Volume) pinViews() {
	own, _ := v.anchor.states()
	for view, number := range v.catalog.views {
		if number != 0 {
			view.setSource(blockproto.Source{Line: blockproto.Label(own), Snapshot: number})
		}
	}
}

// adoptViews moves open snapshots to v. A snapshot that v lacks stays on its old line, for as long as that line can be
// read.
func (v *Volume) adoptViews(views map[*Volume]blockproto.Snapshot) {
	if len(views) == 0 {
		return
	}
	_ = v.withCatalog(func(c *catalog) error {
		for view := range maps.Clone(views) {
			c.views[view] = 0
			if i := slices.IndexFunc(c.places, func(s snapshot) bool { return s.Number != 0 && s.State == view.taken }); i >= 0 {
				c.views[view] = c.places[i].Number
				view.setSource(blockproto.Source{Snapshot: c.places[i].Number})
			}
		}
		return nil
	})
}

// BeginMerge is [fsproto.OpBeginMerge].
func (v *Volume) BeginMerge(primary sealedproto.State) (volume.Draft, sealedproto.State, error) {
	if !v.canMove() || !v.mode.Writes() {
		return nil, primary, errCannotMove
	}
	v.stopWork()
	next, err := v.beginMerge(primary)
	if err != nil {
		go v.work()
		return nil, primary, err
	}
	own, _ := v.anchor.states()
	return draft{view{next}}, own, nil
}

func (v *Volume) beginMerge(primary sealedproto.State) (next *Volume, err error) {
	if v.changed != v.committed || v.changed > 0 && v.journalBytes > 0 || v.catalog.isChanged || v.store.NeedsCheckpoint() {
		err = v.Checkpoint() // so that the cache needs no block that only this session can read
	}
	if err := cmp.Or(err, v.anchor.catchUp()); err != nil {
		return nil, err
	}
	own, _ := v.anchor.states()
	if next, err = v.openLine(cmp.Or(primary, own)); err != nil {
		return nil, err
	}
	v.position = v.store.Position()
	v.pinViews()
	v.setSource(blockproto.Source{Line: blockproto.Label(own)})
	next.predecessor = v
	next.journal.incomplete = next.journal.incomplete || next.checkpoint.version == formatVersion // a checkpoint of version 1 cannot mark a draft
	next.hasReclaimed.Store(true)                                                                 // the orphans may be open
	next.takeOver(v, next.position, own, true)
	go next.work()
	return next, nil
}

// A draft is a volume whose commits count for nothing until its end.
type draft struct{ view }

// Abort gives the store back to the volume.
func (d draft) Abort() {
	d.stopWork()
	v := d.predecessor
	own, _ := v.anchor.states()
	if last := len(v.history) - 1; v.history[last].Last.Writer != own.Writer {
		v.history = v.history[:last]
	}
	v.history.extend(own)
	v.takeOver(v, v.position, d.history.latest(), false)
	v.adoptViews(v.catalog.views)
	go v.work()
}

// End is [fsproto.OpEndMerge]. If it fails, the draft is to be aborted.
func (d draft) End(lines fsproto.States) (move *volume.Move, err error) {
	d.stopWork()
	if move, err = d.end(lines); err != nil {
		d.merge, d.hasFailed = blockproto.Merge{}, true
		go d.work()
	}
	return move, err
}

func (d draft) end(lines fsproto.States) (*volume.Move, error) {
	all, err := d.wholeHistory()
	if err != nil || len(lines) == 0 || d.hasFailed {
		return nil, cmp.Or(err, error(syscall.EINVAL))
	}
	merge, reached := d.history[len(d.history)-1], fsproto.Writers(all).Reached()
	d.history = d.history[:len(d.history)-1]
	for _, state := range lines {
		var theirs fsproto.Writers
		line, unread := d.openLine(state)
		if unread == nil {
			theirs, unread = line.History()
		}
		if unread != nil {
			return nil, unread
		}
		for _, w := range sinceShared(theirs, reached) {
			if w.Last.Sequence > reached[w.Last.Writer] || w == fsproto.Gap() {
				d.history, reached[w.Last.Writer] = append(d.history, w), w.Last.Sequence
			}
		}
		merge.Last.Sequence = max(merge.Last.Sequence, state.Sequence)
		d.merge.Absorbs = append(d.merge.Absorbs, blockproto.Label(state))
	}
	d.history = append(d.history, merge)
	own, _ := d.predecessor.anchor.states()
	if reached[own.Writer] < own.Sequence {
		return nil, errNeedsMerge
	}
	move, err := d.predecessor.compareOpenFiles(d.Volume)
	if err == nil {
		err = d.Checkpoint()
	}
	if err != nil {
		return nil, err
	}
	merged := d.history.latest()
	d.merge = blockproto.Merge{}
	d.predecessor.handOver(d.Volume, d.store.Position(), move)
	d.anchor.begin(own, false)
	d.anchor.follow(merged)
	_ = d.anchor.catchUp() // the merge is stored, so the anchor may lag as after any commit
	return move, nil
}

// Import is [fsproto.OpImportSnapshots].
func (d draft) Import(request *fsproto.Import) error {
	line, err := d.openLine(request.Line)
	if err == nil {
		err = line.withCatalog(func(*catalog) error { return nil })
	}
	if err != nil {
		return err
	}
	return d.withCatalog(func(c *catalog) error {
		d.flushing.Lock()
		defer d.flushing.Unlock()
		err := d.commitCheckpoint()
		for i := 0; i < len(request.Snapshots) && err == nil; i++ {
			err = c.addFrom(&line.catalog, request.Snapshots[i], request.Suffix)
		}
		if err == nil {
			c.last++
			d.merge = blockproto.Merge{From: line.source.Line, Imports: request.Snapshots}
			err = d.commitCheckpoint()
		}
		d.merge, d.hasFailed = blockproto.Merge{}, d.hasFailed || err != nil
		return err
	})
}

func (c *catalog) addFrom(other *catalog, number blockproto.Snapshot, suffix string) error {
	place := slices.IndexFunc(other.places, func(s snapshot) bool { return s.Number == number })
	if place < 0 || number == 0 || suffix == "" || len(suffix) > fsproto.MaxSnapshotName/4 {
		return syscall.EINVAL
	}
	s := other.places[place]
	for n, kept := 1, s.Name[:min(len(s.Name), fsproto.MaxSnapshotName-len(suffix)-8)]; ; n++ {
		if _, err := c.find(s.Name); err != nil {
			_, err = c.add(s)
			return err
		}
		if s.Name = kept + suffix; n > 1 {
			s.Name += fmt.Sprint("-", n)
		}
	}
}

// begin resets the anchor to a state that is anchored, or that a draft starts from.
func (a *anchor) begin(state sealedproto.State, isDraft bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.durable, a.anchored, a.lags, a.stopped = state, state, false, isDraft
}

func (v *Volume) purpose() purpose {
	if v.predecessor != nil && len(v.merge.Absorbs) == 0 {
		return forDraft
	}
	return forVolume
}
