//go:build !minimal

package front

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// firstGone is above all file numbers. An open file that the new line lacks gets a number from there on.
const firstGone fsproto.FileNumber = 1 << 48

var (
	errGone      = ipc.Explain(syscall.ESTALE, "another machine has removed the file")
	errLongCall  = ipc.Explain(syscall.EBUSY, "a backup, a check or another merge is under way")
	errDraftOver = ipc.Explain(syscall.ESTALE, "the merge is over")
)

// moving is a server's part in moving to another line. Its locks are taken in this order.
type moving struct {
	longCalls sync.RWMutex // held for reading by calls that a move should not queue behind
	calls     sync.RWMutex // held for reading by all calls of sessions
	numbers   sync.RWMutex // held for reading while a file is released

	moves int // guarded by calls, as is gone
	gone  fsproto.FileNumber
	draft *draftSession // guarded by the server's lock
}

func (s *session) invokeMove(call *ipc.Call) (ipc.Message, error) {
	if _, isMovable := s.Volume().(volume.Movable); !isMovable {
		return nil, ipc.ErrUnknownOp
	}
	if len(s.enclosing) > 0 {
		return nil, errPartOnly
	}
	return ipc.Handle(call, func(state *sealedproto.State) (ipc.Message, error) {
		resume, err := s.quiesce()
		if err != nil {
			return nil, err
		}
		movable := s.Volume().(volume.Movable)
		if call.Op == fsproto.OpFollow {
			move, err := movable.Follow(*state)
			resume(move)
			return nil, err
		}
		draft, own, err := movable.BeginMerge(*state)
		if err != nil {
			resume(nil)
			return nil, err
		}
		d := &draftSession{session: NewServer(draft, s.identity, nil).newSession(nil), Draft: draft, resume: resume}
		s.mu.Lock()
		s.draft = d
		s.mu.Unlock()
		granted, _, err := call.Grant(d, ipc.All)
		return &fsproto.Draft{Own: own, Cap: granted}, err
	})
}

// quiesce keeps all clients and mappers away from the volume until resume is called. resume takes the move that was
// made, or nil.
func (s *Server) quiesce() (resume func(*volume.Move), err error) {
	if s.backlogs.Load() > 0 || !s.longCalls.TryLock() {
		return nil, errLongCall
	}
	s.calls.Lock()
	s.mu.Lock()
	mapped := slices.Collect(maps.Keys(s.mapped))
	s.mu.Unlock()
	for _, f := range mapped {
		f.paging.Lock()
		err = cmp.Or(err, f.callPager(dsproto.OpHold, new(from(0))))
	}
	s.numbers.Lock()
	resume = func(move *volume.Move) {
		if move != nil {
			s.apply(move)
		}
		s.numbers.Unlock()
		for _, f := range mapped {
			_ = f.releasePages() // a mapping that cannot be kept right is ended
			f.paging.Unlock()
		}
		s.calls.Unlock()
		s.longCalls.Unlock()
	}
	if err != nil {
		resume(nil)
	}
	return resume, err
}

func (s *Server) apply(move *volume.Move) {
	for _, change := range move.Changes {
		s.observe(0, change)
	}
	s.served.Store(&move.To)
	move.To.ObserveHealth(s.notifyWatchers)
	s.mu.Lock()
	files := s.files
	s.files, s.moves = make(map[fsproto.FileNumber]*file, len(files)), s.moves+1
	for number, f := range files {
		if number = move.NumberOf(number); number == 0 {
			s.gone++
			number = firstGone + s.gone
		}
		f.present.Store(uint64(number))
		s.files[number] = f
	}
	for _, cache := range s.caches {
		cache.renumber(move.IsUnknown)
	}
	isObserved := len(s.caches) > 0
	if s.mu.Unlock(); isObserved {
		move.To.Observe(s.observe)
	}
}

// Close aborts a merge that is under way, since the volume is to be saved now.
func (r root) Close() {
	r.mu.Lock()
	d := r.draft
	if r.mu.Unlock(); d != nil {
		d.Close()
	}
	r.session.Close()
}

// A draftSession is the only capability of a draft.
type draftSession struct {
	*session
	volume.Draft

	turn   sync.Mutex
	resume func(*volume.Move) // nil once it is over
}

func (d *draftSession) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == fsproto.OpEndMerge {
		return ipc.Handle(call, func(lines *fsproto.States) (ipc.Message, error) { return nil, d.end(lines) })
	}
	d.turn.Lock()
	defer d.turn.Unlock()
	switch {
	case d.resume == nil:
		return nil, errDraftOver
	case call.Op == fsproto.OpImportSnapshots:
		return ipc.Handle(call, func(request *fsproto.Import) (ipc.Message, error) { return nil, d.Import(request) })
	}
	return d.session.Invoke(call)
}

// end finishes the merge, or aborts it if lines is nil.
func (d *draftSession) end(lines *fsproto.States) (err error) {
	d.turn.Lock()
	defer d.turn.Unlock()
	if d.resume == nil {
		return errDraftOver
	}
	d.session.Close()
	var move *volume.Move
	if lines != nil {
		move, err = d.End(*lines)
	}
	if move == nil {
		d.Abort()
	}
	d.resume(move)
	d.resume = nil
	return err
}

func (*draftSession) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (d *draftSession) Close() { _ = d.end(nil) }

func (s maintenance) history(first *blockproto.Count) (ipc.Message, error) {
	const perReply = 1000
	all, err := s.maintained.History()
	all = all[min(int(*first), len(all)):]
	return new(all[:min(len(all), perReply)]), err
}

func (s maintenance) openLine(state *sealedproto.State, call *ipc.Call) (ipc.Message, error) {
	line, err := s.maintained.OpenLine(*state)
	if err != nil {
		return nil, err
	}
	granted, _, err := call.Grant(NewServer(line, s.identity, nil).newSession(nil), ipc.Read|ipc.Manage)
	return &granted, err
}
