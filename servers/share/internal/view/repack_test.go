package view

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// describe returns all that a user can see, but for the numbers of files.
func (u *user) describe() string {
	var all strings.Builder
	tree := u.tree("/")
	for _, name := range slices.Sorted(maps.Keys(tree)) {
		attr := expect.Must(u.Stat(place(name)))
		fmt.Fprintln(&all, name, attr.Mode, attr.Size, attr.Accessed, attr.Modified, attr.Changed, attr.Created, tree[name])
	}
	return all.String()
}

func (u *user) objects(pattern string) []string {
	return expect.Must(filepath.Glob(filepath.Join(u.area(), pattern)))
}

func (u *user) bundles() []string { return u.objects("*-*.pack") }

// mirrorPacks delivers what a writer has added to their area and removed from it, but not their head.
func mirrorPacks(t *testing.T, from, to *user) {
	area := filepath.Join(to.directory, from.policy.Area(from.slot))
	expect.NoError(t, os.MkdirAll(area, 0o700))
	for _, pack := range expect.Must(filepath.Glob(area + "/*.pack")) {
		expect.NoError(t, os.Remove(pack))
	}
	for _, pack := range from.objects("*.pack") {
		expect.NoError(t, os.Link(pack, filepath.Join(area, filepath.Base(pack))))
	}
}

// repack is a refresh in a process of its own, which tolerates as little waste as it can.
func (u *user) repack(grace time.Duration) (shareproto.Repacked, error) {
	process := new(*u)
	if err := process.try(sealedproto.ModeWrite); err != nil {
		return shareproto.Repacked{}, err
	}
	defer process.endWriting()
	process.slack = minSlack
	if err := process.Refresh(shareproto.Terms{Skew: -1}); err != nil {
		return shareproto.Repacked{}, err
	}
	return process.Collect(shareproto.Repacking{Grace: shareproto.Grace(grace)})
}

func (u *user) mustRepack(grace time.Duration) shareproto.Repacked {
	u.t.Helper()
	done, err := u.repack(grace)
	expect.NoError(u.t, errors.Join(err, done.Failure))
	return done
}

func filled(with, size int) string { return strings.Repeat(string(rune('a'+with%26)), size) }

func (u *user) patch(inShare string, block int, content string) {
	file := u.hold(inShare)
	expect.Must(u.Write(file, uint64(block*blockSize), []byte(content)))
	u.Release(file.Base)
}

// churn leaves packs in which little is still in use.
func (u *user) churn(directory string, days int) {
	for day := range days {
		u.commit(directory+"/report", filled(day, 10*blockSize), fmt.Sprint(directory, "/note", day), filled(day, 2*blockSize))
	}
}

// spaceOf counts whole units, as a disk does.
func spaceOf(directory string) (sum int64) {
	_ = filepath.WalkDir(directory, func(_ string, entry fs.DirEntry, _ error) error {
		if entry.Type().IsRegular() {
			sum += (expect.Must(entry.Info()).Size() + allocationUnit - 1) / allocationUnit * allocationUnit
		}
		return nil
	})
	return sum
}

func TestAShareOfAnyShapeStaysWithinTwiceItsContent(t *testing.T) {
	for name, shape := range map[string]func(owner *user, writers *[]*user){
		"a file that is replaced": func(owner *user, _ *[]*user) {
			owner.churn("d", 12)
		},
		"small files, of which few are left": func(owner *user, _ *[]*user) {
			for i := range 400 {
				expect.NoError(owner.t, owner.put(fmt.Sprint(i), filled(i, 1000)))
			}
			owner.commit()
			for i := range 300 {
				expect.NoError(owner.t, owner.Remove(place(fmt.Sprint(i/3*4+i%3))))
			}
			owner.commit()
		},
		"small files, whose directory tips the balance": func(owner *user, _ *[]*user) {
			owner.commit("other/file", "")
			for i := range 2000 {
				expect.NoError(owner.t, owner.put(fmt.Sprint("other/", i), filled(i, 250)))
			}
			owner.commit("gone", filled(0, 700_000))
			expect.NoError(owner.t, errors.Join(owner.Remove(place("gone")), owner.Sync()))
		},
		"a file that is overwritten in place": func(owner *user, _ *[]*user) {
			owner.commit("disk", filled(0, 200*blockSize))
			random := rand.New(rand.NewPCG(1, 1))
			for day := range 24 {
				for range 30 {
					owner.patch("disk", random.IntN(200), filled(day, blockSize))
				}
				if owner.commit(); day == 8 { // so that bundles become mostly unused too
					owner.mustRepack(0)
				}
			}
		},
		"a commit for each tiny file": func(owner *user, _ *[]*user) {
			for i := range 60 {
				owner.commit(fmt.Sprint("d", i%6, "/", i), "x")
			}
		},
		"several zones and writers": func(owner *user, writers *[]*user) {
			owner.commit("a/file", "", "b/file", "")
			first, second, former := owner.invite("/a", true), owner.invite("/", true), owner.invite("/b", true)
			for _, u := range []*user{former, first, second, owner} {
				u.reopen().churn(map[bool]string{false: "a", true: "b"}[u == former || u == owner], 8)
			}
			expect.NoError(owner.t, owner.Revoke(former.at("/", false)))
			*writers = append(*writers, first, second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			owner := newOwner(t)
			members := []*user{owner}
			shape(owner, &members)
			before, bound := owner.reopen().describe(), int64(len(members))*(2*minSlack+allocationUnit)
			for _, content := range owner.tree("/") {
				bound += 2 * int64(len(content))
			}
			if spaceOf(owner.directory) <= bound {
				t.Fatal("there is nothing to free")
			}
			for _, u := range members {
				u.mustRepack(0)
			}
			if space := spaceOf(owner.directory); space > bound {
				t.Errorf("it takes %d bytes, and may take %d", space, bound)
			}
			for _, u := range members {
				if done := u.mustRepack(0); done.Rewritten > 0 {
					t.Errorf("a second refresh rewrites %d bytes", done.Rewritten)
				}
			}
			if owner.onAnotherMachine().reopen().describe() != before {
				t.Error("the files have changed")
			}
		})
	}
}

func TestRepackingTakesNothingFromThoseWhoHaveNotHeardOfIt(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	away, running, reader := newUser(t, t.TempDir()), owner.invite("/", true), owner.invite("/", false)
	expect.NoError(t, owner.Grant(away.at("/", true)))
	owner.churn("d", 6)
	owner.churn("e", 6)
	deliver(t, owner, away)
	want, open := owner.tree("/e"), reader.reopen().Share
	file := expect.Must(open.OpenFile(place("d/note3"), 0, fsproto.NewFile{}))
	away.move("e", "moved")
	away.patch("d/note1", 1, "away")
	away.commit()
	running.reopen().patch("d/note2", 0, "running")

	if owner.mustRepack(0); len(owner.objects("*.pack")) > 3 {
		t.Fatal("packs are left:", owner.objects("*"))
	}
	expect.NoError(t, expect.ErrorOf(open.Read(file.File, 0, make([]byte, file.Size))))
	running.commit()
	mirrorPacks(t, owner, away)
	deliver(t, away, owner)
	owner.mustRepack(0)
	tree := owner.reopen().tree("/")
	for name, content := range want {
		if moved := "/moved" + name[2:]; tree[moved] != content {
			t.Errorf("%s has changed", moved)
		}
	}
	if len(tree) != 1+2*len(want) || tree["/d/note1"] != filled(1, blockSize)+"away"+filled(1, blockSize-4) || tree["/d/note2"] != "running"+filled(2, 2*blockSize-7) {
		t.Error(slices.Sorted(maps.Keys(tree)))
	}
}

func TestALateCommitNeedsNoOldListingOfADirectoryThatItHasMovedOrChanged(t *testing.T) {
	for directory, change := range map[string]func(*user){
		"moved": func(u *user) { u.move("d", "moved") },
		"d": func(u *user) {
			expect.Must(u.SetAttr(place("d"), fsproto.SetPermissions, fsproto.Attr{Mode: 0o700}))
		},
	} {
		t.Run(directory, func(t *testing.T) {
			t.Parallel()
			owner, away := newOwner(t), newUser(t, t.TempDir())
			expect.NoError(t, owner.Grant(away.at("/", true)))
			many := []string{"d/file", "kept"} // and directories that come before d/e/f
			for i := range 300 {
				many = append(many, fmt.Sprint("d/", i, "/file"), "kept")
			}
			owner.commit(many...)
			owner.commit("d/e/file", "kept", "d/e/f/file", "kept", "scratch", filled(0, 40*blockSize))
			deliver(t, owner, away)
			change(away.reopen())
			away.commit()
			owner.commit("scratch", "", "d/e/f/new", "")
			owner.mustRepack(0)
			copyAreas(t, away, owner)
			owner.reopen()
			for _, name := range []string{"/file", "/e/file", "/e/f/file"} {
				if content, err := owner.get(directory + name); content != "kept" {
					t.Errorf("%s: %q, %v", name, content, err)
				}
			}
			owner.mustRepack(0)
		})
	}
}

func TestAnIntactBundleIsNotBlamedForWhatItNeverHad(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	owner.commit("kept", "kept", "gone", filled(0, 40*blockSize))
	gone := owner.node("/gone").Root
	expect.NoError(t, errors.Join(owner.Remove(place("gone")), owner.Sync()))
	owner.mustRepack(0)
	err := owner.reopen().packs.Get(nil, gone, blockSize, func([]byte) error { return nil })
	if expect.Error(t, err, ipc.ErrIntegrity); !strings.Contains(fmt.Sprint(err), owner.packs.Name(gone.Pack)) {
		t.Error(err)
	}
}

// watchedPacks tells of each read, and of each write once it is done.
type watchedPacks struct {
	packs.Objects
	touches func(name string)
}

func (w watchedPacks) ReadAt(name string, out []byte, offset int64) (int, error) {
	w.touches(name)
	return w.Objects.ReadAt(name, out, offset)
}

func (w watchedPacks) Write(name string, content []byte) error {
	defer w.touches(name)
	return w.Objects.Write(name, content)
}

func TestTheOwnerRemovesAFormerWritersBundlesUnread(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	former := owner.invite("/", true)
	former.churn("d", 4)
	former.mustRepack(0)
	expect.NoError(t, owner.Revoke(former.at("/", false)))
	owner.reopen().packs.Objects = watchedPacks{owner.storage, func(name string) {
		if strings.HasPrefix(name, "members/") {
			t.Error(name, "is read")
		}
	}}
	before := former.bundles()
	if expect.Must(owner.Collect(shareproto.Repacking{})); len(before) == 0 || len(former.bundles()) > 0 {
		t.Error(before, former.bundles())
	}
}

func TestAPackThatFallsDueDuringARefreshIsLeftForTheNext(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	owner.churn("d", 5)
	owner.mustRepack(time.Hour)
	c := &collector{Share: owner.reopen().Share, grace: time.Hour, began: time.Now().Add(-time.Minute), isWhole: map[*packs.Object]bool{}}
	c.noted, c.notePages, _ = c.readNotes()
	for name := range c.noted {
		c.noted[name] = time.Now().Add(-time.Hour).UnixNano()
	}
	if expect.NoError(t, errors.Join(c.loadUsage(), c.sweep())); c.Removed > 0 || c.Waiting == 0 {
		t.Errorf("%+v", c.Repacked)
	}
}

func TestBundlesOfManyGenerationsAreFreedAsTheyAreRewritten(t *testing.T) {
	t.Parallel()
	const generations, packsEach, size = 10, 6, 512 << 10
	owner := newOwner(t)
	for g := range generations { // each bundle has packs from the whole range of numbers
		for p := range packsEach {
			owner.commit(fmt.Sprint("kept", g, p), filled(p, size), fmt.Sprint("gone", g, p), filled(p, size+blockSize))
		}
		var bundle packs.Bundle
		plain := slices.DeleteFunc(expect.Must(owner.packs.List(owner.slot)), func(o *packs.Object) bool { return o.Generation > 0 })
		for _, o := range plain {
			whole := expect.Must(os.ReadFile(filepath.Join(owner.directory, o.Name)))
			expect.NoError(t, owner.packs.Copy(&bundle, &o.Parts[0], []records.Ref{{Length: uint32(len(whole)), Hash: sha256.Sum256(whole)}}))
			expect.NoError(t, owner.storage.Remove(o.Name))
		}
		expect.Must(owner.packs.PutBundle(&bundle, uint32(g+1)))
	}
	for i := range generations * packsEach {
		expect.NoError(t, owner.Remove(place(fmt.Sprint("gone", i/packsEach, i%packsEach))))
	}
	owner.commit()
	before, most := spaceOf(owner.directory), int64(0)
	owner.packs.Objects = watchedPacks{owner.storage, func(string) { most = max(most, spaceOf(owner.directory)) }}
	if done := expect.Must(owner.Collect(shareproto.Repacking{})); done.Stored > 33<<20 || most-before > 10<<20 {
		t.Errorf("it has needed room for %d bytes: %+v", most-before, done)
	}
	for i := range generations * packsEach {
		if expect.Must(owner.get(fmt.Sprint("kept", i/packsEach, i%packsEach))) != filled(i%packsEach, size) {
			t.Error("a file has changed")
		}
	}
}

func TestOldVersionsLastForTheGraceTimeAndLongerIfALateCommitNeedsThem(t *testing.T) {
	t.Parallel()
	owner, late := newOwner(t), newUser(t, t.TempDir())
	expect.NoError(t, owner.Grant(late.at("/", true)))
	owner.commit("kept", "kept", "file", filled(0, 20*blockSize), "gone", filled(1, 60*blockSize))
	deliver(t, owner, late)
	late.patch("file", 0, "late")
	late.commit()
	expect.NoError(t, errors.Join(owner.Remove(place("file")), owner.Remove(place("gone")), owner.Sync()))
	if done := owner.mustRepack(time.Hour); done.Rewritten == 0 || done.Removed > 0 || done.Waiting < 80*blockSize {
		t.Fatalf("%+v", done)
	}
	if done := owner.mustRepack(time.Hour); done.Rewritten+done.Removed > 0 {
		t.Fatalf("while it waits: %+v", done)
	}
	deliver(t, late, owner)
	if done := owner.mustRepack(time.Nanosecond); done.Rewritten < 19*blockSize || done.Waiting < 80*blockSize {
		t.Fatalf("the wait has not begun again: %+v", done)
	}
	if done := owner.mustRepack(time.Nanosecond); done.Waiting > 0 || done.Stored > 25*blockSize {
		t.Fatalf("after the wait: %+v", done)
	}
	if expect.Must(owner.reopen().get("file")) != "late"+filled(0, 20*blockSize-4) {
		t.Error("the file has changed")
	}
}

func TestARefreshThatStopsAtAnyStepLosesNothingAndTheNextFinishes(t *testing.T) {
	t.Parallel()
	first := newOwner(t)
	first.churn("d", 3)
	first.mustRepack(0)
	first.churn("d", 2) // which leaves little of that bundle
	first.churn("e", 2)
	want := first.reopen().describe()
	for step, isReached := 0, true; isReached; step += rig.Effort(3, 1) {
		owner := newUser(t, t.TempDir())
		owner.key = first.key
		expect.NoError(t, os.CopyFS(owner.directory, os.DirFS(first.directory)))
		owner.reopen().storage.failAt(step, 1000)
		done, err := owner.repack(0)
		if isReached, owner.storage.fails = owner.storage.fault() != nil, nil; !isReached && (err != nil || done.Rewritten == 0) {
			t.Fatalf("%+v, %v", done, err)
		}
		if owner.reopen().describe() != want {
			t.Fatalf("step %d changes the files", step)
		}
		if done := owner.mustRepack(0); done.Stored > 2*30*blockSize || owner.reopen().describe() != want {
			t.Fatalf("after step %d: %+v", step, done)
		}
	}
}

func flipLastByte(t *testing.T, name string) {
	content := expect.Must(os.ReadFile(name))
	content[len(content)-1]++
	expect.NoError(t, os.WriteFile(name, content, 0o600))
}

func TestAPackOutlastsABundleThatIsDamagedOrHasNotArrived(t *testing.T) {
	for name, spoil := range map[string]func(*testing.T, string){
		"altered":  flipLastByte,
		"cut":      func(t *testing.T, name string) { expect.NoError(t, os.Truncate(name, 500)) },
		"no table": func(t *testing.T, name string) { expect.NoError(t, os.Truncate(name, 20)) },
		"missing":  func(t *testing.T, name string) { expect.NoError(t, os.Remove(name)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			owner := newOwner(t)
			owner.churn("d", 5)
			want := owner.describe()
			owner.mustRepack(time.Hour)
			spoil(t, owner.bundles()[0])
			owner.mustRepack(time.Nanosecond)
			if done := owner.mustRepack(time.Nanosecond); done.Stored > 2*20*blockSize || owner.reopen().describe() != want {
				t.Errorf("%+v", done)
			}
		})
	}
}

func TestADamagedPackIsNamedAndKeptWhileTheOthersAreRewritten(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	owner.churn("d", 6)
	want, blobs := owner.describe(), owner.blobs(owner.node("/d/note2"))
	block := blobs[len(blobs)-1]
	good := owner.blob(block)
	owner.overwrite(block, []byte("damage"))
	for _, rewrites := range []bool{true, false} {
		done := expect.Must(owner.repack(0))
		if expect.Error(t, done.Failure, ipc.ErrIntegrity); done.Rewritten > 0 != rewrites || !strings.Contains(done.Failure.Error(), owner.packs.Name(block.Pack)) {
			t.Errorf("%+v", done)
		}
	}
	owner.overwrite(block, good)
	if owner.mustRepack(0); owner.reopen().describe() != want {
		t.Error("the files have changed")
	}

	// A sync client brings back a part of a pack that was removed.
	pack := filepath.Join(owner.directory, owner.packs.Name(block.Pack))
	expect.NoError(t, os.WriteFile(pack, []byte("part"), 0o600))
	if owner.reopen().describe() != want {
		t.Error("the bundle is not read")
	}
	owner.mustRepack(0)
	expect.Error(t, expect.ErrorOf(os.Stat(pack)), syscall.ENOENT)
}

func TestNoGraceTimeIsShortEnoughToTakePacksFromACommandOnTheSameMachine(t *testing.T) {
	t.Parallel()
	owner := newOwner(t)
	expect.NoError(t, errors.Join(owner.put("file", "not committed"), owner.storePages(), owner.packs.Flush()))
	owner.mustRepack(0)
	owner.commit()
	if expect.Must(owner.reopen().get("file")) != "not committed" {
		t.Error("the file has changed")
	}
}

func TestTheNotesOfUnusedObjectsHaveNoSmallLimit(t *testing.T) {
	t.Parallel()
	owner, noted := newOwner(t), unusedSince{}
	for i := range 2*notesPerPage + 1 {
		noted[fmt.Sprintf("members/%032d/%080d", 0, i)] = time.Now().UnixNano()
	}
	pages := expect.Must(owner.writeNotes(noted, 0))
	if read, count, err := owner.readNotes(); err != nil || count != pages || !maps.Equal(read, noted) {
		t.Errorf("%d notes on %d pages: %v", len(read), count, err)
	}
	if owner.mustRepack(time.Hour); len(owner.objects("unused*")) > 0 {
		t.Error("notes are left of objects that are gone")
	}
}
