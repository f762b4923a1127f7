//go:build !minimal

package anchor

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Lags reports whether an older anchor would still pass for this one.
func (a *Anchor) Lags() bool {
	return a.Count() != 0 && (!a.settled || a.record.binding != confirmed || a.record.slots != a.Slots)
}

func (a *Anchor) checkCounter() (value uint64, err error) {
	if a.epoch, value, err = a.Counter.Read(); err != nil {
		return 0, err
	}
	if a.epoch != a.record.epoch {
		return 0, fmt.Errorf("%w: this machine's own state was rolled back: the anchor of version %d is for an earlier counter", ipc.ErrFreshness, a.record.Sequence)
	}
	if a.settled = a.Count() == value; !a.settled && a.Count() != value+1 {
		return 0, fmt.Errorf("%w: this machine's own state was rolled back: the anchor of version %d is for count %d, and the TPM has counted to %d",
			ipc.ErrFreshness, a.record.Sequence, a.Count(), value)
	}
	return value, nil
}

// Bind anchors a state, and raises the counter so that no earlier anchor passes any more.
func (a *Anchor) Bind(to sealedproto.State) error {
	return a.locked(func() error {
		if err := a.refresh(to); err != nil {
			return err
		}
		value, err := a.checkCounter()
		if err != nil {
			return err
		}
		return a.raise(to, value)
	})
}

// Rebind is [Anchor.Bind] for a new or an adopted anchor. It accepts any value of the counter.
func (a *Anchor) Rebind(to sealedproto.State) error {
	return a.locked(func() error {
		epoch, value, err := a.Counter.Read()
		if err != nil {
			return err
		}
		a.epoch, a.reached = epoch, 0
		return a.raise(to, value)
	})
}

func (a *Anchor) raise(to sealedproto.State, value uint64) error {
	goal := value + 2
	if a.reached == value { // nobody else has raised the counter since this opening did
		goal--
	}
	next := record{State: to, slots: a.Slots, epoch: a.epoch, binding: tentative}
	for a.settled, a.reached = false, 0; value < goal; value++ {
		next.count = value + 1
		if err := a.write(next); err != nil {
			return err
		}
		if err := a.Counter.Increment(value); err != nil {
			return err
		}
	}
	a.settled, a.reached, next.binding = true, goal, confirmed
	return a.write(next)
}

// Unbind anchors a state in the file alone.
func (a *Anchor) Unbind(to sealedproto.State) error {
	return a.locked(func() error { return a.write(record{State: to, slots: a.Slots, binding: uncounted}) })
}

// Reread accepts a later state that another reader has anchored, and returns the anchored state. A failure shows when
// the anchor next moves.
func (a *Anchor) Reread() sealedproto.State {
	if now, err := a.read(); err == nil && now.Sequence > a.record.Sequence {
		_ = a.locked(func() error { return a.refresh(now.State) })
	}
	return a.State()
}
