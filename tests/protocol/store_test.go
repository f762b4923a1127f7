package protocol

import "iter"

// A store is an honest block server's disk. A hostile one needs no state, since it has every commit.
type store struct {
	shown          commitID  // the last in the journal, as the page cache has it
	mayShow        commitSet // as the last after a power cut
	unsyncedBlocks commitSet
	lacksBlocks    bool // of the commit that it shows
}

func (d *store) syncJournal() { d.mayShow = setOf(d.shown) }

func (d store) afterPowerCut() iter.Seq[store] {
	return func(yield func(store) bool) {
		for id := range d.mayShow.all() {
			whole := store{shown: id, mayShow: setOf(id), lacksBlocks: d.lacksBlocks}
			damaged := whole
			if damaged.lacksBlocks = true; !yield(whole) || d.unsyncedBlocks.has(id) && !yield(damaged) {
				return
			}
		}
	}
}

// A commitStep is what the block server does next.
type commitStep uint8

const (
	noCommit commitStep = iota
	syncBlocks
	writeRecord
	syncJournal
	reply
)

// storeCommit is blockproto.OpCommit and OpCheckpoint.
func (w *world) storeCommit(s state, to step) {
	o, disk, failed := &s.opening, &s.store, s
	failed.opening.commitStep = noCommit
	to("the commit fails, or its reply is lost", failed)
	if failed.store.shown = o.durable; o.commitStep == syncJournal {
		to("the sync fails, and the record is cut off", failed) // it may be on the disk all the same
	}
	switch o.commitStep {
	case syncBlocks:
		if o.commitStep = writeRecord; w.keeps(blocksBeforeRecord) {
			disk.unsyncedBlocks = 0
		}
		to("the block server prepares the commit", s)
	case writeRecord:
		disk.shown, disk.mayShow, o.commitStep = o.newest, disk.mayShow|setOf(o.newest), syncJournal
		to("the block server writes the commit's record", s)
	case syncJournal:
		if disk.unsyncedBlocks, o.commitStep = 0, reply; w.keeps(journalBeforeReply) {
			disk.syncJournal()
		}
		to("the block server finishes the commit", s)
	case reply:
		if o.commitStep, o.durable = noCommit, o.newest; o.phase == serving && !w.hasHostileStore {
			s.promises.acknowledged = o.newest
		}
		to("the commit is acknowledged", s)
	case noCommit:
	}
}
