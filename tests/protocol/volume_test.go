package protocol

import "slices"

type phase uint8

const (
	off phase = iota
	starting
	serving
)

// An opening is one command's fs server and sealed memory. Its commits and its moves of the anchor overlap.
type opening struct {
	phase      phase
	writes     bool
	isLazy     bool     // it commits nothing before it serves, which a repair or an adoption does
	found      commitID // what the store has shown
	newest     commitID // that, or the last commit that this writer has begun
	durable    commitID // that, or the last that the store has acknowledged
	commitStep commitStep
	sealed     sealedMemory
}

// open is core.Open up to beginWriting.
func (w *world) open(s state, to step) {
	shown := setOf(s.store.shown)
	if w.hasHostileStore {
		shown = setOf(s.made) - 1
	}
	for id := range shown.all() {
		w.recover(s, opening{phase: starting, found: id, newest: id, durable: id}, "a reader opens the volume", to)
		w.recover(s, opening{phase: starting, writes: true, found: id, newest: id, durable: id}, "a repair opens the volume", to)
		w.recover(s, opening{phase: starting, writes: true, isLazy: true, found: id, newest: id, durable: id}, "a writer opens the volume", to)
	}
}

func (w *world) recover(s state, o opening, what string, to step) {
	if o.writes && w.keeps(anchorSyncedBeforeWriting) {
		w.syncDirectory(&s)
	}
	if w.keeps(journalSyncedAtRecovery) {
		s.store.syncJournal()
	}
	file := s.directory.file
	o.sealed = sealedMemory{record: file, isSettled: file.lead == 0}
	anchor := s.commits[file.commit].name()
	follows := slices.ContainsFunc(s.commits[o.found].history[:], func(n name) bool { return n.writer == anchor.writer && n.sequence >= anchor.sequence })
	if s.opening = o; file == outdated || !follows || s.store.lacksBlocks {
		to("an opening is refused", w.refuse(s))
		return
	}
	to(what, s)
}

// commit begins one, or takes the block server's next step.
func (w *world) commit(s state, to step) {
	o := &s.opening
	if o.commitStep != noCommit {
		w.storeCommit(s, to)
		return
	}
	if !o.writes || s.made == w.commits || o.phase == starting && !w.lacksFirstCommit(o) {
		return
	}
	next := s.commits[o.newest]
	if o.newest == o.found && w.keeps(newNameForEachWriter) {
		next.history = w.addWriter(next.history, uint8(s.made)+1, s.commits[o.sealed.record.commit].name())
	}
	if o.newest == o.durable || w.keeps(failedCommitUsesUpName) {
		next.history[maxHistory-1].sequence++
	}
	next.contains |= setOf(s.made) // the changes of a failed commit are in the next one too
	s.commits[s.made], o.newest, o.commitStep = next, s.made, reply
	if s.made++; !w.hasHostileStore {
		s.store.unsyncedBlocks, o.commitStep = s.store.unsyncedBlocks|setOf(o.newest), syncBlocks
	}
	to("the writer sends blocks and a commit", s)
}

// addWriter is history.extend and history.trim.
func (w *world) addWriter(history [maxHistory]name, writer uint8, anchor name) (next [maxHistory]name) {
	dropped := 0
	if history[0].writer == anchor.writer && w.keeps(historyKeepsAnchoredWriter) {
		dropped = 1
	}
	last := history[maxHistory-1]
	copy(next[:], slices.Delete(history[:], dropped, dropped+1))
	next[maxHistory-1] = name{writer, last.sequence}
	return next
}

func (w *world) lacksFirstCommit(o *opening) bool {
	return o.writes && !o.isLazy && o.durable == o.found && w.keeps(writerCommitsBeforeServing)
}

// toAnchor is what anchor.catchUp passes to sealed memory.
func (w *world) toAnchor(o *opening) commitID {
	if w.keeps(commitBeforeAnchor) {
		return o.durable
	}
	return o.newest
}

// serve is the end of core.Open.
func (w *world) serve(s state, to step) {
	o, needed := &s.opening, readerAnchorsBeforeServing
	if o.writes && !o.isLazy {
		needed = writerAnchorsBeforeServing
	}
	if o.phase != starting || w.lacksFirstCommit(o) || !o.sealed.hasAccepted && w.keeps(needed) {
		return
	}
	o.phase = serving
	w.checkServed(&s, o.durable)
	to("the volume is served", s)
}
