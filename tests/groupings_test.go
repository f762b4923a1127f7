package tests

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var goEnvironment = sync.OnceValue(func() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return !strings.HasPrefix(variable, "GO") && !strings.HasPrefix(variable, "PATH=") && !strings.HasPrefix(variable, "HOME=")
	})
})

func (f *fixture) withGo(args ...string) *exec.Cmd {
	command := f.command(args...)
	command.Env = append(command.Env, goEnvironment()...)
	return command
}

// place builds a split, and has the fixture use it.
func (f *fixture) place(split string, flags ...string) (said string) {
	f.t.Helper()
	said, _ = run(f.t, 0, f.withGo(append([]string{"placement", "build", split, "--out", "my split"}, flags...)...))
	f.Placement = system.Placement(f.path("my split/placement.toml"))
	return said
}

// partitions returns every way to group some components.
func partitions(components []string) []string {
	if len(components) == 1 {
		return components
	}
	var all []string
	for _, rest := range partitions(components[1:]) {
		groups := strings.Split(rest, ",")
		all = append(all, components[0]+","+rest)
		for i := range groups {
			joined := slices.Clone(groups)
			joined[i] = components[0] + "+" + joined[i]
			all = append(all, strings.Join(joined, ","))
		}
	}
	return all
}

var componentPackages = map[string]string{
	"rm": "rm/internal/mapper", "dataspace": "servers/dataspace/internal/provider", "fs": "servers/fs/internal/core",
	"sealed": "servers/sealed/internal/memory", "block": "l4linux-shim/internal/segments",
}

func TestAnAppRunsOnEveryGrouping(t *testing.T) {
	t.Parallel()
	all := partitions([]string{"app", "rm", "dataspace", "fs", "sealed", "block"})
	if len(all) != 203 {
		t.Fatalf("%d groupings", len(all))
	}
	if !rig.Thorough() {
		all = []string{"app+rm,dataspace,fs,sealed,block", "app+sealed,rm+dataspace+fs+block", "app+rm+dataspace+fs+sealed+block"}[:rig.Efforts(2, 3, 3)]
	}
	for _, split := range all {
		t.Run(split, func(t *testing.T) {
			t.Parallel()
			runOnGrouping(t, split)
		})
	}
}

func runOnGrouping(t *testing.T, split string) {
	f, groups := newFixture(t), strings.Split(split, ",")
	withApp := strings.Split(groups[slices.IndexFunc(groups, func(group string) bool { return strings.HasPrefix(group, "app") })], "+")
	holds := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(withApp, name) })
	}
	if holds("rm", "dataspace") && !holds("fs") {
		_, stderr := run(t, 2, f.withGo("placement", "build", split, "--out", "out"))
		wantText(t, stderr, "cannot share the app's task", "page faults")
		return
	}
	canMap := !holds("fs", "block")
	if said := f.place(split); strings.Contains(said, "cannot be mapped") == canMap {
		t.Error(said)
	}
	check(t, os.WriteFile(f.path("list"), append(bytes.Repeat([]byte("bread\n"), 100_000), "milk\n"...), 0o600))
	f.tfs(0, "mkdir", "STORE", "records")
	f.tfs(0, "put", "STORE", "list", "list")
	f.tfs(0, "run", "STORE", "--grant", "/records:rw", "--", "tfs-records", "add", "patient")
	stdout, stderr := f.tfs(0, "run", "STORE", "--grant", "/:ro", "--", "tfs-search", "mil.")
	wantText(t, stdout, "/list:100001:milk")
	if strings.Contains(stderr, "mapped files") != canMap {
		t.Error(stdout, stderr)
	}

	report := f.tcb()
	if hasWarnings(report.Warnings) {
		t.Error(report.Warnings)
	}
	for _, task := range report.Tasks {
		at := slices.IndexFunc(groups, func(group string) bool { return slices.Contains(strings.Split(group, "+"), task.Name) })
		for name, directory := range componentPackages {
			want := at >= 0 && slices.Contains(strings.Split(groups[at], "+"), name) && (canMap || name != "rm" && name != "dataspace")
			if slices.Contains(task.Code.Own.Packages, module+"/"+directory) != want {
				t.Errorf("task %s links %s: %v", task.Name, name, !want)
			}
		}
	}

	f.Placement = system.Split
	f.tfs(0, "check", "STORE")
	stdout, _ = f.tfs(0, "run", "STORE", "--grant", "/records:ro", "--", "tfs-records", "export")
	wantText(t, stdout, "patient")
}

// hasWarnings allows for a checkout in which 'make' has not run.
func hasWarnings(warnings []string) bool {
	return slices.ContainsFunc(warnings, func(warning string) bool { return !strings.Contains(warning, "inventory.json") })
}

func TestBuildingAPlacementSaysWhatItNeeds(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	_, stderr := f.tfs(1, "placement", "build", "fs+sealed", "--out", "out") // its PATH holds no go
	wantText(t, stderr, "needs Go", "source")
	for cause, args := range map[string][]string{
		"no component": {"fs+disk"}, "no calls go between": {"split", "--between", "app,block=."}, "write two components": {"split", "--between", "fs"},
		"process of its own": {"fs+sealed", "--app", "."},
	} {
		_, stderr := f.tfs(2, append([]string{"placement", "build", "--out", "out"}, args...)...)
		wantText(t, stderr, cause)
	}
	snapshot{"own.go": []byte("package broken\nfunc Component() { return 1 }\n")}.restore(t, f.path("broken"))
	_, stderr = run(t, 1, f.withGo("placement", "build", "split", "--between", "app,fs=broken", "--out", "out"))
	if wantText(t, stderr, "own.go:2"); len(must(os.ReadDir(f.path("out")))) > 0 {
		t.Error("a failed build has left files")
	}
	_, stderr = f.tfs(2, "ls", "STORE", "--placement", "missing")
	wantText(t, stderr, "split, fused")
	_, stderr = f.tfs(2, "ls", "STORE", "--placement", f.path("passphrase"))
	wantText(t, stderr, "line 1")
}

func TestTheManifestOfAnEarlierReleaseIsAPlacement(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"notes/list": []byte("milk\n")})
	for name, edit := range map[string]*strings.Replacer{
		"fused":  strings.NewReplacer(`also_provides = ["dataspace"]`, "", `{ capability = "dataspace", rights = "all" },`, ""),
		"linked": strings.NewReplacer(`args = ["--mode=${mode}", "--cache=${cache}", "--store-timeout=${store_timeout}"]`, `env = ["TFS_FS_FLAGS=--cache=${cache}"]`),
	} {
		written := string(must(system.Placement(name).Manifest()))
		if edit.Replace(written) == written {
			t.Fatal(written)
		}
		check(t, os.WriteFile(f.path(name+".toml"), []byte(edit.Replace(written)), 0o600))
		f.Placement = system.Placement(name + ".toml")
		stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/notes:ro", "--", "tfs-search", "mil.")
		wantText(t, stdout, "milk")
		f.tfs(0, "mkdir", "STORE", name)
	}
}

const passingComponent = `package own

import (
	"fmt"
	"os"

	"` + module + `/ipc"
	"` + module + `/servers/component"
	"` + module + `/servers/component/proxy"
)

func Component() component.Component {
	return proxy.New(func(string) proxy.Filter {
		seen := map[ipc.Op]bool{}
		return func(call *proxy.Call) (*ipc.Raw, error) {
			if !seen[call.Op] {
				seen[call.Op] = true
				fmt.Fprintln(os.Stderr, "NAME saw", call.Op&0xff)
			}
			return call.Forward()
		}
	})
}
`

func TestOwnComponentsStandBetweenAnyTwo(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	for _, split := range rig.Sample([]string{"split", "rm+front+back,dataspace+pager+fs+first,block+cache"}, 2, 1) {
		t.Run(split, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t)
			f.write(map[string][]byte{"file": bytes.Repeat([]byte("content\n"), 1<<16)})
			var flags []string
			for _, between := range []string{"app,fs=first", "app,fs=second", "app,rm=back", "app,rm=front", "rm,dataspace=pager", "fs,block=cache", "fs,sealed=keys"} {
				_, name, _ := strings.Cut(between, "=")
				snapshot{"own.go": []byte(strings.Replace(passingComponent, "NAME", name, 1))}.restore(t, f.path(name))
				flags = append(flags, "--between", between)
			}
			f.place(split, flags...)
			volume := f.open()
			lender := must(volume.Grant("fs", "", ipc.ReadWrite))
			mapper := must(rm.Connect(must(volume.Grant("rm", "", ipc.Read))))
			defer mapper.Close()
			root := client.New(must(lender.Derive(ipc.ReadWrite, "")), mapper)
			mapping := must(must(root.OpenFile("file", os.O_RDWR, 0)).Map())
			check(t, mapping.Access(func(data []byte) { copy(data[blockSize:], "changed") }))
			check(t, mapping.Sync())
			wantError(t, errorOf(must(volume.Dir("", ipc.Read)).OpenFile("file", os.O_RDWR, 0)), ipc.ErrDenied)
			must(volume.TakeSnapshot("before"))
			if changes := must(volume.Diff("before", "")); len(changes) > 0 {
				t.Error(changes)
			}
			check(t, lender.Revoke())
			eventually(t, "the mapping to end with its grant", func() bool { return mapping.Access(func(data []byte) { _ = bytes.Count(data, []byte("c")) }) != nil })
			check(t, volume.Close())
			wantText(t, f.log(), "first saw 2", "second saw 2", "front saw", "back saw", "pager saw 14", "pager saw 7", "cache saw 5", "keys saw 1")

			stdout, _ := f.tfs(0, "cat", "STORE", "file")
			wantText(t, stdout, "changed")
			_, stderr := f.tfs(1, "cat", "STORE", "file", "--at", "before")
			wantText(t, stderr, "in front of the fs server")
			for _, task := range f.tcb().Tasks {
				if isBehind := task.Name == "block" || task.Name == "cache"; task.Trusted == isBehind || task.HoldsKeys != slices.Contains([]string{"sealed", "keys", "fs"}, task.Name) {
					t.Errorf("%+v", task)
				}
			}
		})
	}
}

func TestACacheOfBlocksAnswersInTheBlockServersPlace(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	content := model.Content(1, 4<<20)
	f.write(map[string][]byte{"file": content})
	f.place("split", "--between", "fs,block="+must(filepath.Abs("testdata/cache")))
	f.Cache = 1
	f.with(func(root *client.Dir) {
		for range 3 {
			if !bytes.Equal(must(root.ReadFile("file")), content) {
				t.Error("the file has changed")
			}
		}
	})
	wantText(t, f.log(), "answered from the cache")
}

func TestAnOutsideAppIsBuiltIntoItsGrouping(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.outsideModule("greeter", fmt.Sprintf(`package main

import (
	"%s/apps/app"
	"%[1]s/servers/fs/client"
)

func main() {
	app.Main(func() int {
		if root, err := client.Granted("/"); err != nil || root.WriteFile("greeting", []byte("hello"), 0o600) != nil {
			return 1
		}
		return 0
	})
}
`, module))
	check(t, os.Rename(f.Store, f.path("a \"store\"")))
	f.Store, f.isKeyed = f.path("a \"store\""), true
	f.place("app+fs+sealed", "--app", "greeter")
	f.tfs(0, "run", "STORE", "--grant", "/:rw", "--", "greeter")
	if stdout, _ := f.tfs(0, "cat", "STORE", "greeting"); stdout != "hello" || len(must(filepath.Glob(f.path("greeter/*.go")))) != 1 {
		t.Error(stdout)
	}
	if report := f.tcb("--program", "greeter"); hasWarnings(report.Warnings) || *report.Tasks[2].Code.Outside.Lines < 13 {
		t.Errorf("%+v", report)
	}
	_, stderr := f.tfs(1, "run", "STORE", "--", binary("tfs-search-linked"), "x")
	wantText(t, stderr, "--app")
	f.Placement = system.Linked
	f.tfs(1, "run", "STORE", "--", f.path("my split/greeter"))
}

func TestAGroupingIsMountedAndSealedToATPM(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	needFUSE(t)
	f := besideTPM(t, rig.NewTPM(t))
	f.place("rm+dataspace,fs+sealed")
	f.create("--anchor=tpm")
	m := f.mountPoint("mount point")
	m.mount()
	m.put("file", "content")
	m.remount()
	m.want("file", "content")
	m.unmount()
	f.Placement = system.Split
	f.refuses(3, "a measurement has changed")
	f.Placement = system.Minimal
	f.refuses(1, "sealed to a TPM", "--tpm=none")
	f.refuses(1, "sealed to a TPM", "--tpm=none", withKey)
}

func TestAGroupingUsesABucketAndBackups(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onS3(t, fakes3.Start(t).URL)
	f.place("dataspace+fs+sealed")
	f.tfs(0, "mkdir", "STORE", "first")
	server := f.newServer()
	f.tfs(0, "backup", "push", "STORE", server.url)
	f.tfs(0, "mkdir", "STORE", "dropped")
	f.tfs(0, "backup", "restore", "STORE", server.url)
	f.Placement = system.Minimal
	f.tfs(0, "mkdir", "STORE", "second")
	if stdout, _ := f.tfs(0, "ls", "STORE"); !slices.Equal(strings.Fields(stdout), []string{"first", "second"}) {
		t.Error(stdout)
	}
	f.place("fs+block")
	f.refuses(1, "a block server that is alone")
}

func TestAGroupingUsesAVM(t *testing.T) {
	t.Parallel()
	rig.OnlyThorough(t, "other tests boot a VM in the default placement")
	f := newVMFixture(t)
	f.place("fs+sealed")
	f.tfs(0, "init", "STORE", "--shim=vm", "--recovery-out=key")
	f.isKeyed, f.Placement = true, system.Minimal
	f.tfs(0, "mkdir", "STORE", "made")
}
