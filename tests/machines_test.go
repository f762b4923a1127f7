package tests

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/tests/model"
)

// secondMachine has the same store and key, and a state directory of its own.
func (f *fixture) secondMachine() *fixture {
	other := *f
	other.dir, other.isKeyed = f.t.TempDir(), true
	other.State = other.path("state/trustedfs")
	check(f.t, errors.Join(os.MkdirAll(other.State, 0o700), os.WriteFile(other.path("key"), f.Credential.Text, 0o600)))
	return &other
}

// withCopyOfStore stands for a machine's own synced folder.
func (f *fixture) withCopyOfStore() *fixture {
	copied := f.path("store")
	takeSnapshot(f.Store).restore(f.t, copied)
	f.Store = copied
	return f
}

// deliver adds what one store has to another, and removes nothing.
func deliver(t testing.TB, files snapshot, store string) {
	for name, content := range files {
		check(t, os.WriteFile(filepath.Join(store, name), content, 0o600))
	}
}

var lineName = regexp.MustCompile(`[0-9a-f]{32}:\d+`)

// lines returns the machine's own, and then one other.
func (f *fixture) lines() []string {
	stdout, _ := f.tfs(0, "status", "STORE")
	lines := lineName.FindAllString(stdout, 2)
	if len(lines) != 2 {
		f.t.Fatal(stdout)
	}
	return lines
}

// wantTwoLines takes machines that have written the files "first" and "second" apart.
func wantTwoLines(first *fixture) {
	t := first.t
	lines := first.lines()
	for i, name := range []string{"first", "second"} {
		first.tfs(0, "check", "STORE", "--accept-stale", "--line="+lines[i])
		if content, _ := first.tfs(0, "cat", "STORE", name, "--accept-stale", "--line="+lines[i]); content != name {
			t.Errorf("line %d has %q", i, content)
		}
	}
	first.tfs(2, "ls", "STORE", "--line="+lines[1])
	first.tfs(5, "adopt", "STORE", "--line="+strings.Repeat("0", 32)+":9")
	first.tfs(0, "adopt", "STORE", "--line="+lines[1])
	first.tfs(0, "stat", "STORE", "second")
	first.tfs(1, "stat", "STORE", "first")
	first.tfs(0, "compact", "STORE")
	first.tfs(0, "check", "STORE")
}

// writeAtOnceAndMerge needs a store without locks.
func writeAtOnceAndMerge(first *fixture) {
	second := first.secondMachine()
	second.tfs(0, "adopt", "STORE")
	volumes := []*system.Volume{first.open(), second.open()}
	for i, name := range []string{"first", "second"} {
		check(first.t, errors.Join(volumes[i].Root.WriteFile(name, []byte(name), 0o644), volumes[i].Root.Sync()))
	}
	check(first.t, errors.Join(volumes[0].Close(), volumes[1].Close()))
	first.tfs(0, "merge", "STORE")
	if content, _ := second.tfs(0, "cat", "STORE", "first", "second"); content != "firstsecond" {
		first.t.Error(content)
	}
	second.tfs(0, "compact", "STORE")
	first.tfs(0, "check", "STORE")
}

func TestMachinesThatWriteApartInSyncedFoldersLeaveTwoWholeLines(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"first": []byte("first")})
	second.write(map[string][]byte{"second": []byte("second")})
	givenUp := takeSnapshot(first.Store)
	deliver(t, takeSnapshot(second.Store), first.Store)
	deliver(t, givenUp, second.Store)
	wantTwoLines(first)
	third := first.secondMachine().withCopyOfStore()
	deliver(t, givenUp, third.Store)
	third.tfs(0, "adopt", "STORE")
	third.tfs(1, "stat", "STORE", "first")

	first.tfs(0, "compact", "STORE", "--grace=0")
	deliver(t, givenUp, first.Store)
	first.tfs(0, "compact", "STORE", "--grace=0")
	if back := slices.DeleteFunc(segmentsOf(first.Store), func(name string) bool { return givenUp[filepath.Base(name)] == nil }); len(back) > 0 {
		t.Errorf("%q have come back to stay", back)
	}
}

func (f *fixture) isArriving() bool {
	var status struct{ Store struct{ Arriving bool } }
	stdout, _ := f.tfs(0, "status", "STORE", "--json")
	check(f.t, json.Unmarshal([]byte(stdout), &status))
	return status.Store.Arriving
}

func TestAHalfDeliveredStateIsCalledArrivingAndIsWholeOnceTheRestIsThere(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	older := writeVersion(f, 1)
	other := f.secondMachine().withCopyOfStore()
	other.tfs(0, "adopt", "STORE")
	deliver(t, takeSnapshot(other.Store), f.Store)
	f.tfs(0, "mkdir", "STORE", "known")
	deliver(t, takeSnapshot(f.Store), other.Store)
	before := f.copyDisk()
	newer := writeVersion(other, 2)
	coming := takeSnapshot(other.Store)
	maps.DeleteFunc(coming, func(name string, _ []byte) bool { return before.store[name] != nil })
	if len(coming) < 2 {
		t.Fatal(slices.Collect(maps.Keys(coming)))
	}
	for late, content := range coming {
		f.putBack(before)
		half := maps.Clone(coming)
		half[late] = content[:len(content)/2]
		if deliver(t, half, f.Store); !f.isArriving() {
			t.Errorf("without the end of %s, nothing is arriving", late)
		}
		if listed, _ := f.tfs(0, "ls", "STORE"); strings.Contains(listed, "version2") { // its transaction is there, and not its checkpoint
			check(t, readBack(t, f.Options, newer))
		} else {
			check(t, readBack(t, f.Options, older))
		}
		_, stderr := f.tfs(0, "check", "STORE")
		wantText(t, stderr, "still arriving")
		_, stderr = f.secondMachine().tfs(5, "adopt", "STORE")
		wantText(t, stderr, "still arriving", "--line")
		_, stderr = f.secondMachine().withCopyOfStore().tfs(0, "adopt", "STORE", "--line="+lineName.FindString(stderr))
		wantText(t, stderr, "still arriving are given up")
		deliver(t, coming, f.Store)
		check(t, readBack(t, f.Options, newer))
	}
}

func TestSpaceIsKeptForAnotherMachineUntilItHasWrittenAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"large": model.Content(1, 2<<20)})
	other := f.secondMachine()
	other.tfs(0, "adopt", "STORE")
	f.tfs(0, "rm", "STORE", "large")
	_, stderr := f.tfs(0, "compact", "STORE")
	if wantText(t, stderr, "other machines"); storedBytes(f.Store) < 2<<20 {
		t.Error("what the other machine may need is gone")
	}
	for turn, machine := range []*fixture{other, f} {
		machine.tfs(0, "mkdir", "STORE", fmt.Sprint(turn))
	}
	if stored := storedBytes(f.Store); stored > 512<<10 {
		t.Errorf("%d bytes are left", stored)
	}
}

func TestAnAdoptionNamesWhatItGivesUpAndAPlainOneRevivesNothing(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"first": nil})
	second.write(map[string][]byte{"second": nil})
	deliver(t, takeSnapshot(second.Store), first.Store)
	_, stderr := first.tfs(0, "adopt", "STORE", "--line="+first.lines()[0])
	first.tfs(0, "stat", "STORE", "second", "--accept-stale", "--line="+lineName.FindString(stderr))
	deliver(t, takeSnapshot(first.Store), second.Store)
	second.tfs(5, "ls", "STORE")
	second.tfs(0, "adopt", "STORE")
	deliver(t, takeSnapshot(second.Store), first.Store)
	for _, machine := range []*fixture{first, second} {
		if listed, _ := machine.tfs(0, "ls", "STORE"); listed != "first\n" {
			t.Error(listed)
		}
	}
}

func TestAPlainAdoptionDoesNotChooseALineThatHasGrownSinceItWasGivenUp(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"first": nil})
	second.write(map[string][]byte{"second": nil})
	deliver(t, takeSnapshot(second.Store), first.Store)
	first.tfs(0, "adopt", "STORE", "--line="+first.lines()[0])
	second.write(map[string][]byte{"later": nil})
	deliver(t, takeSnapshot(first.Store), second.Store)
	before := takeSnapshot(second.Store)
	_, stderr := second.tfs(5, "adopt", "STORE")
	if wantText(t, stderr, "has given up"); !takeSnapshot(second.Store).equal(before) {
		t.Error("the store has changed")
	}
	lines := lineName.FindAllString(stderr, -1)
	for i, want := range []string{"first\n", "later\nsecond\n"} {
		listed, _ := second.tfs(0, "ls", "STORE", "--accept-stale", "--line="+lines[i])
		wantSame(t, listed, want)
	}
	second.tfs(0, "adopt", "STORE", "--line="+lines[0])
	listed, _ := second.tfs(0, "ls", "STORE")
	wantSame(t, listed, "first\n")
}

func TestNoMachineAdoptsAStoreOfWhichOnlyTheNewestFilesHaveArrived(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"old": model.Content(1, 9000)})
	late := takeSnapshot(f.Store)
	f.tfs(0, "mkdir", "STORE", "new")
	other := f.secondMachine().withCopyOfStore()
	for name := range late {
		if strings.HasSuffix(name, ".seg") {
			_ = os.Remove(filepath.Join(other.Store, name)) // cleaning may have been first
		}
	}
	before := takeSnapshot(other.Store)
	_, stderr := other.tfs(5, "adopt", "STORE")
	if wantText(t, stderr, "still arriving"); !takeSnapshot(other.Store).equal(before) {
		t.Error("the store has changed")
	}
	other.tfs(0, "adopt", "STORE", "--line="+lineName.FindString(stderr))
	other.tfs(4, "check", "STORE")
	deliver(t, late, other.Store)
	other.tfs(0, "check", "STORE")
}

// twoLines returns machines that have written the files "first" and "second" apart, and have each other's files.
func twoLines(t *testing.T) (first, second *fixture) {
	first, second = twoMachines(t)
	first.write(map[string][]byte{"first": nil})
	second.write(map[string][]byte{"second": nil})
	exchange(first, second)
	return first, second
}

func twoMachines(t *testing.T) (first, second *fixture) {
	first = newFixture(t)
	second = first.secondMachine().withCopyOfStore()
	second.tfs(0, "adopt", "STORE")
	deliver(t, takeSnapshot(second.Store), first.Store)
	return first, second
}

func exchange(a, b *fixture) {
	deliver(a.t, takeSnapshot(a.Store), b.Store)
	deliver(a.t, takeSnapshot(b.Store), a.Store)
}

func TestAdoptingALineByAnOlderNameGivesUpNoneOfItsChanges(t *testing.T) {
	t.Parallel()
	first, second := twoLines(t)
	lines := first.lines()
	_, stderr := first.tfs(0, "adopt", "STORE", "--line="+lines[0])
	wantText(t, stderr, "given up", lines[1])
	first.write(map[string][]byte{"later": nil})
	exchange(first, second)
	_, stderr = second.tfs(5, "ls", "STORE")
	wantText(t, stderr, "has given up this machine's line")
	before := takeSnapshot(second.Store)
	for _, machine := range []*fixture{first, second} {
		_, stderr = machine.tfs(5, "adopt", "STORE", "--line="+lines[0])
		if wantText(t, stderr, "has gone on"); !takeSnapshot(machine.Store).equal(before) {
			t.Error("the store has changed")
		}
	}
	second.tfs(0, "adopt", "STORE", "--line="+lineName.FindString(stderr))
	listed, _ := second.tfs(0, "ls", "STORE")
	wantSame(t, listed, "first\nlater\n")
	second.tfs(2, "backup", "restore", "STORE", format1.serveBackups(second).url, "--line="+lines[0])
}

func TestAPlainAdoptionGivesUpNoWholeLineForOneThatLacksFiles(t *testing.T) {
	t.Parallel()
	first := newFixture(t)
	first.write(map[string][]byte{"file": model.Content(1, 1<<20)})
	second := first.secondMachine().withCopyOfStore()
	common := takeSnapshot(first.Store)
	second.tfs(0, "adopt", "STORE")
	second.write(map[string][]byte{"note": []byte("note")})
	first.write(map[string][]byte{"file": []byte("newer")})
	first.tfs(0, "compact", "STORE") // which removes segments at once, since it knows of no other machine
	for name := range common {
		if takeSnapshot(first.Store)[name] == nil {
			check(t, os.Remove(filepath.Join(second.Store, name)))
		}
	}
	exchange(first, second)
	_, stderr := first.tfs(0, "ls", "STORE")
	wantText(t, stderr, "lacks files, which this machine has removed")
	_, stderr = second.tfs(0, "ls", "STORE")
	wantText(t, stderr, "this machine's line lacks files")
	_, stderr = second.tfs(5, "adopt", "STORE")
	lines := lineName.FindAllString(stderr, -1)
	note, _ := second.tfs(0, "cat", "STORE", "note", "--accept-stale", "--line="+lines[1])
	second.tfs(0, "adopt", "STORE", "--line="+lines[0])
	file, _ := second.tfs(0, "cat", "STORE", "file")
	wantSame(t, note+file, "notenewer")
}

func TestAMountWritesNothingMoreAfterTfsSync(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	check(t, os.WriteFile(m.in("file"), []byte("content"), 0o600))
	m.tfs(0, "sync", "STORE")
	before := takeSnapshot(m.Store)
	m.tfs(0, "sync", "STORE")
	if m.unmount(); !takeSnapshot(m.Store).equal(before) {
		t.Error("the store has changed, so another machine that took its turn meanwhile would have forked it")
	}
}
