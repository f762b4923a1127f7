package protocol

// sealedMemory is an anchor.Anchor, and the call that it is serving.
type sealedMemory struct {
	record      record // as last read or written
	isSettled   bool
	isAlone     bool // this opening has taken the counter's last step, and the one before
	hasFailed   bool // its last write
	hasAccepted bool // its first call has succeeded
	hasNamed    bool // a call with a commit of this opening has succeeded
	call        call
}

type call struct {
	step       anchorStep
	next       record
	binds      bool
	increments uint8 // that are still to come
}

type anchorStep uint8

const (
	noCall anchorStep = iota
	renameFile
	syncFile
	increment
)

func (m *sealedMemory) lags() bool { return !m.isSettled || m.record.binding != confirmed }

// callSealedMemory is Memory.advance and Memory.settle. Any interval between raisings of the counter is one of its paths.
func (w *world) callSealedMemory(s state, to step) {
	o, m := &s.opening, &s.opening.sealed
	if m.call.step != noCall {
		w.continueCall(s, to)
		return
	}
	if w.lacksFirstCommit(o) {
		return
	}
	id := w.toAnchor(o)
	mayBind := w.hasTPM && (id != m.record.commit || m.lags())
	if mayBind {
		w.beginCall(s, id, true, to)
	}
	isFirstOfWriter := o.isLazy && id != o.found && !m.hasNamed && w.keeps(counterAtFirstCommit)
	if !mayBind || m.hasAccepted && !isFirstOfWriter || !w.keeps(counterBeforeServing) {
		w.beginCall(s, id, false, to)
	}
	if w.hasTPM && m.hasAccepted && m.lags() && id != m.record.commit {
		w.beginCall(s, m.record.commit, true, to)
	}
}

// refresh is Anchor.refresh. With one command at a time, the file differs only after a write that has failed late.
func (w *world) refresh(s *state, id commitID) (isRefused bool) {
	m, now := &s.opening.sealed, s.directory.file
	found := s.commits[now.commit].name()
	switch last := s.commits[m.record.commit].name(); {
	case now == m.record:
	case m.hasFailed && (found.writer == last.writer || found.writer == s.commits[s.opening.newest].name().writer) && w.keeps(ownFailedWriteIsRecognized):
	case found != last && found != s.commits[id].name():
		return true
	case now.lead >= m.record.lead:
		m.record, m.isSettled = now, false
	}
	return false
}

// beginCall is Anchor.Bind or Anchor.Advance, up to the first write.
func (w *world) beginCall(s state, id commitID, binds bool, to step) {
	m := &s.opening.sealed
	if w.refresh(&s, id) || binds && m.record == outdated {
		to("sealed memory refuses to move the anchor", w.refuse(s))
		return
	}
	if binds {
		m.call = call{step: renameFile, next: record{id, 1, tentative}, binds: true, increments: 2}
		if m.isAlone || !w.keeps(twoIncrements) {
			m.call.increments = 1
		}
		if !w.keeps(incrementsBeforeConfirming) {
			m.call.next.binding = confirmed
		}
		if m.isSettled, m.isAlone = false, false; !w.keeps(fileBeforeIncrement) {
			m.call.step = increment
		}
		to("sealed memory begins to bind the anchor to the counter", s)
		return
	}
	if m.call.next = m.record; id == m.record.commit {
		if w.keeps(unchangedAnchorIsSynced) {
			w.syncDirectory(&s)
		}
		to("sealed memory finds the anchor up to date", w.endCall(s))
		return
	}
	if m.call.step, m.call.next.commit = renameFile, id; w.hasTPM && m.record.binding == confirmed && w.keeps(laterStateIsNotConfirmed) {
		m.call.next.binding = ahead
	}
	to("sealed memory begins to advance the anchor", s)
}

// continueCall is statedir.ReplaceFile and the loop of Anchor.raise.
func (w *world) continueCall(s state, to step) {
	m, c := &s.opening.sealed, &s.opening.sealed.call
	failed := s
	failed.opening.sealed.hasFailed = c.step != increment
	to("sealed memory's next step fails", failCall(failed))
	switch c.step {
	case renameFile:
		s.directory.replace(c.next)
		c.step = syncFile
		to("the anchor file is renamed into place", s)
	case syncFile:
		if m.record, m.hasFailed, c.step = c.next, false, increment; w.keeps(fileSyncedBeforeGoingOn) {
			w.syncDirectory(&s)
		}
		if c.increments == 0 {
			s = w.endCall(s)
		}
		to("the write of the anchor file returns", s)
	case increment:
		s.incrementCounter()
		to("the counter rises, and the TPM's answer is lost", failCall(s))
		if c.step, c.increments = renameFile, c.increments-1; c.increments == 0 {
			m.isSettled, m.isAlone, c.next.lead, c.next.binding = true, true, 0, confirmed
		}
		to("the counter rises", s)
	case noCall:
	}
}

// failCall ends the command if it was the first call. Later ones are tried again.
func failCall(s state) state {
	if s.opening.sealed.call = (call{}); s.opening.phase == starting {
		s.opening = opening{}
	}
	return s
}

func (w *world) endCall(s state) state {
	m := &s.opening.sealed
	if s.opening.phase == serving && (m.call.binds || !w.hasThief) && s.descends(m.record.commit, s.promises.anchored) {
		s.promises.anchored = m.record.commit
	}
	if o := &s.opening; o.isLazy && m.record.commit != o.found && !m.hasNamed {
		m.hasNamed = true
		s.giveUpAllBut(m.record.commit)
	}
	m.call, m.hasAccepted = call{}, true
	return s
}
