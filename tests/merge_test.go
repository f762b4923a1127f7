package tests

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func (f *fixture) machineID() string {
	return strings.TrimSpace(string(must(os.ReadFile(filepath.Join(f.State, "machine")))))
}

type machinesStatus struct {
	Machines []struct {
		ID   string
		This bool
	}
	Arriving bool
	Unmerged []struct{ Machine string }
}

func (f *fixture) machinesStatus() (status machinesStatus) {
	stdout, _ := f.tfs(0, "status", "STORE", "--json")
	check(f.t, json.Unmarshal([]byte(stdout), &status))
	return status
}

func (f *fixture) wantListing(want string) {
	f.t.Helper()
	listed, _ := f.tfs(0, "ls", "STORE")
	wantSame(f.t, strings.Join(strings.Fields(listed), " "), want)
}

func TestAReaderShowsItsOwnLineAndTheNextWriterMerges(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"first": nil, "both": []byte("earlier")})
	second.write(map[string][]byte{"second": nil, "both": []byte("later")})
	exchange(first, second)
	before := takeSnapshot(first.Store)
	listed, stderr := first.tfs(0, "ls", "STORE")
	wantSame(t, listed, "both\nfirst\n")
	wantText(t, stderr, "changes of machine "+second.machineID()+" are not merged", "tfs merge")
	status := first.machinesStatus()
	if len(status.Machines) != 2 || len(status.Unmerged) != 1 || status.Unmerged[0].Machine != second.machineID() || !takeSnapshot(first.Store).equal(before) {
		t.Errorf("%+v", status)
	}
	copied := "both.conflict-" + first.machineID()
	_, stderr = first.tfs(0, "mkdir", "STORE", "new")
	wantText(t, stderr, "merged the changes of machine "+second.machineID(), "conflict", "/"+copied)
	stdout, _ := second.tfs(0, "merge", "STORE", "--json")
	wantText(t, stdout, `"/`+copied+`"`)
	for range 2 {
		exchange(first, second)
		first.tfs(0, "merge", "STORE")
		second.tfs(0, "merge", "STORE")
	}
	exchange(first, second)
	before = takeSnapshot(first.Store)
	for _, machine := range []*fixture{first, second} {
		machine.tfs(0, "merge", "STORE")
		machine.wantListing("both " + copied + " first new second")
		if content, _ := machine.tfs(0, "cat", "STORE", "both", copied); content != "laterearlier" || !takeSnapshot(machine.Store).equal(before) {
			t.Errorf("it shows %q, or has written again", content)
		}
	}
	second.tfs(0, "check", "STORE")
}

func TestJoiningDisturbsNoMachineThatWritesMeanwhile(t *testing.T) {
	t.Parallel()
	first := newFixture(t)
	first.write(map[string][]byte{"old": nil})
	second := first.secondMachine().withCopyOfStore()
	first.write(map[string][]byte{"newer": nil})
	second.tfs(0, "adopt", "STORE")
	exchange(first, second)
	for _, machine := range []*fixture{first, second} {
		if listed, stderr := machine.tfs(0, "ls", "STORE"); listed != "newer\nold\n" || stderr != "" {
			t.Error(listed, stderr)
		}
	}
	first.write(map[string][]byte{"first": nil})
	second.write(map[string][]byte{"second": nil})
	exchange(first, second)
	third := first.secondMachine().withCopyOfStore()
	third.tfs(0, "adopt", "STORE")
	third.tfs(0, "merge", "STORE")
	deliver(t, takeSnapshot(third.Store), first.Store)
	first.wantListing("first newer old second")
}

func TestALineThatWasGivenUpIsMergedOnNoMachine(t *testing.T) {
	t.Parallel()
	first, second := twoLines(t)
	first.tfs(0, "adopt", "STORE", "--line="+first.lines()[0])
	second.write(map[string][]byte{"later": nil}) // which merges the line as it was before
	exchange(first, second)
	_, stderr := first.tfs(0, "mkdir", "STORE", "new")
	wantText(t, stderr, "not merged", "given up")
	first.tfs(5, "merge", "STORE", "--accept-loss")
	first.wantListing("first new")
	_, stderr = second.tfs(5, "merge", "STORE")
	wantText(t, stderr, "has given up this machine's line")
}

func TestAMachineThatIsForgottenHoldsNoSpace(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"large": model.Content(1, 2<<20)})
	lost := f.secondMachine().withCopyOfStore()
	lost.tfs(0, "adopt", "STORE")
	deliver(t, takeSnapshot(lost.Store), f.Store)
	before := takeSnapshot(lost.Store)
	lost.write(map[string][]byte{"half delivered": model.Content(2, 3<<20)})
	for name, content := range takeSnapshot(lost.Store) {
		if before[name] == nil && len(content) < 1<<20 || before[name] == nil && !f.machinesStatus().Arriving {
			deliver(t, snapshot{name: content}, f.Store)
		}
	}
	f.tfs(0, "rm", "STORE", "large")
	f.tfs(2, "forget", "STORE", f.machineID())
	f.tfs(1, "forget", "STORE", "00000001")
	f.tfs(0, "forget", "STORE", lost.machineID())
	f.tfs(0, "compact", "STORE")
	if status := f.machinesStatus(); len(status.Machines) != 1 || !status.Machines[0].This || status.Arriving || storedBytes(f.Store) > 1<<20 {
		t.Errorf("%+v, with %d bytes", status, storedBytes(f.Store))
	}
}

func twoMachinesOnTPMs(t *testing.T) (first *tpmFixture, second *fixture) {
	first = onTPM(t)
	second = first.secondMachine().withCopyOfStore()
	second.TPM = rig.NewTPM(t).Socket
	check(t, os.WriteFile(second.path("key"), must(os.ReadFile(first.path("key"))), 0o600))
	_, stderr := second.tfs(0, "adopt", "STORE")
	wantText(t, stderr, "stay sealed to other TPMs")
	second.isKeyed = false
	exchange(first.fixture, second)
	return first, second
}

func TestOnATPMOnlyTfsMergeMerges(t *testing.T) {
	t.Parallel()
	first, second := twoMachinesOnTPMs(t)
	first.write(map[string][]byte{"both": []byte("first")})
	second.write(map[string][]byte{"both": nil})
	exchange(first.fixture, second)
	_, stderr := first.tfs(0, "mkdir", "STORE", "later")
	wantText(t, stderr, "not merged")
	first.wantListing("both later note")
	first.tfs(0, "merge", "STORE")
	first.wantListing("both both.conflict-" + first.machineID() + " later note")
	exchange(first.fixture, second)
	_, stderr = second.tfs(0, "mkdir", "STORE", "last")
	wantText(t, stderr, "conflict: two machines have changed /both")
}

func TestKeySlotsStaySealedToTheTPMsOfAllMachinesThatAreKnown(t *testing.T) {
	t.Parallel()
	first, second := twoMachinesOnTPMs(t)
	check(t, os.WriteFile(first.path("new"), []byte("new"), 0o600))
	withNew := "--passfile=" + first.path("new")
	_, stderr := first.tfs(0, "key", "add", "STORE", "--new-passfile=new")
	wantText(t, stderr, "this TPM only")
	exchange(first.fixture, second)
	second.tfs(3, "ls", "STORE", withNew)
	second.tfs(0, "key", "reseal", "STORE")
	second.tfs(0, "ls", "STORE", withNew)
	exchange(first.fixture, second)
	first.opens(withNew)

	first.tfs(0, "key", "reseal", "STORE", "--pcrs=7")
	exchange(first.fixture, second)
	_, stderr = second.tfs(0, "key", "reseal", "STORE")
	wantText(t, stderr, "to no boot PCRs")
	exchange(first.fixture, second)
	_, stderr = first.tfs(0, "key", "reseal", "STORE", "--only-this-tpm")
	wantText(t, stderr, "boot PCRs: 7", "no longer sealed to other TPMs")
	exchange(first.fixture, second)
	second.refuses(3, "another TPM")
}

func TestKeySlotsThatAnotherMachineHasMadeAnewRaiseNoAlarm(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	add := []string{"key", "add", "STORE", "--new-passfile=passphrase"}
	first.tfs(0, add...)
	exchange(first, second)
	second.tfs(0, "ls", "STORE")
	first.tfs(0, add...)
	for _, name := range append(must(filepath.Glob(first.Store+"/*.keys")), must(filepath.Glob(second.Store+"/*.keys"))...) {
		check(t, os.Remove(name))
	}
	first.tfs(0, add...)
	exchange(first, second)
	second.tfs(0, "ls", second.Store)
}

func TestARestoreThatIsArrivingStopsNoMachine(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"a": []byte("a")})
	server := first.newServer()
	first.push(server.url)
	exchange(first, second)
	second.wantListing("a")
	first.tfs(0, "backup", "restore", "STORE", server.url)
	files := takeSnapshot(first.Store)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		deliver(t, snapshot{name: files[name]}, second.Store)
		second.wantListing("a")
	}
	second.tfs(0, "mkdir", "STORE", "b")
	second.tfs(0, "check", "STORE")
}

func TestAPassphraseThatWasRemovedHereDoesNotReturnWithAnotherMachinesKeySlots(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	add := []string{"key", "add", "STORE", "--new-passfile=key"}
	first.tfs(0, add...)
	exchange(first, second)
	first.tfs(0, "key", "remove", first.Store) // by the passphrase
	second.tfs(0, add...)
	second.tfs(0, add...)
	exchange(first, second)
	_, stderr := first.tfs(5, "ls", first.Store)
	wantText(t, stderr, "a removed passphrase may be back")
	second.tfs(0, "ls", second.Store)
}

func TestARepairGivesUpWhatAnotherMachineMayHaveOnlyWhenTold(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"large": model.Content(1, 1<<20)})
	first.write(map[string][]byte{"a": nil, "b": nil, "c": nil})
	exchange(first, second)
	second.wantListing("a b c large")
	for name, content := range takeSnapshot(second.Store) {
		if len(content) > 1<<20 {
			check(t, os.Remove(filepath.Join(second.Store, name)))
		}
	}
	_, stderr := second.tfs(4, "check", "STORE", "--repair")
	wantText(t, stderr, "may still have", "--accept-major-loss")
	exchange(first, second)
	second.tfs(0, "check", "STORE")
}

func TestAMappingFollowsAnotherMachinesChange(t *testing.T) {
	t.Parallel()
	first, second := twoMachines(t)
	first.write(map[string][]byte{"file": []byte("old")})
	exchange(first, second)
	volume := first.open()
	mapped := must(must(must(volume.Dir("/", ipc.ReadWrite)).OpenFile("file", os.O_RDWR, 0)).Map())
	show := func() (content string) {
		check(t, mapped.Access(func(data []byte) { content = string(data[:3]) }))
		return content
	}
	for i, next := range []string{"new", "two"} {
		show()
		if second.write(map[string][]byte{"file": []byte(next)}); i == 1 { // so that it takes a merge
			check(t, volume.Root.Mkdir("own", 0o755))
		}
		deliver(t, takeSnapshot(second.Store), first.Store)
		if report := must(volume.Reconcile(system.Reconciling{Policy: machines.MergeIfSure})); len(report.Merged) != i || show() != next {
			t.Errorf("it shows %q after %+v", show(), report)
		}
	}
	check(t, cmp.Or(mapped.Close(), volume.Close()))
}

// twoMounts returns mounts of machines that know of each other, each with its own folder.
func twoMounts(t *testing.T) (first, second *mounting) {
	needFUSE(t)
	a, b := twoMachines(t)
	first, second = a.mountPoint("mount point"), b.mountPoint("mount point")
	first.mount("--poll=200ms")
	second.mount() // as often as a user's
	return first, second
}

func (m *mounting) names() string {
	var names []string
	_ = filepath.WalkDir(m.point, func(name string, entry fs.DirEntry, err error) error { // it may be changing
		if content, _ := os.ReadFile(name); err == nil && !entry.IsDir() {
			names = append(names, strings.TrimPrefix(name, m.point+"/")+"="+string(content))
		}
		return nil
	})
	return strings.Join(names, " ")
}

func (m *mounting) await(want string) {
	m.t.Helper()
	var shown string
	defer func() {
		if shown != want {
			m.t.Logf("the mount shows %q", shown)
		}
	}()
	eventually(m.t, want, func() bool {
		shown = m.names()
		return shown == want
	})
}

// sendTo delivers what a running mount has committed. A file appears whole, as rsync and Syncthing have it.
func (m *mounting) sendTo(other *mounting) {
	m.tfs(0, "sync", "STORE")
	have := takeSnapshot(other.Store)
	for name, content := range takeSnapshot(m.Store) {
		if len(content) > len(have[name]) {
			check(m.t, errors.Join(os.WriteFile(other.path("coming"), content, 0o600), os.Rename(other.path("coming"), filepath.Join(other.Store, name))))
		}
	}
}

func TestAMountShowsAnotherMachinesChangesThroughTheKernelsCaches(t *testing.T) {
	t.Parallel()
	first, second := twoMounts(t)
	check(t, os.Mkdir(first.in("d"), 0o755))
	for _, name := range []string{"d/changed", "d/removed", "d/moved", "d/replaced"} {
		first.put(name, "old")
	}
	first.sendTo(second)
	second.await("d/changed=old d/moved=old d/removed=old d/replaced=old")
	held, gone := must(os.Open(second.in("d/changed"))), must(os.OpenFile(second.in("d/removed"), os.O_WRONLY|os.O_SYNC, 0))
	wantError(t, errorOf(os.Stat(second.in("d/new"))), fs.ErrNotExist)
	before := takeSnapshot(second.Store)

	first.put("d/changed", "longer")
	first.put("d/new", "new")
	first.put("draft", "saved")
	check(t, errors.Join(os.Remove(first.in("d/removed")), os.Rename(first.in("d/moved"), first.in("moved")), os.Rename(first.in("draft"), first.in("d/replaced"))))
	check(t, os.Chmod(first.in("d"), 0o700))
	first.sendTo(second)
	second.await("d/changed=longer d/new=new d/replaced=saved moved=old")
	content := make([]byte, 6)
	eventually(t, "the open file to change", func() bool {
		n, _ := held.ReadAt(content, 0)
		return string(content[:n]) == "longer" && must(os.Stat(second.in("d"))).Mode().Perm() == 0o700
	})
	if _, err := gone.WriteString("lost"); err == nil {
		t.Error("a write to a file that is gone has succeeded")
	}
	_, _ = held.Close(), gone.Close()
	for name := range takeSnapshot(second.Store) {
		if before[name] == nil && takeSnapshot(first.Store)[name] == nil {
			t.Errorf("following has written %s", name)
		}
	}
	if status := second.machinesStatus(); len(status.Machines) != 2 || len(status.Unmerged) > 0 {
		t.Errorf("%+v", status)
	}
}

func TestFilesThatAreOpenInAMountStayTheSameWhenAnotherMachineMergesThem(t *testing.T) {
	t.Parallel()
	first, second := twoMounts(t)
	check(t, os.Mkdir(first.in("d"), 0o755))
	log, directory := must(os.OpenFile(first.in("d/log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)), must(os.OpenRoot(first.in("d")))
	must(log.WriteString("1"))
	for _, name := range []string{"a", "b", "c"} { // which take the same numbers
		second.put(name, name)
	}
	first.sendTo(second)
	second.await("a=a b=b c=c d/log=1")
	second.sendTo(first)
	first.await("a=a b=b c=c d/log=1")
	must(log.WriteString("2"))
	check(t, errors.Join(log.Close(), directory.WriteFile("more", []byte("3"), 0o644), directory.Close()))
	inodes := map[uint64]bool{}
	for _, name := range []string{"a", "b", "c", "d", "d/log", "d/more"} {
		inodes[must(os.Stat(first.in(name))).Sys().(*syscall.Stat_t).Ino] = true
	}
	first.sendTo(second)
	if second.await("a=a b=b c=c d/log=12 d/more=3"); len(inodes) != 6 {
		t.Errorf("six files have the inodes %v", inodes)
	}
	wantText(t, string(must(os.ReadFile(second.status().Mounts[0].Log))), "merge merged the changes of machine "+first.machineID())
	first.unmount()
	first.tfs(0, "check", "STORE")
}

// workThroughSyncClient takes mounts whose folders something keeps alike while it is not paused.
func workThroughSyncClient(first, second *mounting, whilePaused func(func())) {
	first.put("shared", "0")
	second.await("shared=0")
	whilePaused(func() {
		for i, m := range []*mounting{first, second} {
			m.put("shared", fmt.Sprint(i+1))
			m.put(fmt.Sprint("own", i+1), "x")
			m.tfs(0, "sync", "STORE")
		}
	})
	want := "own1=x own2=x shared=2 shared.conflict-" + first.machineID() + "=1"
	first.await(want)
	second.await(want)
	check(first.t, os.Remove(second.in("shared.conflict-"+first.machineID())))
	first.await("own1=x own2=x shared=2")
	for _, m := range []*mounting{first, second} {
		m.unmount()
		if stdout, _ := m.tfs(0, "check", "STORE"); strings.Contains(stdout, "conflict") {
			first.t.Errorf("the sync client has met a conflict: %s", stdout)
		}
	}
}
