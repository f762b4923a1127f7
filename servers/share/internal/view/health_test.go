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
	check(t, owner.put("f", "accepted"))
	open := owner.hold("f")
	owner.wantHealth(fsproto.Healthy, true)
	owner.storage.failAt(0, math.MaxInt)
	wantError(t, owner.Sync(), syscall.EIO)
	owner.wantHealth(fsproto.Waiting, true)
	for _, err := range []error{
		owner.Admit(), owner.put("g", ""), owner.mkdir("d"), owner.Rename(place("f"), place("g"), fsproto.Refuse),
		errorOf(owner.Write(open, 0, []byte("x"))), owner.Truncate(open, 0), owner.Sync(),
	} {
		wantError(t, err, syscall.EIO)
	}

	owner.storage.fails = nil
	check(t, owner.put("g", "later"))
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
	check(t, os.Truncate(head, 10))
	wantError(t, owner.synchronize(), ipc.ErrIntegrity)
	check(t, owner.put("early", "early"))
	owner.failedAt = owner.failedAt.Add(-deliveryTime)
	wantError(t, owner.put("late", "late"), ipc.ErrIntegrity)
	putBack()
	owner.commit()
	owner.wantFiles("/early:early /theirs:theirs")
}

func TestARevokedWriterWithUnsavedChangesHasFailed(t *testing.T) {
	owner := newOwner(t)
	writer := owner.invite("/", true)
	check(t, errors.Join(writer.put("f", "lost"), owner.Revoke(writer.at("/", false))))
	wantError(t, writer.Sync(), ipc.ErrDenied)
	writer.wantHealth(fsproto.Failed, true)
}

func TestADirectoryThatIsTooLargeOnlyAfterAMergeIsReadAndCanBeMadeSmaller(t *testing.T) {
	const each = 530 // files with the largest attributes fill half of a listing
	owner := newOwner(t)
	check(t, errors.Join(owner.mkdir("d"), owner.mkdir("aside")))
	writer := newUser(t, t.TempDir())
	check(t, owner.Grant(writer.at("/", true)))
	deliver(t, owner, writer)
	for i := range 2 * each {
		u, name := []*user{owner, writer}[i%2], fmt.Sprint("d/", i)
		check(t, errors.Join(u.put(name, name), u.SetXattr(place(name), fsproto.Xattr{Name: "user.a", Value: make([]byte, 32_000)}, false)))
	}
	check(t, errors.Join(owner.Sync(), writer.Sync()))
	deliver(t, writer, owner)
	check(t, owner.put("accepted", "accepted"))
	wantError(t, owner.Sync(), syscall.ENOSPC)
	wantError(t, owner.put("refused", ""), syscall.ENOSPC)
	for i := range 40 {
		owner.move(fmt.Sprint("d/", i), fmt.Sprint("aside/", i))
	}
	check(t, owner.Sync())
	owner.reopen()
	for name, want := range map[string]string{"accepted": "accepted", "aside/1": "d/1", "d/1058": "d/1058", "d/1059": "d/1059"} {
		if got := must(owner.get(name)); got != want {
			t.Errorf("%s has %q", name, got)
		}
	}
}
