package view

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func (u *user) wantHealth(state fsproto.State, hasUnsaved bool) {
	u.t.Helper()
	if got := u.Health(); got.State != state || (got.Unsaved > 0) != hasUnsaved || (got.Cause == nil) != (state == fsproto.Healthy) {
		u.t.Errorf("got %+v, want %v", got, state)
	}
}

func TestAShareThatCannotCommitRefusesChangesAndKeepsWhatItHasAccepted(t *testing.T) {
	owner, heard := newOwner(t), 0
	owner.ObserveHealth(func() { heard++ })
	expect.NoError(t, owner.put("f", "accepted"))
	open := owner.hold("f")
	owner.wantHealth(fsproto.Healthy, true)
	owner.storage.failAt(0, math.MaxInt)
	expect.Error(t, owner.Sync(), syscall.EIO)
	owner.wantHealth(fsproto.Waiting, true)
	for _, err := range []error{
		owner.Admit(), owner.put("g", ""), owner.mkdir("d"), owner.Rename(place("f"), place("g"), fsproto.Refuse),
		expect.ErrorOf(owner.Write(open, 0, []byte("x"))), owner.Truncate(open, 0), owner.Sync(),
	} {
		expect.Error(t, err, syscall.EIO)
	}

	owner.storage.fails = nil
	expect.NoError(t, owner.put("g", "later"))
	owner.commit()
	owner.wantHealth(fsproto.Healthy, false)
	owner.wantFiles("/f:accepted /g:later")
	if heard != 2 {
		t.Errorf("the observer was called %d times", heard)
	}
}

func TestChangesGoOnForAWhileBesideACommitThatIsArriving(t *testing.T) {
	owner := newOwner(t)
	writer := owner.invite("/", true)
	writer.commit("theirs", "theirs")
	head := filepath.Join(writer.area(), "head")
	putBack := writer.keepHead()
	expect.NoError(t, os.Truncate(head, 10))
	expect.Error(t, owner.synchronize(), ipc.ErrIntegrity)
	expect.NoError(t, owner.put("early", "early"))
	owner.failedAt = owner.failedAt.Add(-deliveryTime)
	expect.Error(t, owner.put("late", "late"), ipc.ErrIntegrity)
	putBack()
	owner.commit()
	owner.wantFiles("/early:early /theirs:theirs")
}

func TestARevokedWriterWithUnsavedChangesHasFailed(t *testing.T) {
	owner := newOwner(t)
	writer := owner.invite("/", true)
	expect.NoError(t, errors.Join(writer.put("f", "lost"), owner.Revoke(writer.at("/", false))))
	expect.Error(t, writer.Sync(), ipc.ErrDenied)
	writer.wantHealth(fsproto.Failed, true)
}

func TestADirectoryThatIsTooLargeOnlyAfterAMergeIsReadAndCanBeMadeSmaller(t *testing.T) {
	const each = 530 // files with the largest attributes fill half of a listing
	owner := newOwner(t)
	expect.NoError(t, errors.Join(owner.mkdir("d"), owner.mkdir("aside")))
	writer := newUser(t, t.TempDir())
	expect.NoError(t, owner.Grant(writer.at("/", true)))
	deliver(t, owner, writer)
	for i := range 2 * each {
		u, name := []*user{owner, writer}[i%2], fmt.Sprint("d/", i)
		expect.NoError(t, errors.Join(u.put(name, name), u.SetXattr(place(name), fsproto.Xattr{Name: "user.a", Value: make([]byte, 32_000)}, false)))
	}
	expect.NoError(t, errors.Join(owner.Sync(), writer.Sync()))
	deliver(t, writer, owner)
	expect.NoError(t, owner.put("accepted", "accepted"))
	expect.Error(t, owner.Sync(), syscall.ENOSPC)
	expect.Error(t, owner.put("refused", ""), syscall.ENOSPC)
	for i := range 40 {
		owner.move(fmt.Sprint("d/", i), fmt.Sprint("aside/", i))
	}
	expect.NoError(t, owner.Sync())
	owner.reopen()
	for name, want := range map[string]string{"accepted": "accepted", "aside/1": "d/1", "d/1058": "d/1058", "d/1059": "d/1059"} {
		if got := expect.Must(owner.get(name)); got != want {
			t.Errorf("%s has %q", name, got)
		}
	}
}
