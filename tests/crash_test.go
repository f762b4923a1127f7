package tests

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// An unpacker copies real source files into a volume, and syncs now and then.
type unpacker struct {
	synced  map[string][]byte
	written atomic.Int64
}

func (u *unpacker) run(root *client.Dir, limit int64) error {
	source := os.DirFS(filepath.Join(strings.TrimSpace(string(must(exec.Command("go", "env", "GOROOT").Output()))), "src"))
	pending := map[string][]byte{}
	u.synced = map[string][]byte{}
	return fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case u.written.Load() == limit:
			return fs.SkipAll
		case entry.IsDir():
			return root.MkdirAll(name, 0o755)
		case !entry.Type().IsRegular():
			return nil
		}
		pending[name] = must(fs.ReadFile(source, name))
		if err := root.WriteFile(name, pending[name], 0o644); err != nil || u.written.Add(1)%50 != 0 {
			return err
		}
		if err = root.Sync(); err == nil {
			maps.Copy(u.synced, pending)
		}
		return err
	})
}

func TestKillingAnyTaskWhileUnpackingLosesNothingSynced(t *testing.T) {
	t.Parallel()
	for victim, want := range map[string]error{
		"block": nil, "sealed": nil, "dataspace": nil, "rm": nil, "fs": client.ErrGone, "supervisor": client.ErrGone,
	} {
		if !rig.Thorough() && (victim == "sealed" || victim == "dataspace" || victim == "rm") { // the mixed load kills these
			continue
		}
		t.Run(victim, func(t *testing.T) {
			f := newFixture(t)
			f.Cache = 2 << 20
			volume := f.open()
			var u unpacker
			pid, result := volume.PID(), make(chan error, 1)
			if victim != "supervisor" {
				pid = pidOf(volume, victim)
			}
			go func() { result <- u.run(volume.Root, map[bool]int64{true: 500, false: -1}[want == nil]) }()
			eventually(t, "the unpacking to be under way", func() bool { return u.written.Load() > 170 })
			check(t, syscall.Kill(pid, syscall.SIGKILL))
			wantError(t, <-result, want)
			if err := volume.Close(); (err == nil) != (victim == "block") {
				t.Errorf("closing says %v", err)
			}
			check(t, readBack(t, f.Options, u.synced))
			f.tfs(0, "mkdir", "STORE", "new")
			f.tfs(0, "check", "STORE")
		})
	}
}

func TestClientsOnlyPauseWhileTheBlockServerIsKilledAgainAndAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Cache = 1
	volume, m, generator := f.open(), model.New(), model.NewGenerator(11)
	measured := must(volume.Tasks())[0].Measurement
	for range 12 {
		killed := make(chan error)
		go func() { killed <- syscall.Kill(pidOf(volume, "block"), syscall.SIGKILL) }()
		for range 60 {
			check(t, generator.Next(m).Run(m, volume.Root))
		}
		check(t, <-killed)
		check(t, errors.Join(volume.Root.Chmod(".", 0o755), volume.Root.Sync()))
	}
	if wantText(t, f.log(), "task block died of signal 9", "task block was restarted"); must(volume.Tasks())[0].Measurement != measured {
		t.Error("another program was started")
	}
	if f.Placement != system.Linked { // that would be this process
		kill(t, volume, "fs")
	}
	_ = volume.Close()
	f.with(func(root *client.Dir) { check(t, must(model.Read(root)).Diff(m.State())) })
}

func TestAServerThatKeepsDyingIsGivenUp(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	volume, dying := f.open(), probe("dying", "exit", "1")
	dying.Provides, dying.Restart, dying.Grants = "dying", true, nil
	check(t, volume.Start(dying))
	eventually(t, "the supervisor to give up", func() bool { return strings.Contains(f.log(), "task dying is not restarted") })
	wantText(t, errorOf(volume.Grant("dying", "", ipc.Read)).Error(), "exited with status 1")
}

func TestStatusFollowsARestartAndAKillLeavesNoStaleLock(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	command, pids := startStubborn(f)
	check(t, syscall.Kill(pids[1], syscall.SIGKILL))
	eventually(t, "the new block server to be listed", func() bool {
		stdout, _ := f.tfs(0, "status", "STORE", "--json")
		return strings.Contains(stdout, `"name": "block"`) && !strings.Contains(stdout, fmt.Sprintf(`"pid": %d,`, pids[1]))
	})
	check(t, command.Process.Kill())
	check(t, must(system.Open(f.Options)).Close())
}

func TestSyncIsOneFdatasyncAndTheAnchorIsReplacedSafely(t *testing.T) {
	t.Parallel()
	strace, err := exec.LookPath("strace")
	rig.Need(t, err == nil, "strace")
	f := newFixture(t)
	f.write(map[string][]byte{"data": make([]byte, 64*blockSize)})
	command := f.command("run", "STORE", "--no-sandbox", "--grant", "/:rw", "--", "tfs-bench", `{"Name":"sync-overwrite","Size":64,"Samples":200}`)
	command.Path, command.Args = strace, append([]string{"strace", "-fy", "--seccomp-bpf", "-o", f.path("trace"),
		"-e", "trace=fsync,fdatasync,syncfs,renameat", "-e", "signal=none", command.Path}, command.Args[1:]...)
	if os.Geteuid() != 0 { // only a root may see the descriptors of a task, whose program is unreadable
		command = inOwnNamespaces(command, `exec "$0" "$@"`)
	}
	run(t, 0, command)
	var anchor string
	journal := 0
	for line := range strings.Lines(string(must(os.ReadFile(f.path("trace"))))) {
		call := regexp.MustCompile(`^\d+ +(\w+)\(\d+<([^>]*)>`).FindStringSubmatch(line)
		switch {
		case call == nil:
		case strings.HasPrefix(call[2], f.State):
			anchor += call[1] + map[bool]string{true: "(directory) ", false: "(file) "}[call[2] == f.State]
		default:
			journal++
		}
	}
	if syncs := 200 + 100; journal < syncs || journal > syncs+20 { // the rest is opening and closing
		t.Errorf("%d Syncs took %d calls", syncs, journal)
	}
	anchor, syncedFirst := strings.CutPrefix(anchor, "fsync(directory) fsync(directory) ") // before the anchor is read, and as it is found up to date
	if !syncedFirst || anchor == "" || strings.ReplaceAll(anchor, "fsync(file) renameat(directory) fsync(directory) ", "") != "" {
		t.Errorf("the anchor was moved by %s", anchor)
	}
}

func TestAFullDiskLosesNothingAndCanBeFreedFromInside(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	check(t, os.WriteFile(f.path("big"), model.Content(1, 3<<20), 0o600))
	command := inOwnNamespaces(f.command(), `
		mkdir small && mount -t tmpfs -o size=5m tmpfs small || exit
		step() { tfs "$@" 2>&1; echo "$1: $?"; }
		tfs init small/s >/dev/null 2>&1
		step put small/s big first
		step put small/s big second
		step get small/s first out; cmp big out
		cat /dev/zero >small/filler 2>/dev/null
		step put small/s big second
		step check small/s
		step put small/s passphrase tiny
		step rm small/s first
		step put small/s passphrase tiny
		df --output=avail small | { read _; read free; [ $free -gt 3000 ] || echo differ; }
		rm small/filler
		step put small/s big second
		step get small/s second out; cmp big out
		step check small/s`)
	stdout, _ := run(t, 0, command)
	codes := regexp.MustCompile(`(?m)^\w+: \d+$|differ`).FindAllString(stdout, -1)
	if wantText(t, stdout, "no space left"); strings.Join(codes, ", ") != "put: 0, put: 1, get: 0, put: 1, check: 0, put: 1, rm: 0, put: 0, put: 0, get: 0, check: 0" {
		t.Errorf("%s", stdout)
	}
}

func TestAStoreThatCannotBeReadIsNotCalledTamperedWith(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"unreadable": []byte("a")})
	f.write(map[string][]byte{"fine": []byte("b")})
	var segment string
	f.with(func(root *client.Dir) { segment = f.container(root, "unreadable").extents()[0].segment })
	check(t, os.Chmod(segment, 0)) // a task has no right to override that, not even root's
	for _, args := range []string{"cat STORE unreadable", "get STORE / out", "check STORE", "check STORE --repair"} {
		stdout, stderr := f.tfs(1, strings.Fields(args)...)
		if wantText(t, stderr, "/unreadable", "input/output error"); strings.Contains(stdout+stderr, "integrity") || strings.Contains(stderr, "tamper") {
			t.Errorf("%s: %s%s", args, stdout, stderr)
		}
	}
	wantText(t, string(must(os.ReadFile(f.path("out/fine")))), "b")
	check(t, os.Chmod(segment, 0o600))
	check(t, readBack(t, f.Options, map[string][]byte{"unreadable": []byte("a")}))
}

func TestStrangersInTheStoreAreListedAndNeitherServedNorDeleted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("old")})
	strangers := snapshot{".DS_Store": {1}, "._keys": {2}}
	for name, content := range takeSnapshot(f.Store) {
		strangers[name+" (conflicted copy)"] = content
	}
	for name, content := range strangers {
		check(t, os.WriteFile(filepath.Join(f.Store, name), content, 0o600))
	}
	files := map[string][]byte{"file": []byte("new")}
	f.write(files)
	check(t, readBack(t, f.Options, files))
	f.tfs(0, "rm", "STORE", "file")

	var report struct{ Strangers []struct{ Path string } }
	stdout, _ := f.tfs(0, "check", "STORE", "--repair", "--json")
	check(t, json.Unmarshal([]byte(stdout), &report))
	listed, left := snapshot{}, takeSnapshot(f.Store)
	for _, stranger := range report.Strangers {
		listed[stranger.Path] = left[stranger.Path]
	}
	if !listed.equal(strangers) {
		t.Errorf("listed or left: %s", stdout)
	}
}
