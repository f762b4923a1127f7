package stage

import (
	"testing"
	"time"
)

func TestTimersCountOnlyDuringTheirLease(t *testing.T) {
	fd, err := NewWindow()
	if err != nil {
		t.Fatal(err)
	}
	timers, err := Attach(fd)
	if err != nil {
		t.Fatal(err)
	}
	timers.Use()
	measure := func() (events uint64) {
		began := Begin()
		time.Sleep(time.Millisecond)
		Walk.End(began)
		counted := timers.Read(Walk)
		for _, count := range counted.Buckets[20:] { // half a millisecond and more
			events += count
		}
		return events
	}
	if measure() != 0 {
		t.Error("new timers are on")
	}
	if timers.RunFor(time.Hour); measure() != 1 || timers.Read(Walk).Total < time.Millisecond || timers.Read(Open).Total != 0 {
		t.Errorf("counted %+v", timers.Read(Walk))
	}
	timers.RunFor(time.Nanosecond)
	time.Sleep(time.Millisecond)
	if expired := measure(); measure() != expired {
		t.Error("the lease has not ended")
	}
}

func BenchmarkATimerThatIsOff(b *testing.B) {
	new(Timers).Use()
	for b.Loop() {
		Walk.End(Begin())
	}
}
