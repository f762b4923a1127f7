package tests

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func stateAt(volume *system.Volume, name string) model.State {
	root := must(volume.OpenSnapshot(name))
	defer root.Close()
	return must(model.Read(root))
}

// pathsOf has each file's number, by its path.
func pathsOf(root *client.Dir) map[string]fsproto.Attr {
	paths := map[string]fsproto.Attr{}
	must(0, fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		paths["/"+strings.TrimPrefix(name, ".")] = *client.AttrOf(must(root.Lstat(name)))
		return err
	}))
	return paths
}

// wantExplained holds a diff against the two trees: its changes must turn the paths of one into those of the other.
func wantExplained(t *testing.T, changes []system.Change, before, after map[string]fsproto.Attr) {
	t.Helper()
	movedTo, kinds := map[string]string{}, map[string]string{}
	for _, c := range changes {
		if kinds[c.Kind+c.Path] = c.Kind; c.Kind == "renamed" {
			movedTo[c.From] = c.Path
		}
	}
	var follow func(path string) string
	follow = func(path string) string {
		if cut := strings.LastIndexByte(path, '/'); movedTo[path] == "" && cut > 0 {
			return follow(path[:cut]) + path[cut:]
		}
		return cmp.Or(movedTo[path], path)
	}
	explained := map[string]bool{}
	for path, was := range before {
		if kinds["removed"+path] != "" {
			continue
		}
		now, exists := after[follow(path)]
		if !exists {
			now, exists = after[path]
		}
		if explained[follow(path)], explained[path] = true, true; !exists {
			t.Errorf("%s is gone, and the diff is %v", path, changes)
		} else if now.Links == 1 && was.Links == 1 && now.File == was.File && now.Mode.Kind() == fsproto.KindRegular && now.Size != was.Size && kinds["modified"+follow(path)] == "" {
			t.Errorf("%s has changed, and the diff is %v", path, changes)
		}
	}
	for path := range after {
		if !explained[path] && kinds["added"+path] == "" {
			t.Errorf("%s is new, and the diff is %v", path, changes)
		}
	}
}

func TestSnapshotsOfRandomWorkAreReadComparedAndRestored(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	volume, m, generator := f.open(), model.New(), model.NewGenerator(18)
	var states []model.State
	for n := range rig.Effort(6, 60) {
		before := pathsOf(volume.Root)
		for range 60 {
			check(t, generator.Next(m).Run(m, volume.Root))
		}
		if n > 0 {
			wantExplained(t, must(volume.Diff(fmt.Sprint(n-1), "")), before, pathsOf(volume.Root))
		}
		must(volume.TakeSnapshot(fmt.Sprint(n)))
		if states = append(states, m.State()); n > 0 {
			wantExplained(t, must(volume.Diff(fmt.Sprint(n-1), fmt.Sprint(n))), before, pathsOf(volume.Root))
		}
	}
	check(t, cmp.Or(volume.RemoveSnapshots("2"), volume.Close()))
	f.tfs(0, "compact", "STORE")
	volume = f.open()
	for _, n := range []int{3, 0, 5, 1, 1} {
		check(t, stateAt(volume, fmt.Sprint(n)).Diff(states[n]))
		present := must(model.Read(volume.Root))
		replaced := must(volume.Restore(fmt.Sprint(n), "/"))
		check(t, cmp.Or(must(model.Read(volume.Root)).Diff(states[n]), stateAt(volume, replaced.Name).Diff(present)))
	}
	check(t, volume.Close())
	f.tfs(0, "check", "STORE")
}

func TestASnapshotCostsLittleAndHoldsWhatOnlyItNeeds(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"large": model.Content(1, 4<<20), "secret name": []byte("secret content")})
	before := storedBytes(f.Store)
	f.tfs(0, "snapshot", "create", "STORE", "secret snapshot")
	if added := storedBytes(f.Store) - before; added > 256<<10 {
		t.Errorf("it has taken %d bytes", added)
	}
	f.tfs(0, "rm", "STORE", "large")
	f.tfs(0, "compact", "STORE")
	var listed []struct {
		Held int64 `json:"held_bytes"`
	}
	stdout, _ := f.tfs(0, "snapshot", "list", "STORE", "--json")
	if check(t, json.Unmarshal([]byte(stdout), &listed)); len(listed) != 1 || listed[0].Held < 4<<20 || listed[0].Held > 4<<20+256<<10 {
		t.Error(stdout)
	}
	for name, content := range takeSnapshot(f.Store) {
		if bytes.Contains(content, []byte("secret")) {
			t.Errorf("%s shows a secret", name)
		}
	}
	f.tfs(0, "snapshot", "rm", "STORE", "secret snapshot")
	if f.tfs(0, "compact", "STORE"); storedBytes(f.Store) > 1<<20 {
		t.Errorf("%d bytes are left", storedBytes(f.Store))
	}
}

func TestTakingASnapshotOutOfTheStoreIsNoticed(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": model.Content(1, 1<<20)})
	without := takeSnapshot(f.Store)
	f.tfs(0, "snapshot", "create", "STORE", "older")
	f.tfs(0, "snapshot", "create", "STORE", "newer")
	f.write(map[string][]byte{"file": []byte("replaced")})
	with := takeSnapshot(f.Store)
	without.restore(t, f.Store)
	f.tfs(5, "snapshot", "list", "STORE")

	maps.DeleteFunc(with, func(name string, content []byte) bool { return without[name] != nil && len(content) > 256<<10 })
	with.restore(t, f.Store)
	stdout, stderr := f.tfs(4, "check", "STORE")
	wantText(t, stdout, "/file in the snapshot newer", "/file in the snapshot older")
	wantText(t, stderr, "0 damaged.", "Checked 2 snapshots: 2 damaged")
	f.tfs(4, "cat", "STORE", "file", "--at=older")
	f.tfs(4, "snapshot", "restore", "STORE", "older")
	if content, _ := f.tfs(0, "cat", "STORE", "file"); content != "replaced" {
		t.Errorf("a restore that has failed has left %.20q", content)
	}
	f.tfs(0, "snapshot", "rm", "STORE", "older", "newer")
	f.tfs(0, "check", "STORE")
}

func TestARepairTakesADamagedFileFromTheNewestSnapshotThatHasItWhole(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	var damaged []container
	// Every other version has the same file number, and so is damaged too.
	for version, name := range []string{"oldest", "damaged", "older", "shares the damage"} {
		volume := f.open()
		check(t, cmp.Or(volume.Root.Store("file", model.Content(uint64(version), 20_000), 0, fsproto.Attr{}), volume.Root.WriteFile(name, nil, 0o644)))
		must(volume.TakeSnapshot(name))
		damaged = []container{f.container(volume.Root, "file")}
		check(t, volume.Close())
	}
	damaged[0].flip(5000)
	stdout, _ := f.tfs(4, "check", "STORE", "--repair")
	wantText(t, stdout, "since the snapshot older, and is back as it was then", "/file.damaged", "/file in the snapshot shares the damage")
	if content, _ := f.tfs(0, "cat", "STORE", "file"); content != string(model.Content(2, 20_000)) {
		t.Error("the file is not that of the snapshot")
	}
	f.tfs(0, "snapshot", "rm", "STORE", "damaged", "shares the damage")
	f.tfs(0, "check", "STORE")
}

func TestARepairGivesUpAListOfSnapshotsThatIsLost(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("content")})
	f.tfs(0, "snapshot", "create", "STORE", "lost")
	container{f, 1 << 33}.flipAll()
	f.tfs(4, "snapshot", "list", "STORE")
	stdout, _ := f.tfs(4, "check", "STORE")
	wantText(t, stdout, "(list of snapshots)")
	stdout, _ = f.tfs(0, "check", "STORE", "--repair")
	wantText(t, stdout, "(list of snapshots): lost")
	f.tfs(0, "snapshot", "create", "STORE", "lost")
	f.tfs(0, "check", "STORE")
}

func TestASnapshotOutlastsTheUpgradeFromFormat1(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	volume := f.open()
	want := must(model.Read(volume.Root))
	must(volume.TakeSnapshot("first"))
	check(t, cmp.Or(volume.Root.RemoveAll("merkle"), volume.Root.WriteFile("new", nil, 0o644)))
	must(volume.TakeSnapshot("second"))
	check(t, cmp.Or(stateAt(volume, "first").Diff(want), volume.Close()))
	_, stderr := f.tfs(0, "compact", "STORE")
	wantText(t, stderr, "Finished the upgrade")
	volume = f.open()
	check(t, cmp.Or(stateAt(volume, "first").Diff(want), volume.Close()))
	f.tfs(0, "check", "STORE")
}

func TestNoGrantLeadsIntoASnapshotAndNoneCanBeChanged(t *testing.T) {
	t.Parallel()
	volume := newFixture(t).open()
	check(t, volume.Root.WriteFile("file", []byte("old"), 0o644))
	mapped := must(must(must(volume.Dir("/", ipc.ReadWrite)).OpenFile("file", os.O_RDWR, 0)).Map())
	check(t, mapped.Access(func(data []byte) { copy(data, "new") }))
	must(volume.TakeSnapshot("s"))
	wantError(t, errorOf(volume.Root.Narrow(fsproto.InSnapshot("s", ""), ipc.Read)), syscall.EINVAL)
	granted := must(volume.Dir("/", ipc.ReadWrite))
	wantError(t, granted.Capability().Call(fsproto.OpRemoveSnapshots, &fsproto.Names{"s"}, nil), ipc.ErrDenied)

	past := must(volume.Dir(fsproto.InSnapshot("s", ""), ipc.ReadWrite))
	wantError(t, past.Remove("file"), syscall.EROFS)
	old := must(must(past.Open("file")).Map())
	check(t, errors.Join(past.Close(), volume.Root.Remove("file")))
	check(t, old.Access(func(data []byte) { wantSame(t, string(data[:3]), "new") }))
	wantError(t, volume.RemoveSnapshots("s"), syscall.EBUSY)
	check(t, old.Close())
	eventually(t, "the snapshot to be closed", func() bool { return volume.RemoveSnapshots("s") == nil })
}

func TestSnapshotsAreTakenMountedAndRestoredWhileTheVolumeIsMounted(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	file := must(os.Create(m.in("file")))
	must(file.WriteString("still in the kernel's cache"))
	m.tfs(0, "snapshot", "create", "STORE", "s")
	check(t, file.Close())
	m.put("file", "newer")
	if stdout, _ := m.tfs(0, "diff", "STORE", "s"); stdout != "M /file\n" {
		t.Error(stdout)
	}
	past := m.mountPoint("past")
	past.mount("--at=s")
	past.want("file", "still in the kernel's cache")
	wantError(t, os.Remove(past.in("file")), syscall.EROFS)
	_, stderr := m.tfs(0, "snapshot", "create", "STORE", "s2", "--keep=1")
	wantText(t, stderr, "Kept s, which is open")
	past.unmount()
	m.tfs(0, "snapshot", "restore", "STORE", "s")
	m.want("file", "still in the kernel's cache")
	m.unmount()
}

func TestTheTimerRunsACommandThatWorks(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	_, line, _ := strings.Cut(string(must(os.ReadFile(rig.Checkout()+"/apps/packaging/systemd/trustedfs-snapshot@.service"))), "\nExecStart=/usr/bin/env tfs ")
	line, _, _ = strings.Cut(line, "\n")
	args := slices.DeleteFunc(strings.Fields(strings.ReplaceAll(line, "%h/.local/share/trustedfs/%i", "STORE")), func(arg string) bool { return strings.HasPrefix(arg, "--passfile") })
	f.tfs(0, args...)
	_, stderr := f.tfs(0, args...)
	if listed, _ := f.tfs(0, "snapshot", "list", "STORE"); strings.Contains(stderr, "Removed 1") == (strings.Count(listed, "\nauto-") != 1) { // the hour may just have ended
		t.Error(stderr, listed)
	}
}
