package tests

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// A realStorage is one that a FUSE daemon serves. Those that need the kernel's own clients are in stores_guest_test.go.
type realStorage struct {
	name string
	// daemon returns a command that stays in the foreground, and shows at point what it keeps in the directory backing.
	daemon     func(t *testing.T, backing, point string) *exec.Cmd
	isLate     bool // one mount shows the other's files only after a while
	isSingle   bool // it can be mounted only once
	isThorough bool
}

// A mount is late unless both the daemon's listings and the kernel's file sizes are uncached.
var realStorages = []realStorage{
	{name: "sshfs", daemon: sshfsWith("dir_cache=no")},
	{name: "sshfs-cached", daemon: sshfsWith("dcache_timeout=1"), isLate: true, isThorough: true},
	{name: "exfat", daemon: exfatOnLoopDevice, isSingle: true},
	{name: "rclone", daemon: uncachedRclone},
	{name: "rclone-cached", daemon: rcloneWith("--vfs-cache-mode=full", "--vfs-write-back=100ms", "--dir-cache-time=100ms"), isLate: true},
	{name: "rclone-writes", daemon: rcloneWith("--vfs-cache-mode=writes", "--vfs-write-back=1s", "--dir-cache-time=1s"), isLate: true, isThorough: true},
}

var uncachedRclone = rcloneWith("--vfs-cache-mode=off", "--dir-cache-time=0")

func sshfsWith(options string) func(*testing.T, string, string) *exec.Cmd {
	return func(t *testing.T, backing, point string) *exec.Cmd {
		needPrograms(t, "sshfs")
		rig.Need(t, errorOf(os.Stat(sftpServer)) == nil, "openssh-sftp-server")
		link := filepath.Join(t.TempDir(), "link")
		check(t, os.WriteFile(link, []byte("exec "+sftpServer), 0o600))
		return exec.Command("sshfs", "-f", "-o", options+",ssh_command=sh "+link, "local:"+backing, point)
	}
}

func rcloneWith(flags ...string) func(*testing.T, string, string) *exec.Cmd {
	return func(t *testing.T, backing, point string) *exec.Cmd {
		needPrograms(t, "rclone")
		return exec.Command("rclone", append([]string{"mount", backing, point, "--config=/dev/null", "--cache-dir=" + t.TempDir()}, flags...)...)
	}
}

func exfatOnLoopDevice(t *testing.T, backing, point string) *exec.Cmd {
	rig.Need(t, os.Geteuid() == 0 && errorOf(os.Stat("/dev/loop-control")) == nil, "root and a loop device, which exfat-fuse needs")
	image, daemon, losetup := filepath.Join(backing, "image"), adminProgram(t, "mount.exfat-fuse"), adminProgram(t, "losetup")
	check(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 1<<30)))
	run(t, 0, exec.Command(adminProgram(t, "mkfs.exfat"), image))
	device, _ := run(t, 0, exec.Command(losetup, "--find", "--show", image))
	device = strings.TrimSpace(device)
	t.Cleanup(func() { run(t, 0, exec.Command(losetup, "--detach", device)) })
	return exec.Command(daemon, "-d", device, point) // only debugging keeps it in the foreground
}

// adminProgram also looks where an ordinary user's PATH does not.
func adminProgram(t *testing.T, name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if found, err := exec.LookPath(candidate); err == nil {
			return found
		}
	}
	rig.Need(t, false, name)
	return ""
}

// mountStorage returns a new mount point, and a function that kills its daemon. The end of the test does that too.
func mountStorage(t *testing.T, daemonFor func(*testing.T, string, string) *exec.Cmd, backing string) (point string, kill func()) {
	needFUSE(t)
	needPrograms(t, "fusermount3")
	m := &mounting{point: t.TempDir()}
	daemon := daemonFor(t, backing, m.point)
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	defer log.Close()
	daemon.Stderr, daemon.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	rig.OnOneCPU(func() { check(t, daemon.Start()) })
	kill = func() {
		_, _ = daemon.Process.Kill(), daemon.Wait() // it may have ended before
		detach(t, m.point)
	}
	t.Cleanup(kill)
	eventually(t, daemon.Path, func() bool { return m.isMounted() || isDead(daemon.Process.Pid) })
	if !m.isMounted() {
		t.Fatalf("%s has ended:\n%s", daemon.Path, must(os.ReadFile(log.Name())))
	}
	return m.point, kill
}

func detach(t *testing.T, point string) {
	if (&mounting{point: point}).isMounted() {
		run(t, 0, exec.Command("fusermount3", "-uz", point))
	}
}

// runScenario runs testdata/stores/scenario.sh, which says what its arguments are.
func (s realStorage) runScenario(t *testing.T, args ...string) {
	limited, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	script := exec.CommandContext(limited, "sh", append([]string{must(filepath.Abs("testdata/stores/scenario.sh"))}, args...)...)
	script.Dir, script.SysProcAttr = t.TempDir(), &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	script.Env = []string{
		"PATH=" + rig.Binaries + ":" + os.Getenv("PATH"), "XDG_CACHE_HOME=" + os.Getenv("XDG_CACHE_HOME"),
		fmt.Sprint("MIB=", rig.Effort(1, 40)), fmt.Sprint("ROUNDS=", rig.Effort(1, 4)),
		"LATE=" + map[bool]string{true: "yes", false: "no"}[s.isLate],
	}
	// A file, since a pipe would be waited for as long as a failed script's children hold it.
	log := must(os.Create(filepath.Join(script.Dir, "log")))
	defer log.Close()
	script.Stdout, script.Stderr = log, log
	var err error
	rig.OnOneCPU(func() { err = script.Run() })
	output := string(must(os.ReadFile(log.Name())))
	if err != nil {
		if script.Process != nil {
			_ = syscall.Kill(-script.Process.Pid, syscall.SIGKILL) // the group may be empty
		}
		detach(t, filepath.Join(script.Dir, "point-a"))
		detach(t, filepath.Join(script.Dir, "point-b"))
		t.Fatalf("%s: %v\n%s", args[0], err, output)
	}
	for _, outcome := range scenarioOutcome.FindAllString(output, -1) {
		t.Log(outcome)
	}
}

var scenarioOutcome = regexp.MustCompile(`(?m)^PASSED .*|^.* writes were acknowledged.*`)

func TestAStoreWorksOnRealStorage(t *testing.T) {
	t.Parallel()
	for _, s := range realStorages {
		t.Run(s.name, func(t *testing.T) {
			if s.isThorough {
				rig.OnlyThorough(t, "the same daemon is tested with other options")
			} else if s.name != "sshfs" {
				rig.Long(t)
			}
			t.Parallel()
			backing := t.TempDir()
			first, _ := mountStorage(t, s.daemon, backing)
			second := first
			if !s.isSingle {
				second, _ = mountStorage(t, s.daemon, backing)
			}
			t.Run("one-writer", func(t *testing.T) { s.runScenario(t, "one-writer", first, second) })
			t.Run("two-machines", func(t *testing.T) { s.runScenario(t, "two-machines", first, second) })
		})
	}
}

// Without its cache, rclone reports a sync as done and stores nothing before the file is closed.
func TestWhatWasSyncedOutlivesRcloneWithoutItsCache(t *testing.T) {
	t.Parallel()
	m := newMounting(t)
	backing := m.Store
	point, killRclone := mountStorage(t, uncachedRclone, backing)
	m.Store, m.isKeyed = point, true
	command, tasks := m.foreground()
	file := must(os.Create(m.in("synced")))
	defer file.Close()
	content := ""
	for round := range 3 {
		piece := strings.Repeat(fmt.Sprint(round), 3*blockSize)
		content += piece
		must(file.WriteString(piece))
		check(t, file.Sync())
	}
	killRclone() // first, or the block server's death would close its files, and have rclone store them
	_, _ = command.Process.Kill(), command.Wait()
	for _, task := range tasks.Tasks {
		eventually(t, task.Name+" to end", func() bool { return isDead(task.PID) })
	}
	m.Store = backing
	m.wantStored("synced", content)
	m.tfs(0, "check", "STORE")
}

// A file server's client may have vanished. Linux then ends its lease after fs.lease-break-time, by default 45 s.
func TestALeaseThatIsNeverGivenBackIsWaitedForWithinTheStoreTimeout(t *testing.T) {
	if !rig.Thorough() {
		t.Skip("only in 'make thorough'")
	}
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("content")})
	leased := must(os.Open(must(filepath.Glob(filepath.Join(f.Store, "*-0.keys")))[0]))
	defer leased.Close()
	must(unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_WRLCK)) // Go ignores the signal that asks for it back
	_, stderr := f.tfs(1, "cat", "STORE", "file", "--store-timeout=2s")
	wantText(t, stderr, "the store did not answer in time")
	if got, _ := f.tfs(0, "cat", "STORE", "file", "--store-timeout=2m"); got != "content" {
		t.Errorf("the file holds %q", got)
	}
}
