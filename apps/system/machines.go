package system

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// surveyTimeouts is how many store timeouts a survey may take.
const surveyTimeouts = 4

// lines is the state that a volume keeps between two calls of [Volume.Reconcile].
type lines struct {
	sync.Mutex
	reconciler machines.Volume
	timeout    time.Duration
	blocks     *ipc.Cap // or nil
}

// Machine returns the number by which the volume knows this machine.
func (v *Volume) Machine() blockproto.Machine { return v.lines.reconciler.Machine }

// askBlocks calls the block server, and gets a new capability if the block server was restarted. The caller must hold
// v.lines.
func (v *Volume) askBlocks(op ipc.Op, reply ipc.Message) (err error) {
	for range 2 {
		if v.lines.blocks == nil {
			if v.lines.blocks, err = v.Grant("blocks", "", ipc.Read); err != nil {
				return err
			}
		}
		if err = v.lines.blocks.CallWithin(v.lines.timeout, op, nil, reply); errors.Is(err, ipc.ErrGone) || errors.Is(err, ipc.ErrTimeout) {
			v.lines.blocks.Close()
			v.lines.blocks = nil
		}
		if !errors.Is(err, ipc.ErrGone) {
			break
		}
	}
	if err == nil || errors.Is(err, syscall.ENOSYS) { // a block server of an earlier release has only one line
		return nil
	}
	return fmt.Errorf("%w: the store reports %s", syscall.EIO, ipc.Quote(err))
}

// Reconciling holds the options of [Volume.Reconcile].
type Reconciling struct {
	// Policy is lowered to following for a volume that is only read.
	Policy machines.Policy
	// IsAsked says that the user has asked for a merge. Otherwise a volume on a TPM only follows.
	IsAsked bool
	// AbsorbsAll and BeforeMove are as in [machines.Volume].
	AbsorbsAll bool
	BeforeMove func() error
}

// Reconcile looks at the store again, and follows or merges what other machines have written. [Open] has done
// so once, and a program that keeps the volume open calls this every few seconds. It writes nothing unless it merges.
func (v *Volume) Reconcile(how Reconciling) (machines.Report, error) {
	v.lines.Lock()
	defer v.lines.Unlock()
	r := &v.lines.reconciler
	r.Root, r.AbsorbsAll, r.BeforeMove, r.IsReadOnly = v.Root, how.AbsorbsAll, how.BeforeMove, !v.writable
	r.Survey = func() (survey blockproto.Survey, err error) {
		err = v.askBlocks(blockproto.OpSurvey, &survey)
		return survey, err
	}
	if isOnTPM, err := v.isOnTPM(); err != nil {
		return machines.Report{}, err
	} else if !v.writable || isOnTPM && !how.IsAsked {
		how.Policy = machines.FollowOnly
	}
	return r.Reconcile(how.Policy)
}

func (v *Volume) askIfOnTPM() (bool, error) {
	keys, err := v.Keys()
	return keys.Counter != 0, err
}

// reconcileAtOpening skips the survey for a store that has had only one line.
func (v *Volume) reconcileAtOpening() (err error) {
	var status blockproto.Status
	v.lines.Lock()
	err = v.askBlocks(blockproto.OpStatus, &status)
	if v.lines.Unlock(); err != nil || !status.HadLines { // a block server that gives no answer could as well have hidden them
		return nil //nolint:nilerr // see above
	}
	v.AtOpening, err = v.Reconcile(Reconciling{Policy: machines.MergeIfSure})
	return err
}
