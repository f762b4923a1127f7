package view

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// chain makes directories of one name inside each other, below a path, and returns the path of the last.
func (u *user) chain(below, name string, levels int) string {
	at := u.hold(below)
	for range levels {
		at.Path, below = name, below+"/"+name
		made := expect.Must(u.Create(at, fsproto.NewFile{Mode: fsproto.KindDirectory | 0o755})).File
		u.Release(at.Base)
		at.Base = made
	}
	u.Release(at.Base)
	return below
}

// getByHandles goes one name at a time, as a mount does.
func (u *user) getByHandles(inShare string) string {
	at := volume.Place{Base: volume.RootDirectory}
	for name := range strings.SplitSeq(inShare[1:], "/") {
		next := expect.Must(u.OpenFile(volume.Place{Base: at.Base, Path: name}, 0, fsproto.NewFile{})).File
		u.Release(at.Base)
		at.Base = next
	}
	defer u.Release(at.Base)
	return u.readOpen(at)
}

func TestNoRenameNestsDirectoriesBeyondTheLimit(t *testing.T) {
	owner := newOwner(t)
	fits, tall := owner.chain("", "x", 156), owner.chain("", "y", 100)
	tooDeep := owner.chain(fits, "x", 1)
	owner.commit(tall+"/f", "at the bottom", tooDeep+"/file", "")
	for range 2 { // with the tree in memory, and on the storage
		expect.Error(t, owner.Rename(place("y"), place(tooDeep+"/y"), fsproto.Refuse), syscall.ENAMETOOLONG)
		expect.Error(t, owner.Rename(place("y"), place(tooDeep+"/file"), fsproto.Exchange), syscall.ENAMETOOLONG)
		expect.Error(t, owner.Rename(place(tooDeep+"/file"), place("y"), fsproto.Exchange), syscall.ENAMETOOLONG)
		owner.reopen()
	}
	owner.move("y", fits+"/y")
	expect.Error(t, owner.mkdir(fits+tall+"/z"), syscall.ENAMETOOLONG)
	owner.commit()
	owner.tidy()
	if got := expect.Must(owner.reopen().get(fits + tall + "/f")); got != "at the bottom" {
		t.Error(got)
	}
}

func TestNoGrantIsCarriedBeyondTheLimit(t *testing.T) {
	owner := newOwner(t)
	target := owner.chain("", "x", 155)
	expect.NoError(t, owner.mkdir("outer"))
	bottom := owner.chain("/outer", "y", 100)
	owner.invite("/outer/y", false)
	owner.reopen().CarriesGrants = true
	deeper := owner.chain(target, "x", 2)
	expect.Error(t, owner.Rename(place("outer"), place(target+"/x/outer"), fsproto.Refuse), syscall.ENAMETOOLONG)
	expect.Error(t, owner.Rename(place("outer/y"), place(deeper+"/y"), fsproto.Refuse), syscall.ENAMETOOLONG)
	owner.move("outer", target+"/outer")
	expect.NoError(t, expect.ErrorOf(owner.reopen().Stat(place(target+bottom))))
}

func TestChangesThatAreTooDeepOnlyTogetherStayReachable(t *testing.T) {
	for name, isGranted := range map[string]bool{"a directory": false, "a granted directory": true} {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			target := owner.chain("", "x", 200) + "/d"
			expect.NoError(t, owner.mkdir("d"))
			writer, want := owner.invite("/", true), "/d"
			if isGranted {
				owner.invite("/d", false)
				owner.CarriesGrants, want = true, target
			}
			inside := writer.reopen().chain("/d", "y", 200)[len("/d"):] + "/f"
			expect.NoError(t, writer.put("/d"+inside, "kept"))
			owner.move("d", target)
			expect.NoError(t, errors.Join(owner.Sync(), writer.Sync()))
			owner.tidy()
			writer.tidy()
			if got := owner.reopen().getByHandles(want + inside); got != "kept" {
				t.Error(got)
			}
		})
	}
}

func TestAPathBeyondTheLimitOnLengthIsReachedByHandles(t *testing.T) {
	owner := newOwner(t)
	long := strings.Repeat("n", fsproto.MaxName)
	target := owner.chain("", long, 15) + "/d"
	expect.NoError(t, owner.mkdir("d"))
	inside := owner.chain("/d", long, 15)[len("/d"):] + "/f"
	expect.NoError(t, owner.put("/d"+inside, "kept"))
	owner.move("d", target)
	owner.commit()
	owner.tidy()
	if got := owner.reopen().getByHandles(target + inside); got != "kept" {
		t.Error(got)
	}
}

// nestUnchecked commits the renames that an older release has accepted, and returns the path of the file at the bottom.
func (u *user) nestUnchecked(trees int) string {
	bottom := u.chain("", "a", 200) + "/f"
	expect.NoError(u.t, u.put(bottom, "kept"))
	for range trees - 1 {
		above := u.chain("", "b", 200)
		expect.NoError(u.t, u.Share.move(expect.Must(u.writableName(place("a"))), expect.Must(u.writableName(place(above+"/a")))))
		u.move("b", "a")
		bottom = "/a" + above[len("/b"):] + bottom
	}
	u.commit()
	return bottom
}

func TestATreeThatIsTooDeepAlreadyCanBeReadCollectedAndMovedBack(t *testing.T) {
	owner := newOwner(t)
	bottom := owner.nestUnchecked(2)
	owner.tidy()
	if got := expect.Must(owner.reopen().get(bottom)); got != "kept" {
		t.Error(got)
	}
	owner.invite("/a", false) // which reads and encrypts all of it
	owner.move(bottom[:2*201], "back")
	owner.commit()
	owner.tidy()
	if got := expect.Must(owner.reopen().get("back" + bottom[2*201:])); got != "kept" {
		t.Error(got)
	}
}

func TestATreeThatIsTooDeepToReadIsNotCollectedAndCanBeMovedBack(t *testing.T) {
	owner := newOwner(t)
	bottom := owner.nestUnchecked(6)
	expect.Error(t, expect.ErrorOf(owner.reopen().Collect(shareproto.Repacking{})), syscall.ENAMETOOLONG)
	owner.move(bottom[:2*201], "back")
	owner.commit()
	owner.tidy()
	if got := owner.reopen().getByHandles("/back" + bottom[2*201:]); got != "kept" {
		t.Error(got)
	}
}
