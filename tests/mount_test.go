package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// No test of mounts is parallel: another test's child could inherit an open file, and keep the mount busy.

func TestUnmountSavesAllAndEndsTheTasks(t *testing.T) {
	m := mounted(t)
	status := m.status()
	file := must(os.Create(m.in("open")))
	must(file.WriteString("kept"))

	_, message := run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "is busy", "stays mounted")
	_, message = run(t, 1, m.command("mount", "STORE", m.point))
	wantText(t, message, "already")
	check(t, file.Close())

	m.unmount()
	status.wantGone(t)
	m.wantStored("open", "kept")
	_, message = run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "no volume is mounted")
}

func TestTheGatewayIsSandboxed(t *testing.T) {
	pid := mounted(t).status().pid("gateway")
	if status := procStatus(pid); status["Seccomp"] != "2" || status["NoNewPrivs"] != "1" || strings.Trim(status["CapEff"], "0") != "" {
		t.Errorf("the gateway is not confined: %v", status)
	}
}

func TestAMountStopsCleanly(t *testing.T) {
	m := newMounting(t)
	const largeSize = 64 << 20 // more than the kernel hands over at once
	terminate := func(command *exec.Cmd) { check(t, command.Process.Signal(syscall.SIGTERM)) }
	for name, stop := range map[string]func(*exec.Cmd){
		"signal": terminate,
		"umount": func(*exec.Cmd) { m.umount() },
		"signal while in use": func(command *exec.Cmd) {
			file := must(os.OpenFile(m.in("signal while in use"), os.O_RDWR|os.O_TRUNC, 0))
			defer file.Close()
			must(file.WriteString("signal while in use"))
			large := must(os.Create(m.in("large")))
			defer large.Close()
			must(large.Write(bytes.Repeat([]byte{1}, largeSize)))
			terminate(command)
			eventually(t, "the end", func() bool { return isDead(command.Process.Pid) })
		},
	} {
		command, status := m.foreground()
		m.put(name, name)
		stop(command)
		if err := command.Wait(); err != nil || m.isMounted() {
			t.Fatalf("%s: %v, mounted: %v\n%s", name, err, m.isMounted(), m.log())
		}
		status.wantGone(t)
		m.wantStored(name, name)
	}
	if stored, _ := m.tfs(0, "cat", "STORE", "large"); strings.Count(stored, "\x01") != largeSize {
		t.Errorf("%d of the bytes of an open file were kept", strings.Count(stored, "\x01"))
	}
}

func TestCommandsRightAfterAnOutsideUmountWork(t *testing.T) {
	m := newMounting(t)
	for _, content := range []string{"first", "second", "third"} {
		m.mount()
		m.put("file", content)
		m.umount()
		m.mount()
		m.want("file", content)
		m.umount()
		m.wantStored("file", content)
	}
}

func TestAMountEndsWithItsTasksAndKeepsWhatWasSynced(t *testing.T) {
	m := newMounting(t)
	for _, victim := range []string{"gateway", "fs"} {
		command, status := m.foreground()
		file := must(os.Create(m.in(victim)))
		must(file.WriteString("synced"))
		check(t, file.Sync())
		check(t, syscall.Kill(status.pid(victim), syscall.SIGKILL))
		if err := command.Wait(); err == nil || m.isMounted() {
			t.Errorf("without %s: %v, mounted: %v", victim, err, m.isMounted())
		}
		_ = file.Close() // the mount is gone
		wantText(t, m.log(), "task "+victim)
		m.wantStored(victim, "synced")
	}
}

func TestSyncKeepsWhatOnlyTheKernelHad(t *testing.T) {
	m := newMounting(t)
	command, status := m.foreground()
	m.put("file", "")
	m.tfs(0, "sync", "STORE")
	check(t, os.CopyFS(m.path("older"), os.DirFS(m.Store)))

	// Closing a descriptor writes back, as every child of this process does with its copy. A mapping needs none.
	file := must(os.OpenFile(m.in("file"), os.O_RDWR, 0))
	check(t, file.Truncate(5))
	page := must(unix.Mmap(int(file.Fd()), 0, 5, unix.PROT_WRITE, unix.MAP_SHARED))
	check(t, file.Close())
	copy(page, "dirty")
	m.tfs(0, "sync", "STORE")
	check(t, command.Process.Kill())
	_ = command.Wait() // it was killed
	eventually(t, "the tasks' end", func() bool { return isDead(status.pid("fs")) && isDead(status.pid("gateway")) })
	check(t, unix.Munmap(page))

	_, message := run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "is unmounted", "killed")
	m.tfs(5, "cat", m.path("older"), "file")
	m.wantStored("file", "dirty")
}

func TestACommandSeesAllThatIsStillOpenAndDirty(t *testing.T) {
	const size = 16 << 20
	m := mounted(t)
	for round := range byte(4) {
		name := fmt.Sprint(round)
		file := must(os.Create(m.in(name)))
		check(t, file.Truncate(size))
		mapped := must(unix.Mmap(int(file.Fd()), 0, size, unix.PROT_WRITE, unix.MAP_SHARED))
		check(t, file.Close())
		for at := 0; at < size; at += 2 * blockSize { // scattered pages make many requests
			mapped[at] = 1
		}
		stored, _ := m.tfs(0, "cat", "STORE", name)
		if check(t, unix.Munmap(mapped)); strings.Count(stored, "\x01") != size/(2*blockSize) {
			t.Errorf("%d of %d pages were written back", strings.Count(stored, "\x01"), size/(2*blockSize))
		}
	}
}

func TestMountsThatCannotWorkAreRefused(t *testing.T) {
	m := newMounting(t)
	check(t, os.WriteFile(m.path("wrong"), []byte("wrong"), 0o600))
	m.write(map[string][]byte{"file": nil})
	for _, refusal := range []struct {
		code int
		says string
		args []string
	}{
		{2, "inside the mount point", []string{"STORE", m.dir}},
		{2, "inside the mount point", []string{"STORE", m.Store}},
		{1, "no such file", []string{"STORE", m.path("absent")}},
		{1, "not a directory", []string{"STORE", m.path("key")}},
		{1, "not a directory", []string{"STORE", m.point, "--subtree=file"}},
		{3, "passphrase", []string{m.Store, m.point, "--passfile=" + m.path("wrong")}},
	} {
		_, message := run(t, refusal.code, m.command(append([]string{"mount"}, refusal.args...)...))
		wantText(t, message, refusal.says)
		if m.isMounted() || m.status().InUse {
			t.Fatalf("%q left something behind", refusal.args)
		}
	}
}

func TestAnOrdinaryUserMountsThroughFusermount(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to act as another user")
	needPrograms(t, "fusermount3", "setpriv")
	m := newMounting(t)
	check(t, os.Chmod(filepath.Dir(m.dir), 0o755))
	check(t, os.WriteFile(m.path("as-user"), fmt.Appendf(nil, `set -e
		tfs init own >/dev/null
		mount="tfs mount own"
		PATH=%[1]s $mount "$1" 2>&1 || echo "missing: $?"
		setpriv --no-new-privs $mount "$1" 2>&1 || echo "blocked: $?"
		tfs status own | grep -c gateway || true
		$mount "$1"
		echo mine > "$1/file"
		stat -c 'owner %%u' "$1/file"
		(cd "$1"; tfs unmount "$1" 2>&1 || echo "busy: $?")
		tfs unmount "$1"
		tfs cat own file`, rig.Binaries), 0o644))
	// In a mount namespace of its own, the device has the mode that distributions give it.
	command := m.command()
	command.Path, command.Args = "/bin/sh", []string{"sh", "-ec", `
		mkdir dev; mount -t tmpfs dev dev; chown -R 65534 .
		mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		exec setpriv --reuid=65534 --regid=65534 --clear-groups sh as-user "$0"`, m.point}
	command.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	output, _ := run(t, 0, command)
	wantText(t, output, "install the package fuse3\nmissing: 1", "fusermount3 failed", "blocked: 1\n0\nowner 65534", "is busy", "busy: 1\nmine")
}

func TestSubtreeAndReadOnlyMounts(t *testing.T) {
	m := newMounting(t)
	m.write(map[string][]byte{"outside": nil, "tree/inside": []byte("old")})
	m.mount("--subtree=tree", "--read-only")
	m.want("inside", "old")
	wantError(t, errorOf(os.Stat(m.in("outside"))), os.ErrNotExist)
	wantError(t, os.WriteFile(m.in("inside"), nil, 0), syscall.EROFS)
	m.wantStored("tree/inside", "old")

	m.remount("--subtree=tree")
	whole := m.mountPoint("whole")
	whole.mount("--read-only")
	whole.want("tree/inside", "old")
	m.put("inside", "newer")
	m.tfs(0, "sync", "STORE")
	whole.want("tree/inside", "newer")
	_, message := run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "another mount or command")
	whole.unmount()

	check(t, os.Mkdir(m.in("removed"), 0o755))
	removed := must(os.Open(m.in("removed")))
	check(t, errors.Join(os.Remove(m.in("removed")), errorOf(removed.Stat()), removed.Close()))
	m.want("inside", "newer")
}

func TestCommandsWorkThroughAMount(t *testing.T) {
	m := mounted(t)
	m.put("file", "from the mount")
	m.wantStored("file", "from the mount")
	before := m.status()

	check(t, os.WriteFile(m.path("wrong"), []byte("wrong"), 0o600))
	m.tfs(3, "cat", m.Store, "file", "--passfile="+m.path("wrong"))
	m.tfs(0, "init", "other", "--recovery-out=other-key")
	m.tfs(3, "cat", m.Store, "file", "--recovery-file=other-key")
	m.tfs(0, "ls", m.Store) // by the passphrase

	// Each look leaves the kernel with a name, the lack of one, or pages, which the next command outdates.
	wantError(t, errorOf(os.Stat(m.in("new"))), os.ErrNotExist)
	m.tfs(0, "put", "STORE", m.path("wrong"), "new")
	m.want("new", "wrong")
	m.tfs(0, "put", "STORE", m.path("wrong"), "file")
	m.want("file", "wrong")
	m.tfs(0, "mkdir", "STORE", "directory")
	m.tfs(0, "mv", "STORE", "new", "directory/moved")
	m.tfs(0, "rm", "STORE", "file")
	m.want("directory/moved", "wrong")
	if left := must(os.ReadDir(m.point)); len(left) != 1 || errorOf(os.Stat(m.in("file"))) == nil {
		t.Errorf("the mount still shows %v", left)
	}

	for _, content := range []string{"an app's words, which are longer", "fewer"} {
		m.tfs(0, "run", "STORE", "--grant=/directory:rw", "--", binary("probe"), "overwrite", "/directory", "moved", content)
		m.want("directory/moved", content)
	}
	if after := m.status(); len(after.Tasks) != len(before.Tasks) || after.pid("fs") != before.pid("fs") {
		t.Errorf("the tasks were %v, and are %v", before.Tasks, after.Tasks)
	}
	m.tfs(0, "check", "STORE")
	_, message := m.tfs(1, "check", "STORE", "--repair")
	wantText(t, message, "unmount it first")
}

func TestAFileOpenInAMountFollowsOtherWriters(t *testing.T) {
	m := mounted(t)
	open := func() *os.File { return must(os.OpenFile(m.in("log"), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o644)) }
	first := open()
	defer first.Close()
	must(first.WriteString("1"))
	m.tfs(0, "run", "STORE", "--grant=/:rw", "--", binary("probe"), "overwrite", "/", "log", "app ")
	second := open()
	defer second.Close()
	want := "app "
	for i, file := range []*os.File{first, second, first, second} {
		must(fmt.Fprint(file, i))
		check(t, file.Sync())
		want += fmt.Sprint(i)
		for _, reader := range []*os.File{first, second} {
			eventually(t, want, func() bool { return string(must(io.ReadAll(io.NewSectionReader(reader, 0, 100)))) == want })
		}
	}
	m.wantStored("log", want)
}

func TestDamageInAMountIsEIOAndLogged(t *testing.T) {
	m := newMounting(t)
	m.write(map[string][]byte{"directory/damaged": bytes.Repeat([]byte("secret"), 20_000), "intact": []byte("fine")})
	var container container
	m.with(func(root *client.Dir) { container = m.container(root, "directory/damaged") })
	container.flip(10*blockSize + 7)

	m.mount()
	wantError(t, errorOf(os.ReadFile(m.in("directory/damaged"))), syscall.EIO)
	m.want("intact", "fine")
	shown, _ := m.tfs(0, "status", "STORE")
	mount := m.status().Mounts[0]
	log := string(must(os.ReadFile(mount.Log)))
	for _, report := range []string{shown, log, strings.Join(mount.IntegrityErrors, "\n")} {
		wantText(t, report, "/directory/damaged", "integrity")
	}
	if mode := must(os.Stat(mount.Log)).Mode(); mode != 0o600 || strings.Contains(log, "secret") {
		t.Errorf("the log has mode %v and says:\n%s", mode, log)
	}
	check(t, os.Remove(m.in("directory/damaged")))
}
