package view

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// chain makes directories of one name inside each other, below a path, and returns the path of the last.
func (u *user) chain(below, name string, levels int) string {
	at := u.hold(below)
	for range levels {
		at.Path, below = name, below+"/"+name
		made := must(u.Create(at, fsproto.NewFile{Mode: fsproto.KindDirectory | 0o755})).File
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
		next := must(u.OpenFile(volume.Place{Base: at.Base, Path: name}, 0, fsproto.NewFile{})).File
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
		wantError(t, owner.Rename(place("y"), place(tooDeep+"/y"), fsproto.Refuse), syscall.ENAMETOOLONG)
		wantError(t, owner.Rename(place("y"), place(tooDeep+"/file"), fsproto.Exchange), syscall.ENAMETOOLONG)
		wantError(t, owner.Rename(place(tooDeep+"/file"), place("y"), fsproto.Exchange), syscall.ENAMETOOLONG)
		owner.reopen()
	}
	owner.move("y", fits+"/y")
	wantError(t, owner.mkdir(fits+tall+"/z"), syscall.ENAMETOOLONG)
	owner.commit()
	owner.tidy()
	if got := must(owner.reopen().get(fits + tall + "/f")); got != "at the bottom" {
		t.Error(got)
	}
}

func TestNoGrantIsCarriedBeyondTheLimit(t *testing.T) {
	owner := newOwner(t)
	target := owner.chain("", "x", 155)
	check(t, owner.mkdir("outer"))
	bottom := owner.chain("/outer", "y", 100)
	owner.invite("/outer/y", false)
	owner.reopen().CarriesGrants = true
	deeper := owner.chain(target, "x", 2)
	wantError(t, owner.Rename(place("outer"), place(target+"/x/outer"), fsproto.Refuse), syscall.ENAMETOOLONG)
	wantError(t, owner.Rename(place("outer/y"), place(deeper+"/y"), fsproto.Refuse), syscall.ENAMETOOLONG)
	owner.move("outer", target+"/outer")
	check(t, errorOf(owner.reopen().Stat(place(target+bottom))))
}

func TestChangesThatAreTooDeepOnlyTogetherStayReachable(t *testing.T) {
	for name, isGranted := range map[string]bool{"a directory": false, "a granted directory": true} {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			target := owner.chain("", "x", 200) + "/d"
			check(t, owner.mkdir("d"))
			writer, want := owner.invite("/", true), "/d"
			if isGranted {
				owner.invite("/d", false)
				owner.CarriesGrants, want = true, target
			}
			inside := writer.reopen().chain("/d", "y", 200)[len("/d"):] + "/f"
			check(t, writer.put("/d"+inside, "kept"))
			owner.move("d", target)
			check(t, errors.Join(owner.Sync(), writer.Sync()))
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
	check(t, owner.mkdir("d"))
	inside := owner.chain("/d", long, 15)[len("/d"):] + "/f"
	check(t, owner.put("/d"+inside, "kept"))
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
	check(u.t, u.put(bottom, "kept"))
	for range trees - 1 {
		above := u.chain("", "b", 200)
		check(u.t, u.Share.move(must(u.writableName(place("a"))), must(u.writableName(place(above+"/a")))))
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
	if got := must(owner.reopen().get(bottom)); got != "kept" {
		t.Error(got)
	}
	owner.invite("/a", false) // which reads and encrypts all of it
	owner.move(bottom[:2*201], "back")
	owner.commit()
	owner.tidy()
	if got := must(owner.reopen().get("back" + bottom[2*201:])); got != "kept" {
		t.Error(got)
	}
}

func TestATreeThatIsTooDeepToReadIsNotCollectedAndCanBeMovedBack(t *testing.T) {
	owner := newOwner(t)
	bottom := owner.nestUnchecked(6)
	wantError(t, errorOf(owner.reopen().Collect(shareproto.Repacking{})), syscall.ENAMETOOLONG)
	owner.move(bottom[:2*201], "back")
	owner.commit()
	owner.tidy()
	if got := owner.reopen().getByHandles("/back" + bottom[2*201:]); got != "kept" {
		t.Error(got)
	}
}
