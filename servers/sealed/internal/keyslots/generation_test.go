package keyslots

import (
	"math"
	"testing"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// afterEdit returns the slots as another machine reads them after one edit, on a machine whose anchor has that generation.
func afterEdit(slots *Slots, anchored uint64) *Slots {
	master := sealedproto.Secret{1}
	next := must(Decode(must(slots.Encode(&master))))
	next.Advance(anchored)
	return must(Decode(must(next.Encode(&master))))
}

func TestAnEditRisesAboveTheAnchorWhateverTheClockSays(t *testing.T) {
	const fromFastClock = math.MaxInt64
	slots := afterEdit(newSlots("passphrase"), fromFastClock)
	if slots.Generation <= fromFastClock || !slots.DescendFrom(fromFastClock) {
		t.Errorf("the machine would refuse its own edit, which has the generation %d", slots.Generation)
	}
	if next := afterEdit(slots, 0); !next.DescendFrom(slots.Generation) || slots.DescendFrom(next.Generation) {
		t.Errorf("the generation %d is followed by %d", slots.Generation, next.Generation)
	}
}

func TestSlotsDescendOnlyFromTheEditsThatTheyInclude(t *testing.T) {
	common := afterEdit(newSlots("passphrase"), 0)
	ours := afterEdit(common, common.Generation)
	theirs := afterEdit(common, ours.Generation+1) // so it is the later one, on any clock
	for edits := 1; edits <= 40; edits++ {
		// The slots list 32 earlier generations. The first edit has added two, of which one is above ours.
		if got, isForgotten := theirs.DescendFrom(ours.Generation), edits >= 32; got != isForgotten {
			t.Errorf("after %d edits on another machine, the slots are accepted here: %v", edits, got)
		}
		if !theirs.DescendFrom(common.Generation) {
			t.Errorf("after %d edits, a machine that has seen none of them refuses the slots", edits)
		}
		theirs = afterEdit(theirs, theirs.Generation)
	}
}
