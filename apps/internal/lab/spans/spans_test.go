package spans

import (
	"slices"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/servers/stage"
)

func event(kind stage.Kind, code stage.Stage, where string, began, ended stage.Moment) stage.Event {
	e := stage.Event{Kind: kind, Code: uint16(code), Began: began, Ended: ended}
	copy(e.Where[:], where)
	return e
}

func TestEachMomentGoesToTheInnermostEvent(t *testing.T) {
	got := Divide([]Operation{{100, 200}, {300, 310}}, []stage.Event{
		event(stage.Timed, stage.Map, "", 10, 20), // of the warm-up
		event(stage.Called, 0, "", 131, 150), event(stage.Timed, stage.StoreRead, "", 130, 152), event(stage.Timed, stage.Open, "", 152, 155),
		event(stage.Served, 0, "fs", 120, 160), event(stage.Called, 0, "", 112, 169),
		event(stage.Timed, stage.Map, "", 170, 177), event(stage.Timed, stage.Fault, "", 111, 178),
		event(stage.Timed, stage.Fault, "", 302, 320), // which ends after the app has gone on
	})
	want := []Share{
		{Entering, 11 + 2}, {"call to fs", 8 + 9}, {"reading the store", 3}, {CallToBlock, 19}, {"cryptography", 3}, {"mapping", 7}, {Leaving, 22},
		{Unaccounted, 1 + 10 + 5 + 1 + 1 + 8},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestAHopCountsAlthoughTheAppGoesOnBeforeItsReply(t *testing.T) {
	got := Divide([]Operation{{0, 10}}, []stage.Event{event(stage.Called, 0, "", 0, 15), event(stage.Served, 0, "dataspace", 4, 12)})
	if want := []Share{{"call to dataspace", 4}, {Unaccounted, 6}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAReaderCountsWhatItHasMissed(t *testing.T) {
	log := new(stage.Log)
	log.Use("test")
	reader, seen := NewReader(log), uint64(0)
	drain := func() { reader.Drain(func(*stage.Event) { seen++ }) }
	stage.Reads.Note(stage.Subject{})
	if drain(); seen > 0 {
		t.Fatal("a new log is on")
	}
	log.RunFor(time.Hour, stage.Accessed)
	for _, count := range []uint64{10, 200_000} {
		seen, reader.Lost = 0, 0
		for range count {
			stage.Reads.Note(stage.Subject{})
			stage.Requested.End(stage.Requested.Begin(), 1)
		}
		if drain(); seen+reader.Lost != count || (reader.Lost > 0) != (count > 10) {
			t.Errorf("of %d, %d were seen and %d lost", count, seen, reader.Lost)
		}
	}
}
