package view

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// files lists the paths and contents of all files, with any name of a conflict cut to a question mark.
func (u *user) files() string {
	files := map[string]string{}
	for name, content := range u.tree("/") {
		if base, suffix := splitConflict(name); content != "/" && suffix != "" {
			files[base+"?"] = content
		} else if content != "/" {
			files[name] = content
		}
	}
	return strings.TrimSuffix(strings.TrimPrefix(fmt.Sprint(files), "map["), "]")
}

// wantFiles asks the user, and a machine that is new to the share.
func (u *user) wantFiles(want string) {
	u.t.Helper()
	if running, anew := u.files(), u.onAnotherMachine().reopen().files(); running != want || anew != want {
		u.t.Errorf("got\n%s, and anew\n%s, want\n%s", running, anew, want)
	}
}

func (u *user) swap(a, b string) {
	u.t.Helper()
	expect.NoError(u.t, u.Rename(place(a), place(b), fsproto.Exchange))
}

func TestAWriteLandsInItsOwnFileWhateverAnotherWriterHasMoved(t *testing.T) {
	for name, c := range map[string]struct {
		change func(owner *user)
		want   string
		// wantIfEarly is for a write that came first and met the change as a conflict, where it keeps the name.
		wantIfEarly string
	}{
		"the file":                 {change: func(u *user) { u.move("blue/f", "f") }, want: "/f:1111! /green/f:2222"},
		"its directory":            {change: func(u *user) { u.move("blue", "green/in") }, want: "/green/f:2222 /green/in/f:1111!"},
		"two files swapped":        {change: func(u *user) { u.swap("blue/f", "green/f") }, want: "/blue/f:2222 /green/f:1111!"},
		"two directories swapped":  {change: func(u *user) { u.swap("blue", "green") }, want: "/blue/f:2222 /green/f:1111!"},
		"a directory in its place": {change: func(u *user) { u.move("blue", "retired", "green", "blue") }, want: "/blue/f:2222 /retired/f:1111!"},
		"a grant":                  {change: func(u *user) { u.invite("/blue", true) }, want: "/blue/f:1111! /green/f:2222"},
		"a move in each of two commits": {
			change: func(u *user) { u.move("blue", "red"); u.commit(); u.move("red/f", "green/g") }, want: "/green/f:2222 /green/g:1111!",
		},
		"its directory removed": {
			change: func(u *user) { expect.NoError(u.t, errors.Join(u.Remove(place("blue/f")), u.Remove(place("blue")))) }, want: "/blue/f:1111! /green/f:2222",
		},
		"another file over it": {
			change: func(u *user) { u.move("green/f", "blue/f") }, want: "/blue/f:2222 /blue/f?:1111!", wantIfEarly: "/blue/f:1111! /blue/f?:2222",
		},
		"the file moved and written": {
			change: func(u *user) { u.move("blue/f", "f"); u.commit("f", "3333") },
			want:   "/f:3333 /f?:1111! /green/f:2222", wantIfEarly: "/blue/f:1111! /f:3333 /green/f:2222",
		},
	} {
		for _, isEarly := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", written early: ", isEarly), func(t *testing.T) {
				owner := newOwner(t)
				owner.commit("blue/f", "1111", "green/f", "2222")
				writer := owner.invite("/", true)
				open, want, wantOpen := writer.hold("blue/f"), c.want, "1111"
				if isEarly {
					expect.Must(writer.Write(open, volume.AtEnd, []byte("!")))
					if wantOpen += "!"; c.wantIfEarly != "" {
						want = c.wantIfEarly
					}
				}
				c.change(owner)
				owner.commit()
				expect.NoError(t, writer.refresh())
				if got := writer.readOpen(open); got != wantOpen {
					t.Errorf("the handle reads %q", got)
				}
				if !isEarly {
					expect.Must(writer.Write(open, volume.AtEnd, []byte("!")))
				}
				writer.commit()
				writer.wantFiles(want)
			})
		}
	}
}

func TestAnOpenDirectoryFollowsASwapWithWhatIsNewInIt(t *testing.T) {
	owner := newOwner(t)
	owner.commit("blue/f", "1111", "green/f", "2222")
	writer := owner.invite("/", true)
	blue, green := writer.hold("blue"), writer.hold("green")
	expect.NoError(t, errors.Join(writer.put("blue/early", "b"), writer.put("green/early", "g")))
	expect.Must(writer.SetAttr(blue, fsproto.SetPermissions, fsproto.Attr{Mode: 0o700}))
	owner.swap("blue", "green")
	owner.commit()
	expect.NoError(t, writer.refresh())
	if expect.Must(writer.Stat(place("green"))).File != blue.Base || expect.Must(writer.Stat(place("blue"))).File != green.Base {
		t.Error("the directories have not kept their numbers")
	}
	blue.Path = "late"
	writer.Release(expect.Must(writer.Create(blue, fsproto.NewFile{Mode: fsproto.KindRegular})).File)
	writer.commit()
	writer.wantFiles("/blue/early:g /blue/f:2222 /green/early:b /green/f:1111 /green/late:")
	if mode := expect.Must(owner.reopen().Stat(place("green"))).Mode; mode&fsproto.PermissionMask != 0o700 {
		t.Errorf("the mode is %o", mode)
	}
}

func TestAFileThatIsSavedAnewKeepsItsNameInADirectoryThatAnotherWriterHasMoved(t *testing.T) {
	save := func(u *user, name, content string) {
		expect.NoError(u.t, u.put(name+".tmp", content))
		u.move(name+".tmp", name)
	}
	saveBlue, moveBlue := func(u *user) { save(u, "blue/f", "new") }, func(u *user) { u.move("blue", "red") }
	swap := func(u *user) { u.swap("blue", "green") }
	for name, c := range map[string]struct {
		ours, theirs func(*user)
		want         string
	}{
		"by a rename": {saveBlue, moveBlue, "/green/f:2222 /red/f:new"},
		"twice, after a write": {
			func(u *user) { expect.NoError(u.t, u.put("blue/f", "first")); save(u, "blue/f", "second"); saveBlue(u) }, moveBlue, "/green/f:2222 /red/f:new",
		},
		"with a backup": {
			func(u *user) { u.move("blue/f", "blue/f~"); expect.NoError(u.t, u.put("blue/f", "new")) }, moveBlue, "/green/f:2222 /red/f:new /red/f~:1111",
		},
		"on both sides of a swap": {func(u *user) { saveBlue(u); save(u, "green/f", "other") }, swap, "/blue/f:other /green/f:new"},
		"after a move across a swap": {
			func(u *user) { u.move("blue/f", "green/f"); saveBlue(u) }, swap, "/blue/f:1111 /green/f:new",
		},
		"and written by the other": {
			saveBlue, func(u *user) { moveBlue(u); u.commit("red/f", "3333") }, "/green/f:2222 /red/f:3333 /red/f?:new",
		},
		"and its mode set by the other": {
			saveBlue, func(u *user) {
				moveBlue(u)
				expect.Must(u.SetAttr(place("red/f"), fsproto.SetPermissions, fsproto.Attr{Mode: 0o600}))
			},
			"/green/f:2222 /red/f:1111 /red/f?:new",
		},
	} {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			owner.commit("blue/f", "1111", "green/f", "2222")
			writer := owner.invite("/", true)
			c.ours(writer)
			c.theirs(owner)
			owner.commit()
			writer.commit()
			writer.wantFiles(c.want)
		})
	}
}

func TestAFileThatIsSavedAnewFollowsItsDirectoryTwice(t *testing.T) {
	owner := newOwner(t)
	owner.commit("a/f", "old")
	writer := owner.invite("/", true)
	expect.NoError(t, errors.Join(writer.Remove(place("a/f")), writer.put("a/f", "new")))
	for _, paths := range [][]string{{"a", "b"}, {"b", "c"}} {
		owner.move(paths...)
		expect.NoError(t, errors.Join(owner.Sync(), writer.refresh()))
	}
	writer.commit()
	writer.wantFiles("/c/f:new")
}

func TestAnOpenDirectoryLeadsToNoOtherWhileAMergeIsHalfDone(t *testing.T) {
	owner := newOwner(t)
	owner.commit("blue/f", "1111", "green/f", "2222", "later/f", "old")
	writer := owner.invite("/", true)
	blue := writer.hold("blue")
	inBlue := volume.Place{Base: blue.Base, Path: "f"}
	expect.NoError(t, errors.Join(writer.put("blue/early", "b"), writer.mkdir("own")))
	writer.tree("/")
	owner.commit("later/f", "new")
	writer.packs.Objects = hidden{writer.storage, owner.packs.Name(owner.node("/later").Root.Pack)}
	owner.swap("blue", "green")
	owner.commit()
	expect.Error(t, writer.synchronize(), ipc.ErrIntegrity)

	for _, err := range []error{
		expect.ErrorOf(writer.OpenFile(inBlue, fsproto.OpenWrite, fsproto.NewFile{})), writer.Remove(inBlue), expect.ErrorOf(writer.ReadDir(blue, 0)),
		expect.ErrorOf(writer.SetAttr(blue, fsproto.SetPermissions, fsproto.Attr{Mode: 0o700})),
		// What these make would follow the directory that has left.
		expect.ErrorOf(writer.OpenFile(place("blue"), 0, fsproto.NewFile{})), writer.put("blue/late", ""),
	} {
		expect.Error(t, err, ipc.ErrIntegrity)
	}
	expect.NoError(t, writer.put("own/f", "own"))

	writer.packs.Objects = writer.storage
	writer.commit()
	if got := writer.readOpen(volume.Place{Base: expect.Must(writer.OpenFile(inBlue, 0, fsproto.NewFile{})).File}); got != "1111" {
		t.Errorf("the handle leads to %q", got)
	}
	writer.wantFiles("/blue/f:2222 /green/early:b /green/f:1111 /later/f:new /own/f:own")
}

func TestAnOpenDirectoryThatWasReplacedTakesNoChange(t *testing.T) {
	owner := newOwner(t)
	owner.commit("other/f", "f")
	expect.NoError(t, owner.mkdir("held"))
	writer := owner.invite("/", true)
	held := writer.hold("held")
	writer.tree("/")
	owner.move("other", "held")
	owner.commit()
	expect.NoError(t, writer.refresh())
	expect.Error(t, expect.ErrorOf(writer.Create(volume.Place{Base: held.Base, Path: "new"}, fsproto.NewFile{Mode: fsproto.KindRegular})), syscall.ENOENT)
	held.Origin = 1
	expect.Error(t, expect.ErrorOf(writer.SetAttr(held, fsproto.SetPermissions, fsproto.Attr{Mode: 0o700})), syscall.ESTALE)
}

func TestAttributesSetOnAReplacedFileAreKept(t *testing.T) {
	owner := newOwner(t)
	owner.commit("f", "old")
	writer := owner.invite("/", true)
	open := writer.hold("f")
	owner.commit("f", "new")
	expect.NoError(t, writer.refresh())
	expect.NoError(t, writer.SetXattr(open, fsproto.Xattr{Name: "user.tag"}, false))
	writer.commit()
	writer.wantFiles("/f:new /f?:old")
}

func TestDirectoriesThatTwoWritersMoveToOneNameLoseNothingBelow(t *testing.T) {
	owner := newOwner(t)
	expect.NoError(t, errors.Join(owner.mkdir("p"), owner.mkdir("q")))
	owner.commit("p/sub/alike", "pppp", "p/sub/only-p", "p", "q/sub/alike", "qqqq", "q/sub/only-q", "q")
	other, writer := newUser(t, t.TempDir()), newUser(t, t.TempDir())
	expect.NoError(t, errors.Join(owner.Grant(other.at("/", true)), owner.Grant(writer.at("/", true))))
	for mover, directory := range map[*user]string{other: "p", writer: "q"} {
		deliver(t, owner, mover)
		mover.move(directory, "both")
		mover.commit()
	}
	deliver(t, other, writer)
	writer.wantFiles("/both/sub/alike:qqqq /both/sub/alike?:pppp /both/sub/only-p:p /both/sub/only-q:q")
}

func TestAHandleFollowsIntoAnotherGrantOnlyWhereAWriterOfItsOwnHasMovedIt(t *testing.T) {
	owner := newOwner(t)
	owner.commit("private/moved", "moved", "private/log", "secret", "public/keep", "")
	outsider, writer := owner.invite("/public", true), owner.invite("/", true)
	moved, log := writer.hold("private/moved"), writer.hold("private/log")
	owner.move("private/moved", "public/moved")
	expect.NoError(t, owner.Sync())
	expect.NoError(t, writer.refresh())

	// The outsider knows all about the log but its key, as a former reader would, and names the owner as who has moved it.
	genuine := owner.node("/private/log").Entry
	expect.NoError(t, errors.Join(owner.Remove(place("private/log")), owner.Sync(), outsider.refresh(), outsider.put("public/bait", "bait!!"), outsider.storePages()))
	bait := outsider.node("/public/bait")
	bait.Created, bait.Modified, bait.Changed, bait.pending = genuine.Created, genuine.Modified, genuine.Changed, false
	bait.Made = records.Vector{{Writer: owner.slot, Sequence: owner.owner().Sequence}}
	bait.Summary = bait.Made
	expect.NoError(t, errors.Join(outsider.Sync(), writer.refresh()))
	for _, open := range []volume.Place{moved, log} {
		expect.Must(writer.Write(open, volume.AtEnd, []byte("+")))
	}
	writer.commit()
	writer.wantFiles("/private/log:secret+ /public/bait:bait!! /public/keep: /public/moved:moved+")
}

// plantTree makes a directory stand for two to the power of levels.
func (u *user) plantTree(inShare string, levels int) {
	directory := u.node(inShare)
	directory.Summary = directory.Summary.Join(records.Vector{{Writer: u.slot, Sequence: u.nextSequence()}})
	for range levels {
		pair := records.Listing{directory.Entry, directory.Entry}
		pair[0].Name, pair[1].Name = "a", "b"
		directory.Root = expect.Must(u.packs.Put(directory.Key.Cipher(), ipc.Marshal(&pair)))
	}
	directory.children, directory.pending = nil, true
	directory.parent.markDirty()
}

func TestATrillionNewDirectoriesDelayNeitherAMergeNorAMove(t *testing.T) {
	owner := newOwner(t)
	owner.commit("f", "f", "d/f", "", "e/f", "")
	writer, open := owner.invite("/", true), owner.hold("f")
	writer.plantTree("/d", 40)
	writer.move("f", "e/g")
	writer.commit()
	expect.NoError(t, owner.refresh())
	if expect.Must(owner.Stat(place("e/g"))).File != open.Base {
		t.Error("the handle has not followed")
	}
	owner.move("d", "e/d")
}
