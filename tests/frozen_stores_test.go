package tests

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
)

// withoutBase leaves out the files that are still as in a sample of format 1.
func withoutBase(store snapshot, sample string) snapshot {
	base := takeSnapshot(format1.path(sample + "/store"))
	maps.DeleteFunc(store, func(name string, content []byte) bool {
		old, isOld := base[name]
		return isOld && bytes.Equal(content, old)
	})
	return store
}

// freezeUpgrading leaves the first checkpoint of format 2, which the base's transactions follow.
func (s specimen) freezeUpgrading(t *testing.T) {
	f := format1.thawVolume(t)
	volume := f.open()
	check(t, errors.Join(writeAt(volume.Root, "comp", 0, 1, []byte("overwritten")), volume.Root.SyncAnchored()))
	s.write(t, "upgrading/listing", listBelow(volume.Root, ".", false))
	kill(t, volume, "fs")
	_ = volume.Close()
	s.keep(t, "upgrading", disk{withoutBase(takeSnapshot(f.Store), "volume"), takeSnapshot(f.State)})
}

func TestAFrozenUpgradeWithoutACheckpointOfItsOwnOpensWhole(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := format1.thawVolume(t)
		deliver(t, takeSnapshot(s.path("upgrading/store")), f.Store)
		takeSnapshot(s.path("upgrading/state")).restore(t, f.State)
		s.wantListing(f, "upgrading/listing")
		f.tfs(0, "compact", "STORE")
		s.wantListing(f, "upgrading/listing")
	})
}

func objectsOf(service *fakes3.Service) snapshot {
	objects := snapshot{}
	for name := range service.Sizes() {
		objects[strings.TrimPrefix(name, "volume/")] = service.Get(name)
	}
	return objects
}

// freezeUpgradingBucket leaves a mark that still holds the history of format 1.
func (s specimen) freezeUpgradingBucket(t *testing.T) {
	f, service := format1.thawBucket(t)
	f.tfs(0, "put", "STORE", "key", "new")
	if !slices.ContainsFunc(slices.Collect(maps.Keys(service.Sizes())), func(name string) bool { return strings.Contains(name, "/data/") }) {
		t.Fatal("the base is gone")
	}
	s.keep(t, "upgrading-bucket", disk{withoutBase(objectsOf(service), "bucket"), takeSnapshot(f.State)})
}

func TestAFrozenUpgradeOfABucketOpensWholeAndCanBeFinished(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f, service := format1.thawBucket(t)
		for name, content := range takeSnapshot(s.path("upgrading-bucket/store")) {
			service.Put("volume/"+name, content)
		}
		takeSnapshot(s.path("upgrading-bucket/state")).restore(t, f.State)
		want := takeSnapshot(format1.path("bucket/files"))
		want["new"] = f.Credential.Text
		f.tfs(0, "compact", "STORE")
		if f.tfs(0, "get", "STORE", "/", "out"); !takeSnapshot(f.path("out")).equal(want) {
			t.Error("the files have changed")
		}
	})
}

// freezeMerging leaves two lines, and the drafts of a merge that was killed.
func (s specimen) freezeMerging(t *testing.T) {
	f, _ := twoLines(t)
	s.write(t, "merging/listing", f.listing())
	f.LeavesLines = true
	volume := f.open()
	var begun fsproto.Draft
	check(t, volume.Root.Capability().Call(fsproto.OpBeginMerge, &sealedproto.State{}, &begun))
	draft := client.New(must(ipc.Adopt(begun.Cap)), nil)
	check(t, errors.Join(draft.WriteFile("only in the draft", []byte("text"), 0o644),
		draft.SetAttr("only in the draft", fsproto.SetCreated, fsproto.Attr{Created: fsproto.Time{Seconds: 9}}), draft.Sync(),
		draft.Capability().Call(fsproto.OpCheckpoint, nil, nil)))
	kill(t, volume, "fs")
	_ = volume.Close()
	s.keepVolume("merging", f)
}

func TestAFrozenDraftOfAMergeIsPassedOver(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "merging")
		s.wantListing(f, "merging/listing")
		f.tfs(0, "merge", "STORE")
		f.wantListing("first second")
	})
}

// freezeAdopted fills the fields of a checkpoint's table that only mishaps set: a line was given up, a machine was
// forgotten, a writer was killed, and a segment is missing. A journal follows. The other line's anchor is in "other-state".
func (s specimen) freezeAdopted(t *testing.T) {
	f, other := twoLines(t)
	f.tfs(0, "adopt", "STORE", "--line="+f.lines()[0])
	f.tfs(0, "forget", "STORE", other.machineID())
	before := takeSnapshot(f.Store)
	f.write(map[string][]byte{"twice": nil})
	for _, segment := range segmentsOf(f.Store) {
		if before[filepath.Base(segment)] == nil {
			check(t, os.Remove(segment))
			break
		}
	}
	crashAfter := func(name string) {
		volume := f.open()
		check(t, errors.Join(volume.Root.WriteFile(name, model.Text.Bytes(1, 5000), 0o644), volume.Root.SyncAnchored()))
		kill(t, volume, "fs")
		_ = volume.Close()
	}
	crashAfter("was in the journal")
	f.tfs(0, "mkdir", "STORE", "in the checkpoint")
	crashAfter("in the journal")
	s.write(t, "adopted/listing", f.listing())
	s.keepVolume("adopted", f)
	onlyAnchors(takeSnapshot(other.State)).restore(t, s.path("adopted/other-state"))
}

func TestAFrozenLineThatWasGivenUpStaysSo(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "adopted")
		other := f.secondMachine()
		takeSnapshot(s.path("adopted/other-state")).restore(t, other.State)
		other.refuses(5, "has forked")
		f.tfs(0, "compact", "STORE")
		s.wantListing(f, "adopted/listing")
		if status := f.machinesStatus(); len(status.Machines) != 1 {
			t.Errorf("the forgotten machine is back: %+v", status)
		}
	})
}

// freezeFull removes a file on a disk that is nearly full, so that the last checkpoint only rearranges the one before.
func (s specimen) freezeFull(t *testing.T) {
	f := newFixture(t)
	f.write(map[string][]byte{"kept": model.Text.Bytes(1, 9000), "removed": model.Text.Bytes(2, 200_000)})
	run(t, 0, inOwnNamespaces(f.command("rm", "STORE", "removed"), `set -e
		mv store before; mkdir store; mount -t tmpfs -o size=8m none store; cp before/*keys before/*.seg store
		head -c 6500k /dev/zero >store/others; "$0" "$@"; mkdir after; cp store/*keys store/*.seg after`))
	takeSnapshot(f.path("after")).restore(t, f.Store)
	s.write(t, "full/listing", f.listing())
	s.keepVolume("full", f)
}

func TestAFrozenCheckpointThatOnlyRearrangesAnotherOpensWhole(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "full")
		s.wantListing(f, "full/listing")
		f.tfs(0, "mkdir", "STORE", "new")
		f.wantListing("kept new")
	})
}

// freezeTwoTPMs leaves key slots of version 3 that are sealed to this machine's TPM and to another's.
func (s specimen) freezeTwoTPMs(t *testing.T) {
	first, second := twoMachinesOnTPMs(t)
	second.tfs(0, "key", "add", "STORE", "--new-passfile="+first.path("passphrase"))
	exchange(first.fixture, second)
	s.keepWithTPM(t, "two-tpms", first)
}

func TestFrozenKeySlotsForTwoTPMsAreSealedAnew(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawWithTPM(t, "two-tpms")
		f.tfs(0, "key", "reseal", "STORE")
		if note, _ := f.tfs(0, "cat", f.Store, "note"); note != "a note" { // by the passphrase that the other machine has added
			t.Errorf("the note says %q", note)
		}
	})
}

// freezeUnused leaves a share with a pack that waits for its removal.
func (s specimen) freezeUnused(t *testing.T) {
	owner := personWith(t, filepath.Join(t.TempDir(), "share"), frozenIdentity("owner"))
	owner.share(0, "init", "--max-age=2000000h", "--skew=2000000h")
	owner.put(0, "file", "replaced")
	owner.put(0, "file", "kept")
	owner.share(0, "refresh")
	s.keep(t, "unused", owner.copyDisk())
}

func TestAFrozenShareRemembersSinceWhenAPackIsUnused(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		owner := personWith(t, filepath.Join(t.TempDir(), "share"), frozenIdentity("owner"))
		owner.putBack(disk{takeSnapshot(s.path("unused/store")), takeSnapshot(s.path("unused/state"))})
		owner.share(0, "refresh", "--grace=2000000h")
		if !bytes.Equal(takeSnapshot(owner.Store)["owner/unused"], s.read("unused/store/owner/unused")) {
			t.Error("the wait has begun again")
		}
		owner.wantShown("kept", "cat", "file")
	})
}
