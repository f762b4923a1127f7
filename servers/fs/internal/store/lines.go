//go:build !minimal

package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const maxNamedLines = 8

// Prepare says which state to ask of a store that may hold several. It comes before all calls but [Store.Keys].
// Unless it is zero, expected is the only state that will do.
func (s *Store) Prepare(key blockproto.LayoutKey, mode sealedproto.Mode, anchor, expected sealedproto.State) {
	s.hasLines = s.query(s.writer, 1, blockproto.OpHasLines, nil, nil) == nil // the next call meets a failure of the block server again
	s.opening.Key, s.opening.Wanted, s.opening.GivesUpOthers = key, blockproto.Label(anchor), mode == sealedproto.ModeAdopt
	s.opening.AcceptsLoss = mode == sealedproto.ModeRepair || expected.Sequence != 0
	if expected.Sequence != 0 {
		s.opening.Wanted, s.opening.Choice = blockproto.Label(expected), blockproto.Exact
	}
}

// Session returns the writer of this run's commits.
func (s *Store) Session() (session [16]byte) {
	s.locked(func() { session = s.opening.Session })
	return session
}

// Load opens the store. What it returns is not yet authenticated.
func (s *Store) Load() (blockproto.Loaded, error) {
	var opened blockproto.Opened
	op, request, reply := blockproto.OpLoad, ipc.Message(&s.opening.LoadRequest), ipc.Message(&opened.Loaded)
	if s.hasLines {
		op, request, reply = blockproto.OpOpen, &s.opening, &opened
	}
	s.opening.Offer(s.writer.window)
	if err := s.query(s.writer, silence.SyncTimeouts, op, request, reply); err != nil {
		return opened.Loaded, err
	}
	if s.opening.Choice != blockproto.Exact {
		s.otherLines = opened.Lines[:min(len(opened.Lines), maxNamedLines)]
		if opened.IsArriving && s.opening.GivesUpOthers {
			return opened.Loaded, refuseArriving(&opened)
		}
	}
	s.locked(func() {
		s.expected, s.advice = expectation{isLoaded: true, Loaded: opened.Loaded, last: opened.Last}, opened.Advice
	})
	return opened.Loaded, nil
}

func refuseArriving(opened *blockproto.Opened) error {
	err := fmt.Errorf("%w: files of the store are still arriving, and adopting it now would give up what they hold.\n"+
		"  Wait for them. If they are lost, 'tfs adopt STORE --line %s' goes on without them", ipc.ErrFreshness, nameOf(opened.Last))
	if opened.Incomplete.Sequence != 0 {
		return fmt.Errorf("%w,\n  and 'tfs adopt STORE --line %s' with what is left of the newest changes", err, nameOf(opened.Incomplete))
	}
	return err
}

// CheckLines fails if the store has reported a second line. It comes after the loaded state is authenticated
// and found fresh, so that the report cannot pass a rollback off as a fork.
func (s *Store) CheckLines(loaded sealedproto.State) error {
	if len(s.otherLines) == 0 || s.merges {
		return nil
	}
	lines := "\n    " + loaded.String() + " (this machine's)"
	for _, line := range s.otherLines {
		lines += "\n    " + nameOf(line)
	}
	return fmt.Errorf("%w: the store has forked: machines have written to it apart. It reports these lines:%s\n"+
		"  To read one, run 'tfs ls STORE --accept-stale --line LINE', or 'tfs get' likewise.\n"+
		"  To go on with one and give up the others, run 'tfs adopt STORE --line LINE'", ipc.ErrFreshness, lines)
}

// dropNewerHints leaves a batch with the hints that the block server knows.
func (s *Store) dropNewerHints(batch *blockproto.Batch) {
	for i := 0; i < len(batch.Writes) && !s.hasLines; i++ {
		batch.Writes[i].Hints &^= blockproto.Shared
	}
}

// reopen asks a successor for the last commit that was acknowledged.
func (c *connection) reopen(call func(op ipc.Op, request, reply ipc.Message) error) (found blockproto.Loaded, err error) {
	var opened blockproto.Opened
	var again blockproto.Opening
	c.locked(func() {
		again = c.opening
		again.Wanted, again.Choice = c.expected.last, blockproto.Resumed
	})
	if again.Offer(c.resender.window); c.hasLines {
		err = call(blockproto.OpOpen, &again, &opened)
		c.locked(func() { c.advice = opened.Advice })
	} else if err = call(blockproto.OpResume, &again.LoadRequest, &opened.Loaded); errors.Is(err, syscall.ENOSYS) { // an older block server keeps what is sent again
		err = call(blockproto.OpLoad, &again.LoadRequest, &opened.Loaded)
	}
	return opened.Loaded, err
}

// WantsCheckpoint reports that a checkpoint would free space. A hostile block server can only waste time by saying so.
func (c *connection) WantsCheckpoint() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.advice.WantsCheckpoint || c.hasLines && c.refusal != nil
}

// KeepsSnapshots reports whether the block server has the calls for snapshots.
func (s *Store) KeepsSnapshots() bool { return s.hasLines }

func nameOf(line blockproto.Label) string { return (*sealedproto.State)(&line).String() }
