// Package anchor keeps, in the state directory, the newest state of each volume and which volume each store path held.
// A TPM's counter can keep that directory from being rolled back.
//
// The freshness of every volume rests on this package. Without a counter it trusts the directory, and with one it
// trusts the TPM instead. Of this module, it may import only ipc, sealedproto and servers/internal/statedir.
package anchor

import (
	"errors"
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// An Epoch is random for each counter that is made. Without it, another TPM's counter could pass by reaching the same
// values.
type Epoch = [16]byte

// A Counter only ever rises.
type Counter interface {
	Read() (Epoch, uint64, error)
	// Increment fails unless it has taken the counter from this value to the next.
	Increment(from uint64) error
}

// An Anchor is the anchor of one volume, for one opening. It is not safe for concurrent use.
//
// A record is written before the counter is raised to the record's value. The record is accepted while the counter has
// that value or the one before. A crash between the two steps leaves a record that an attacker can withhold, and show
// once another record has taken the counter to the same value.
//
// So each opening raises the counter twice before it serves anything new: nobody else can have written a record for the
// second value. Only then does the opening mark its record as confirmed.
type Anchor struct {
	Directory Directory
	Volume    sealedproto.VolumeID
	Key       []byte
	Counter   Counter
	// Slots is the generation of the key slots, which is anchored with the next state.
	Slots uint64

	record  record // as last read or written
	settled bool   // the counter is known to stand at the record's value
	epoch   Epoch  // of the counter
	reached uint64 // the value to which this opening has last raised the counter
	// hasFailed says that the last write has failed. It may have replaced the file all the same.
	hasFailed bool
	newWriter [16]byte // the last new writer that a write has tried to anchor
}

// State returns what is anchored, which is zero if nothing is.
func (a *Anchor) State() sealedproto.State { return a.record.State }

// Count returns the value of the counter to which the anchor is bound, or 0.
func (a *Anchor) Count() uint64 { return a.record.count }

// locked runs do while no other reader of the volume moves its anchor.
func (a *Anchor) locked(do func() error) error {
	lock, err := a.Directory.Directory.Lock(a.Volume.String()+".advancing", true, time.Hour)
	if err != nil {
		return err
	}
	defer lock.Close()
	return do()
}

// Load reads the anchor. With check, it also compares the anchor with its counter. If there is no usable anchor, the
// error is [ipc.ErrFreshness].
func (a *Anchor) Load(check bool) error {
	return a.locked(func() (err error) {
		a.record, err = a.read()
		if a.Slots = a.record.slots; err == nil && check && a.Count() != 0 {
			_, err = a.checkCounter()
		}
		return err
	})
}

// refresh accepts what another reader has anchored. It fails if the store has shown that reader a different state.
func (a *Anchor) refresh(to sealedproto.State) error {
	switch now, err := a.read(); {
	case errors.Is(err, ipc.ErrFreshness) || now == a.record:
	case err != nil:
		return err
	case a.hasFailed && (now.Writer == a.record.Writer || now.Writer == a.newWriter): // the record is this opening's own
	case now.State != a.State() && now.State != to:
		return fmt.Errorf("%w: the store has shown version %d here, and version %d to another command", ipc.ErrFreshness, to.Sequence, now.Sequence)
	case (now.count == 0) == (a.Count() == 0) && now.count >= a.Count():
		a.record, a.settled = now, false
	}
	return nil
}

// Advance anchors a state, atomically and durably, and leaves the counter alone.
func (a *Anchor) Advance(to sealedproto.State) error {
	return a.locked(func() error {
		if err := a.refresh(to); err != nil {
			return err
		}
		if a.State() == to && a.record.slots == a.Slots { // the record's writer may have died before syncing it
			return a.Directory.Sync()
		}
		next := a.record
		if next.State, next.slots = to, a.Slots; next.count == 0 {
			next.binding = uncounted
		} else if next.binding == confirmed {
			next.binding = ahead
		}
		return a.write(next)
	})
}
