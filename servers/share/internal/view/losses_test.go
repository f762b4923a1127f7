package view

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// packsOf returns the content of each pack in a user's area.
func packsOf(u *user) map[string]string {
	found := map[string]string{}
	for _, name := range expect.Must(filepath.Glob(filepath.Join(u.area(), "*.pack"))) {
		found[name] = string(expect.Must(os.ReadFile(name)))
	}
	return found
}

func TestAShareGoesOnAndLosesNothingWhereverItsStorageBeginsToFail(t *testing.T) {
	for step := 0; ; step++ {
		owner := newOwner(t)
		owner.commit("d/open", "open", "e/theirs", "1")
		writer := owner.invite("/", true)
		open := writer.hold("d/open")
		writer.tree("/")
		owner.move("d", "e/d")
		owner.commit("e/theirs", "2")
		expect.NoError(t, errors.Join(writer.put("kept", "kept"), writer.put("removed", "x"), writer.put("renamed", "first")))
		expect.Must(writer.Write(open, volume.AtEnd, []byte("+")))

		writer.storage.failAt(step, math.MaxInt)
		if writer.Sync() == nil {
			if step < 10 {
				t.Errorf("a commit has only %d steps", step)
			}
			return
		}
		if err := writer.Sync(); err == nil { // then it must be there
			writer.storage.fails = nil
			writer.wantFiles("/e/d/open:open+ /e/theirs:2 /kept:kept /removed:x /renamed:first")
		}
		writer.storage.fails = nil
		stored := packsOf(writer)
		expect.NoError(t, errors.Join(writer.Remove(place("removed")), writer.put("renamed", "second")))
		writer.move("renamed", "new name")
		expect.Must(writer.Write(open, volume.AtEnd, []byte("+")))
		expect.NoError(t, writer.Close())
		writer.wantFiles("/e/d/open:open++ /e/theirs:2 /kept:kept /new name:second")
		for name, content := range packsOf(writer) {
			if before, isOld := stored[name]; isOld && before != content {
				t.Errorf("after a failure at step %d, a pack has changed", step)
			}
		}
	}
}

func TestAMergeThatFailsHalfwayIsFinishedAfterAnotherWritersCommit(t *testing.T) {
	for step := 0; ; step++ {
		owner := newOwner(t)
		owner.commit("a/f", "old", "b/f", "old")
		writer, merger := owner.invite("/", true), newUser(t, t.TempDir())
		expect.NoError(t, owner.Grant(merger.at("/", true)))
		deliver(t, owner, merger)
		merger.tree("/")
		writer.commit("a/f", "new", "b/f", "new")
		copyAreas(t, writer, merger)
		if merger.storage.failAt(step, 1); merger.refresh() == nil {
			return
		}
		merger.storage.fails = nil
		expect.NoError(t, os.Remove(filepath.Join(writer.area(), "head"))) // so that the owner's commit has not seen it
		owner.commit("c", "owner's")
		expect.NoError(t, merger.put("d", "merger's"))
		deliver(t, owner, merger)
		merger.commit()
		merger.wantFiles("/a/f:new /b/f:new /c:owner's /d:merger's")
	}
}

func TestAWriteToAVersionThatIsGoneFailsAndKeepsNoOtherChangeFromBeingSaved(t *testing.T) {
	owner := newOwner(t)
	owner.commit("f", strings.Repeat("x", 2*blockSize))
	writer := owner.invite("/", true)
	open, pack := writer.hold("f"), owner.packs.Name(owner.node("/f").Root.Pack)
	expect.NoError(t, errors.Join(owner.Remove(place("f")), owner.Sync(), writer.refresh()))
	writer.packs.Objects = hidden{writer.storage, pack}
	expect.Error(t, expect.ErrorOf(writer.Write(open, volume.AtEnd, make([]byte, blockSize))), ipc.ErrIntegrity)
	writer.commit("other", "other")
	writer.wantFiles("/other:other")
}

// hidden is a storage that has lost one pack.
type hidden struct {
	*faultyStorage
	name string
}

func (h hidden) ReadAt(name string, out []byte, offset int64) (int, error) {
	if name == h.name {
		return 0, syscall.ENOENT
	}
	return h.faultyStorage.ReadAt(name, out, offset)
}

// The owner's changes that end a writer's right at /d.
var endings = map[string]func(owner, writer *user) error{
	"revoked":       func(owner, writer *user) error { return owner.Revoke(writer.at("/d", false)) },
	"made a reader": func(owner, writer *user) error { return owner.Grant(writer.at("/d", false)) },
}

func TestACommitThatARevocationOvertakesIsNotReportedAsSaved(t *testing.T) {
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			owner.commit("d/f", "old")
			writer := owner.invite("/d", true)
			expect.NoError(t, writer.put("d/f", "new"))
			writer.duringCommit(func() { expect.NoError(t, end(owner, writer)) })
			expect.Error(t, writer.Sync(), ipc.ErrDenied)
			expect.Error(t, writer.Close(), ipc.ErrDenied)
			owner.wantFiles("/d/f:old")
		})
	}
}

// duringCommit runs change once, when a user's next commit has stored a pack and not yet its head.
func (u *user) duringCommit(change func()) {
	before := len(packsOf(u))
	u.storage.fails = func() bool {
		if len(packsOf(u)) > before {
			u.storage.fails = nil
			change()
		}
		return false
	}
}

func TestNoSyncSucceedsUntilTheCheckForARevocationHas(t *testing.T) {
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			for step := 2; ; step++ { // the first two write the head
				owner := newOwner(t)
				owner.commit("d/f", "old")
				writer := owner.invite("/d", true)
				expect.NoError(t, writer.put("d/f", "new"))
				writer.duringCommit(func() {
					expect.NoError(t, end(owner, writer))
					writer.storage.failAt(step, math.MaxInt)
				})
				if _ = writer.synchronize(); writer.lost != nil { // as the poll
					if step < 5 {
						t.Errorf("the check has ended at step %d", step)
					}
					return
				}
				expect.Error(t, writer.Sync(), syscall.EIO)
				writer.wantHealth(fsproto.Waiting, true)
				writer.storage.fails = nil
				expect.Error(t, writer.Close(), ipc.ErrDenied)
			}
		})
	}
}

func TestACommitThatIsMadeAgainOrByARefreshIsCheckedToo(t *testing.T) {
	for name, commit := range map[string]func(owner, writer *user, revoke func()){
		"a refresh": func(_, writer *user, revoke func()) {
			writer.duringCommit(revoke)
			expect.NoError(writer.t, writer.Refresh(shareproto.Terms{Skew: -1}))
		},
		"made again": func(owner, writer *user, revoke func()) {
			writer.duringCommit(func() {
				reader := newUser(owner.t, owner.directory)
				for range maxEarlierKeys + 1 {
					expect.NoError(owner.t, errors.Join(owner.Grant(reader.at("/", false)), owner.Revoke(reader.at("/", false))))
				}
				writer.duringCommit(revoke)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			writer := owner.invite("/", true)
			expect.NoError(t, writer.put("f", "lost"))
			commit(owner, writer, func() { expect.NoError(t, owner.Revoke(writer.at("/", false))) })
			expect.Error(t, writer.Sync(), ipc.ErrDenied)
			owner.wantFiles("")
		})
	}
}

func TestASyncFailsWhileANewPolicyIsArrivingAndThenSaysWhetherTheCommitWasInTime(t *testing.T) {
	for _, isInTime := range []bool{false, true} {
		owner, writer := newOwner(t), newUser(t, t.TempDir())
		expect.NoError(t, owner.Grant(writer.at("/", true)))
		deliver(t, owner, writer)
		writer.commit("f", "new")
		want := error(ipc.ErrDenied)
		if isInTime {
			deliver(t, writer, owner)
			want = nil
		}
		expect.NoError(t, owner.Revoke(writer.at("/", false)))
		copyAreas(t, owner, writer)
		writer.packs.Objects = hidden{writer.storage, owner.packs.Name(owner.owner().Policy.Pack)}
		expect.Error(t, writer.synchronize(), ipc.ErrIntegrity)
		expect.Error(t, writer.Sync(), ipc.ErrIntegrity)
		writer.packs.Objects = writer.storage
		expect.Error(t, writer.Sync(), want)
	}
}

func TestAWriterLearnsWhetherTheOwnerHadTheirCommitBeforeRevokingThem(t *testing.T) {
	for name, end := range endings {
		for _, isInTime := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", in time: ", isInTime), func(t *testing.T) {
				owner, writer := newOwner(t), newUser(t, t.TempDir())
				owner.commit("d/f", "old")
				expect.NoError(t, owner.Grant(writer.at("/d", true)))
				deliver(t, owner, writer)
				writer.commit("d/f", "new")
				want, wantFiles := error(ipc.ErrDenied), "/d/f:old"
				if isInTime {
					deliver(t, writer, owner)
					want, wantFiles = nil, "/d/f:new"
				}
				expect.NoError(t, end(owner, writer))
				copyAreas(t, owner, writer)
				_ = writer.refresh() // as the next poll, whose failure only the log shows
				expect.Error(t, writer.Sync(), want)
				owner.wantFiles(wantFiles)
			})
		}
	}
}

func TestACommitThatHasMissedTooManyRevocationsIsMadeAgain(t *testing.T) {
	owner, writer := newOwner(t), newUser(t, t.TempDir())
	expect.NoError(t, owner.Grant(writer.at("/", true)))
	deliver(t, owner, writer)
	writer.commit("f", "late")
	reader := newUser(t, owner.directory)
	for range maxEarlierKeys + 1 {
		expect.NoError(t, errors.Join(owner.Grant(reader.at("/", false)), owner.Revoke(reader.at("/", false))))
	}
	deliver(t, owner, writer)
	expect.NoError(t, writer.Sync())
	deliver(t, writer, owner)
	owner.wantFiles("/f:late")
}

func TestAWriteAfterAnotherWriterWasDiscardedIsKept(t *testing.T) {
	owner := newOwner(t)
	owner.commit("d/f", "old")
	spoiler, writer := owner.invite("/", true), owner.invite("/", true)
	spoiler.commit("planted", "planted")
	expect.NoError(t, writer.refresh())
	open := writer.hold("d/f")
	owner.discard(spoiler)
	expect.NoError(t, writer.refresh())
	expect.Must(writer.Write(open, volume.AtEnd, []byte("er")))
	writer.commit()
	writer.wantFiles("/d/f:older")
}
