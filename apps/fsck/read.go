package fsck

import (
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// ErrBusy says that the structure is neither proved sound nor faulty.
var ErrBusy = errors.New("the volume keeps changing, and is too large to read while its writers wait")

// Read takes a capability for a whole volume, with the rights to read and to manage it.
//
// Parts that were read at different moments need not agree. So if they do not, and the volume
// has changed meanwhile, Read reads it again while writers wait, for at most [fsproto.MaxPause].
func Read(volume *ipc.Cap) (*Structure, error) {
	s, err := readOnce(volume)
	if err != nil || !s.changed || len(s.Problems()) == 0 {
		return s, err
	}
	resume, err := pauseWriters(volume)
	if err != nil {
		return nil, err
	}
	defer resume()
	if s, err = readOnce(volume); err == nil && s.changed && len(s.Problems()) > 0 {
		return nil, ErrBusy
	}
	return s, err
}

// A pause lasts for as long as the fs server waits for the answer to [fsproto.OpPaused].
type pause struct {
	ipc.Refusal
	begun chan<- struct{}
	over  <-chan struct{}
}

func (p pause) Invoke(*ipc.Call) (ipc.Message, error) {
	select {
	case p.begun <- struct{}{}:
		<-p.over
	case <-p.over:
	}
	return nil, nil
}

func pauseWriters(volume *ipc.Cap) (resume func(), err error) {
	caller, err := volume.Derive(ipc.Read|ipc.Manage, "") // calls on one capability take turns
	if err != nil {
		return nil, err
	}
	near, far, err := ipc.Pair()
	if err != nil {
		caller.Close()
		return nil, err
	}
	begun, over, ended := make(chan struct{}), make(chan struct{}), make(chan struct{})
	server := ipc.Serve(near, pause{ipc.Refusal{Err: ipc.ErrUnknownOp}, begun, over}, 0)
	var failure error
	go func() {
		defer close(ended)
		failure = caller.Call(fsproto.OpPauseWriters, &far, nil)
	}()
	resume = func() {
		close(over)
		<-ended // a pause that has run out shows in the count of changes
		server.Stop()
		caller.Close()
	}
	select {
	case <-begun:
		return resume, nil
	case <-ended:
		resume()
		return nil, errors.Join(ErrBusy, failure)
	}
}
