package anchor

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// unsyncable returns the same directory, in which all works but fsync.
func unsyncable(t *testing.T, d Directory) Directory {
	fd, err := unix.Open(fmt.Sprint("/proc/self/fd/", int(d.FD)), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	d.FD = ipc.FD(fd)
	return d
}

// leaveUnsynced returns a writer whose version 2 is in place, and was reported as failed.
func leaveUnsynced(t *testing.T, d Directory) *Anchor {
	writer, _ := open(d, nil)
	if err := writer.Advance(version(1)); err != nil {
		t.Fatal(err)
	}
	if writer.Directory = unsyncable(t, d); !errors.Is(writer.Advance(version(2)), unix.EBADF) {
		t.Fatal("the sync has not failed")
	}
	return writer
}

func TestAWriteThatFailsAfterItsRenameRaisesNoAlarmLater(t *testing.T) {
	d := scratch(t)
	writer := leaveUnsynced(t, d)
	writer.Directory = d
	if err := writer.Advance(version(3)); err != nil {
		t.Error(err)
	}
	if next, err := open(d, nil); err != nil || next.State() != version(3) {
		t.Error(next.State(), err)
	}
}

func TestAWritersFirstWriteThatFailsAfterItsRenameRaisesNoAlarmLater(t *testing.T) {
	d := scratch(t)
	writer, _ := open(d, nil)
	if err := writer.Advance(version(1)); err != nil {
		t.Fatal(err)
	}
	first, second := version(2), version(3)
	first.Writer[0], second.Writer[0] = 1, 1
	if writer.Directory = unsyncable(t, d); writer.Advance(first) == nil {
		t.Fatal("the sync has not failed")
	}
	if writer.Directory = d; writer.Advance(second) != nil || writer.State() != second {
		t.Error(writer.State())
	}
}

func TestAnAnchorThatIsInPlaceCountsOnlyOnceItIsSynced(t *testing.T) {
	d := scratch(t)
	writer := leaveUnsynced(t, d)
	reader, err := open(writer.Directory, nil)
	if err != nil || reader.State() != version(2) {
		t.Fatal(reader.State(), err)
	}
	for name, a := range map[string]*Anchor{"the writer's retry": writer, "a reader": reader} {
		if a.Advance(version(2)) == nil {
			t.Errorf("%s reports as durable what nobody has synced", name)
		}
	}
}
