//go:build !minimal

package store

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
)

// A Position is a state as the block server presents it.
type Position struct {
	blockproto.Loaded
	last blockproto.Label
}

// Position returns the position of the last commit.
func (s *Store) Position() (at Position) {
	s.locked(func() { at = Position{s.expected.Loaded, s.expected.last} })
	return at
}

// Machine returns this machine's number, or 0 if the number is unknown.
func (s *Store) Machine() blockproto.Machine { return s.machine }

// SetMachine must come before [Store.Load]. With merges, the store accepts other lines, and the fs server's client must
// merge them.
func (s *Store) SetMachine(machine blockproto.Machine, merges bool) {
	s.machine, s.merges = machine, merges && machine != 0
	s.locked(func() { s.begin(false) })
}

// LoadLine returns any state, which is not yet authenticated.
func (s *Store) LoadLine(line blockproto.Label) (Position, error) {
	at := Position{last: line}
	if !s.hasLines || s.machine == 0 {
		return at, fmt.Errorf("%w: this system has one line only", ipc.ErrDenied)
	}
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	err := s.query(reader, silence.SyncTimeouts, blockproto.OpLoadLine, &line, &at.Loaded)
	return at, err
}

// MoveTo begins a new session at a state. It cannot fail: a block server that does not follow is replaced.
func (s *Store) MoveTo(at Position, isDraft bool) {
	s.attaching.Lock()
	defer s.attaching.Unlock()
	defer s.notifyObserver()
	defer s.direct.closeFiles()()
	var epoch int
	s.locked(func() {
		s.begin(isDraft)
		s.expected, s.resend, s.arena, s.refusal, epoch = expectation{isLoaded: true, Loaded: at.Loaded, last: at.last}, resendLog{}, s.arena[:0], nil, s.epoch
	})
	err := s.resume()
	s.locked(func() {
		if err != nil && epoch == s.epoch && !s.isDown {
			s.giveUpServer(err)
		}
	})
}

// TransactionAt is [Store.Transaction] of any line.
func (s *Store) TransactionAt(at blockproto.TransactionAt) ([]byte, error) {
	if at.Line == (blockproto.Label{}) {
		return s.Transaction(at.Index)
	}
	return s.transaction(blockproto.OpTransactionAt, &at)
}

// ReadAt is [Store.Read] of any state.
func (s *Store) ReadAt(from blockproto.Source, extents blockproto.Extents, use func(ipc.Window)) error {
	if from == (blockproto.Source{}) {
		return s.Read(extents, use)
	}
	return s.read(blockproto.OpReadAt, &blockproto.ReadAt{Source: from, Extents: extents}, use)
}
