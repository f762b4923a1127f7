// Package tests holds the tests that run real processes in real sandboxes.
package tests

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const blockSize = 4096

func TestMain(m *testing.M) { os.Exit(rig.Main(m.Run)) }

func binary(name string) string { return filepath.Join(rig.Binaries, name) }

// Nearly every line of these tests makes one of these checks, so they have short names here.
var (
	check      = expect.NoError
	wantError  = expect.Error
	wantText   = expect.Text
	eventually = expect.Eventually
)

func must[T any](value T, err error) T { return expect.Must(value, err) }

func errorOf[T any](value T, err error) error { return expect.ErrorOf(value, err) }

// A fixture is a new volume in a scratch directory.
type fixture struct {
	system.Options
	t        testing.TB
	dir      string
	passfile string
	scheme   fsproto.Scheme // that the top directory passes on
	env      []string       // further variables of commands
	isKeyed  bool           // its file "key" opens a store that it did not come with
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{t: t, dir: t.TempDir()}
	f.Options = must(rig.Create(f.dir))
	f.Placement, f.scheme, f.passfile = variantOf(t, system.Placements()), variantOf(t, fsproto.Schemes()), f.path("passphrase")
	f.Stderr = must(os.Create(f.path("log")))
	t.Cleanup(func() {
		if log := f.log(); f.Stderr.Close() != nil || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic: ") {
			t.Errorf("the tasks' log:\n%s", log)
		}
	})
	check(t, os.WriteFile(f.path("passphrase"), []byte(rig.Passphrase), 0o600))
	check(t, os.WriteFile(f.path("key"), f.Credential.Text, 0o600))
	if f.scheme != fsproto.Inherit {
		f.SkipsMapping = true
		f.with(func(root *client.Dir) { check(t, root.SetIntegrity(".", f.scheme)) })
		f.SkipsMapping = false
	}
	return f
}

// runUnder runs tests again, under a placement or an integrity scheme of that name. Only a long run takes them all.
func runUnder(t *testing.T, variant string, tests ...func(*testing.T)) {
	for i, test := range tests {
		t.Run(variant+"/"+nameOf(test), func(t *testing.T) {
			if i%4 != 0 {
				rig.Long(t)
			}
			test(t)
		})
	}
}

// runUnderEach runs every test under every variant in 'make thorough'. Otherwise the variants take turns.
func runUnderEach[T system.Placement | fsproto.Scheme](t *testing.T, variants []T, tests ...func(*testing.T)) {
	for i, variant := range variants {
		runUnder(t, fmt.Sprint(variant), rig.Sample(tests, len(variants), i)...)
	}
}

func nameOf(test func(*testing.T)) string {
	return filepath.Ext(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name())[len(".Test"):]
}

func variantOf[T system.Placement | fsproto.Scheme](t testing.TB, all []T) (none T) {
	for _, variant := range all {
		if strings.Contains(t.Name(), fmt.Sprint("/", variant, "/")) {
			return variant
		}
	}
	return none
}

// leafAt returns where a leaf from 1 to 127 lies in its container.
func (f *fixture) leafAt(leaf int64) int64 {
	if f.scheme > fsproto.Merkle {
		return leaf * blockSize
	}
	return (leaf + 1) * blockSize // after a node
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fixture) log() string { return string(must(os.ReadFile(f.path("log")))) }

// open boots the system. It is stopped at the end of the test, if not before.
func (f *fixture) open() *system.Volume {
	f.t.Helper()
	volume, err := system.Open(f.Options)
	check(f.t, err)
	f.t.Cleanup(func() { _ = volume.Close() })
	return volume
}

func openOnOneCPU(options system.Options) (volume *system.Volume, err error) {
	rig.OnOneCPU(func() { volume, err = system.Open(options) })
	return volume, err
}

// with runs use on the whole volume, and saves it.
func (f *fixture) with(use func(root *client.Dir)) {
	f.t.Helper()
	var volume *system.Volume
	if f.SkipsMapping { // mappings and their races keep all CPUs
		rig.OnOneCPU(func() { volume = f.open() })
	} else {
		volume = f.open()
	}
	use(must(volume.Dir("", ipc.ReadWrite)))
	check(f.t, volume.Close())
}

func (f *fixture) write(files map[string][]byte) {
	defer func(skips bool) { f.SkipsMapping = skips }(f.SkipsMapping)
	f.SkipsMapping = true
	f.with(func(root *client.Dir) {
		for name, data := range files {
			check(f.t, root.MkdirAll(filepath.Dir(name), 0o755))
			check(f.t, root.WriteFile(name, data, 0o644))
		}
	})
}

// command returns a tfs command for the fixture's store, which STORE in args stands for.
// It unlocks the volume that the fixture came with by its recovery key, which is faster.
func (f *fixture) command(args ...string) *exec.Cmd {
	command := exec.Command(filepath.Join(f.Binaries, "tfs"), args...)
	if i := slices.Index(command.Args, "STORE"); i >= 0 {
		command.Args[i] = f.Store
	}
	if (f.isKeyed || filepath.Base(f.Store) == "store" && f.Credential.IsRecoveryKey) && slices.Contains(args, "STORE") {
		command.Args = slices.Insert(command.Args, 1, "--recovery-file="+f.path("key"))
	}
	if f.Placement != "" {
		command.Args = slices.Insert(command.Args, 1, "--placement="+string(f.Placement))
	}
	command.Dir = f.dir
	command.Env = []string{"XDG_STATE_HOME=" + f.path("state"), "TFS_PASSFILE=" + f.passfile, "PATH=" + rig.Binaries, "TFS_TPM=" + cmp.Or(f.TPM, "none")}
	if helper, err := exec.LookPath("fusermount3"); err == nil && os.Geteuid() != 0 {
		command.Env = append(command.Env, "PATH="+rig.Binaries+":"+filepath.Dir(helper))
	}
	command.Env = append(append(command.Env, "XDG_CACHE_HOME="+os.Getenv("XDG_CACHE_HOME"), "TFS_KERNEL="+f.Kernel), f.env...)
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return command
}

// unaltered returns the fixture on the programs that 'make' has built and counted.
func (f *fixture) unaltered() *fixture {
	other := *f
	if f.Binaries == rig.Binaries {
		other.Binaries = rig.Unaltered
	}
	return &other
}

// withBinary returns the fixture as an installation sees it in which write has made one binary.
func (f *fixture) withBinary(changed string, write func(name string)) *fixture {
	other := *f
	other.Binaries = f.t.TempDir()
	for _, entry := range must(os.ReadDir(rig.Binaries)) {
		if name := filepath.Join(other.Binaries, entry.Name()); entry.Name() == changed {
			write(name)
		} else {
			check(f.t, os.Link(binary(entry.Name()), name))
		}
	}
	return &other
}

// inOwnNamespaces runs a script with command's arguments, as root of a user and a
// mount namespace of its own. Its limits and mounts end with it.
func inOwnNamespaces(command *exec.Cmd, script string) *exec.Cmd {
	command.Path, command.Args = "/bin/sh", append([]string{"sh", "-c", script}, command.Args...)
	command.Env = append(command.Env, "PATH="+rig.Binaries+":/usr/bin:/bin")
	command.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS
	command.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	command.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	return command
}

// giveTopToRoot lets a script write in a mount [inOwnNamespaces], where no other user is known.
func (f *fixture) giveTopToRoot() {
	if os.Geteuid() != 0 {
		f.with(func(root *client.Dir) { check(f.t, root.Chown("/", 0, 0)) })
	}
}

func run(t testing.TB, want int, command *exec.Cmd) (stdout, stderr string) {
	t.Helper()
	var out, messages bytes.Buffer
	command.Stdout, command.Stderr = &out, &messages
	if err := command.Run(); command.ProcessState.ExitCode() != want {
		t.Fatalf("%q: %v, want exit code %d\n%s%s", command.Args[1:], err, want, &out, &messages)
	}
	return out.String(), messages.String()
}

// tfs runs a command that must end with the given exit code.
func (f *fixture) tfs(want int, args ...string) (stdout, stderr string) {
	f.t.Helper()
	rig.OnOneCPU(func() { stdout, stderr = run(f.t, want, f.command(args...)) })
	return stdout, stderr
}

func (f *fixture) wantStored(name, content string) {
	f.t.Helper()
	if got, _ := f.tfs(0, "cat", "STORE", name); got != content {
		f.t.Errorf("the volume holds %q in %s, want %q", got, name, content)
	}
}

// A console is the test's end of the tasks' standard streams.
type console struct {
	input  *os.File
	output *bufio.Reader
}

func pipe(t testing.TB) (reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { _, _ = reader.Close(), writer.Close() })
	return reader, writer
}

func newConsole(t testing.TB) (c console, stdin, stdout *os.File) {
	stdin, c.input = pipe(t)
	output, stdout := pipe(t)
	check(t, output.SetReadDeadline(time.Now().Add(2*time.Minute)))
	c.output = bufio.NewReader(output)
	return c, stdin, stdout
}

func (f *fixture) console() (c console) {
	c, f.Stdin, f.Stdout = newConsole(f.t)
	return c
}

func (c console) line() string { return strings.TrimSuffix(must(c.output.ReadString('\n')), "\n") }

func (c console) resume() { must(c.input.WriteString("\n")) }

func probe(name string, args ...string) control.Task {
	return system.App(name, binary("probe"), args, system.DirectoryGrant("/", ipc.ReadWrite))
}

func pidOf(volume *system.Volume, name string) int {
	tasks := must(volume.Tasks())
	return tasks[slices.IndexFunc(tasks, func(t control.TaskInfo) bool { return t.Name == name })].PID
}

// kill ends a task of this test's own system, and waits until it has ended or has a successor.
func kill(t testing.TB, volume *system.Volume, name string) {
	pid := pidOf(volume, name)
	check(t, syscall.Kill(pid, syscall.SIGKILL))
	eventually(t, name+" to end", func() bool {
		return !slices.ContainsFunc(must(volume.Tasks()), func(task control.TaskInfo) bool { return task.PID == pid && task.Running })
	})
}

func adjust(name string, change func(*control.Task)) func([]control.Task) []control.Task {
	return func(tasks []control.Task) []control.Task {
		change(&tasks[slices.IndexFunc(tasks, func(t control.Task) bool { return t.Name == name })])
		return tasks
	}
}

// procStatus returns the fields of /proc/PID/status, or none if the process is gone.
func procStatus(pid int) map[string]string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	fields := map[string]string{}
	for line := range strings.Lines(string(status)) {
		key, value, _ := strings.Cut(line, ":")
		fields[key] = strings.TrimSpace(value)
	}
	return fields
}

func isDead(pid int) bool {
	state := procStatus(pid)["State"]
	return state == "" || strings.HasPrefix(state, "Z")
}

func flipByte(t testing.TB, name string, offset int64) {
	file := must(os.OpenFile(name, os.O_RDWR, 0))
	defer file.Close()
	var one [1]byte
	must(file.ReadAt(one[:], offset))
	one[0] ^= 0x10
	check(t, errorOf(file.WriteAt(one[:], offset)))
}
