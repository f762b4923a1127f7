package keyslots

import "testing"

// The system tests lower the cost in their own build, and so would not notice a change.
func TestNewSlotsCostWhatTheThreatModelStates(t *testing.T) {
	if want := (Cost{Passes: 3, Kibibytes: 64 << 10, Lanes: 4}); DefaultCost != want {
		t.Errorf("the cost is %+v, want %+v", DefaultCost, want)
	}
}
