//go:build !minimal

package core

import (
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// isExtended reports whether checkpoints need version 2. A block server cannot force a return to version 1 by lacking
// calls.
func (v *Volume) isExtended() bool {
	return v.store.KeepsSnapshots() || v.checkpoint.version == extendedVersion || v.history[len(v.history)-1].GivesUpOthers
}

// trimHistory shortens the history if the block server keeps no archive. Version 1 marks no gap, since it always drops
// the beginning.
func (v *Volume) trimHistory(anchor sealedproto.State) {
	if v.store.KeepsSnapshots() {
		return
	}
	before := len(v.history)
	if v.history.trim(anchor); len(v.history) < before && v.isExtended() {
		v.history = slices.Insert(v.history, 0, fsproto.Gap())
	}
}

// History lists the writers up to the last commit.
func (v *Volume) History() (fsproto.Writers, error) {
	v.flushing.Lock()
	defer v.flushing.Unlock()
	return v.committedHistory()
}

func (v *Volume) committedHistory() (fsproto.Writers, error) {
	all, err := v.wholeHistory()
	durable, _ := v.anchor.states()
	switch last := len(all) - 1; {
	case err != nil || !v.mode.Writes():
	case all[last].Last.Writer != durable.Writer:
		all = all[:last]
	default:
		all[last].Last, all[last].ChangedAt = durable, min(all[last].ChangedAt, durable.Sequence)
	}
	return fsproto.Writers(all), err
}

// noteAdoption marks an adoption that gives up other lines. Following another machine's adoption does not count as one.
func (v *Volume) noteAdoption(anchor, expected sealedproto.State) error {
	all, err := v.historyFor(anchor)
	if err != nil {
		return err
	}
	own, givesUp := &v.history[len(v.history)-1], anchor.Sequence > 0 && !all.covers(anchor)
	for i := len(all) - 2; givesUp && i >= 0 && all[i].Machine() != own.Machine(); i-- {
		givesUp = !all[i].GivesUpOthers
	}
	own.GivesUpOthers = givesUp || expected.Sequence > 0
	return nil
}

// trim drops the oldest writers, but never the anchored one: any number of
// writers may commit and then fail or be killed before they have moved the anchor.
func (h *history) trim(anchor sealedproto.State) {
	excess := len(*h) - maxHistory
	*h = slices.DeleteFunc(*h, func(w fsproto.Writer) bool {
		if w.Last.Writer == anchor.Writer {
			return false
		}
		excess--
		return excess >= 0
	})
}

func (v *Volume) checkExpected(expected sealedproto.State) error {
	if expected.Sequence != 0 && v.history.latest() != expected {
		return fmt.Errorf("%w: the store does not hold version %d, which was put there", ipc.ErrFreshness, expected.Sequence)
	}
	return nil
}
