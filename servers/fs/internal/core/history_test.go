package core

import (
	"encoding/binary"
	"errors"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func stateOfWriter(number uint64) sealedproto.State {
	state := sealedproto.State{Sequence: number}
	binary.BigEndian.PutUint64(state.Writer[:], number)
	return state
}

func TestTheHistoryKeepsTheAnchoredWriterAndTheNewest(t *testing.T) {
	const anchored, writers = 200, 1000
	var h history
	for number := uint64(1); number <= writers; number++ {
		anchor := stateOfWriter(min(number-1, anchored))
		h.extend(stateOfWriter(number)) // as a replay does
		if err := h.check(anchor); err != nil && number > 1 {
			t.Fatalf("writer %d, before a checkpoint: %v", number, err)
		}
		h.trim(anchor)
		if err := h.check(anchor); err != nil && number > 1 || len(h) != int(min(number, maxHistory)) || h.latest().Sequence != number {
			t.Fatalf("writer %d leaves %d states: %v", number, len(h), err)
		}
	}
	for number := uint64(1); number <= writers+1; number++ {
		isKept := number == anchored || number > writers-maxHistory+1 && number <= writers
		if err := h.check(stateOfWriter(number)); errors.Is(err, ipc.ErrFreshness) == isKept {
			t.Errorf("an anchor of writer %d: %v", number, err)
		}
	}
}
