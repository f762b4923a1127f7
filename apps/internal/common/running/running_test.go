package running

import "testing"

func TestASystemStaysListedWhileItsRecordChanges(t *testing.T) {
	const last = 2000
	state, failures := t.TempDir(), make(chan error, 1)
	var record Record
	if err := record.Announce(state, System{}); err != nil {
		t.Fatal(err)
	}
	go func() {
		var err error
		for pid := 1; pid <= last && err == nil; pid++ {
			err = record.Announce(state, System{Supervisor: pid})
		}
		failures <- err
	}()
	for seen, done := 0, false; !done; {
		done = len(failures) > 0
		systems, err := List(state)
		if err != nil || len(systems) != 1 || systems[0].Supervisor < seen || done && systems[0].Supervisor != last {
			t.Fatalf("after %d: %v, %v", seen, systems, err)
		}
		seen = systems[0].Supervisor
	}
	if err := <-failures; err != nil {
		t.Fatal(err)
	}
	record.Withdraw()
	if systems, err := List(state); err != nil || len(systems) > 0 {
		t.Errorf("withdrawn: %v, %v", systems, err)
	}
}
