package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A mountCopy is a shell in a new mount namespace with private propagation. Its $M is the mount point.
type mountCopy struct {
	started
	point string // the copy, as the test's own process reaches it
}

func (m *mounting) copyToNamespace() mountCopy {
	needPrograms(m.t, "unshare")
	command := exec.Command("unshare", "--mount", "--propagation=private", "sh", "-c", "echo; exec sh")
	if os.Geteuid() != 0 {
		command.Args = append([]string{"unshare", "--user", "--map-root-user"}, command.Args[1:]...)
	}
	command.Dir, command.Env = "/", append(os.Environ(), "M="+m.point)
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	shell := start(m.t, command)
	m.t.Cleanup(func() { _, _ = shell.input.Close(), shell.Wait() })
	return mountCopy{shell, fmt.Sprintf("/proc/%d/root%s", shell.Process.Pid, m.point)}
}

func (c mountCopy) do(script string) {
	c.t.Helper()
	must(fmt.Fprintf(c.input, "{ %s; } 2>&1; echo $?\n", script))
	if line := c.line(); line != "0" {
		c.t.Fatalf("%s: %s", script, line)
	}
}

// wantCutOff also fails if the copy has vanished, since the test would then have proved nothing.
func (c mountCopy) wantCutOff(name string) {
	c.t.Helper()
	wantError(c.t, errorOf(os.OpenFile(c.point+"/"+name, os.O_WRONLY|os.O_CREATE, 0o644)), syscall.ENOTCONN)
}

func (s mountStatus) awaitEnd(t testing.TB) {
	t.Helper()
	for _, task := range s.Tasks {
		eventually(t, "the end of "+task.Name, func() bool { return isDead(task.PID) })
	}
}

func TestUnmountingCutsOffAnUnusedCopy(t *testing.T) {
	m := newMounting(t)
	for name, stop := range map[string]func(*exec.Cmd){
		"unmount": func(*exec.Cmd) { m.unmount() },
		"umount":  func(*exec.Cmd) { m.umount() },
		"signal":  func(command *exec.Cmd) { check(t, command.Process.Signal(syscall.SIGTERM)) },
	} {
		command, status := m.foreground()
		other := m.copyToNamespace()
		other.do(fmt.Sprintf(`(cd "$M" && mkdir '%s' && cd '%[1]s' && printf kept >file && ln file link && ln -s file symlink && ls -lR .. >/dev/null)`, name))
		stop(command)
		eventually(t, "the end by "+name, func() bool { return isDead(command.Process.Pid) })
		if err := command.Wait(); err != nil || m.isMounted() {
			t.Fatalf("%s: %v, mounted: %v\n%s", name, err, m.isMounted(), m.log())
		}
		status.wantGone(t)
		other.wantCutOff(name + "/file")
		m.wantStored(name+"/file", "kept")
	}
}

func TestAMountStaysWhileAProgramUsesACopy(t *testing.T) {
	m := mounted(t)
	status, other := m.status(), m.copyToNamespace()
	other.do(`mkdir "$M/directory" && cp "$(command -v sleep)" "$M/sleep"`)
	for i, use := range []struct{ begin, goOn, end string }{
		{`exec 3>"$M/file"; printf before >&3`, `printf ' after' >&3`, `exec 3>&-`},
		{`cd "$M"`, `test -d directory`, `cd /`},
		{`cd "$M/directory"`, `env pwd -P >/dev/null`, `cd /`},
		{`"$M/sleep" 600 & until test /proc/$!/exe -ef "$M/sleep"; do kill -0 $! || exit; sleep 0.01; done`, `kill -0 $!`, `kill $!; ! wait $! 2>/dev/null`},
	} {
		other.do(use.begin)
		_, message := run(t, 1, m.command("unmount", m.point, fmt.Sprint("--force=", i == 0)))
		wantText(t, message, "is busy: process ", "in another mount namespace", "stays mounted")
		other.do(use.goOn)
		other.do(use.end)
	}
	m.want("file", "before after")
	m.unmount()
	status.wantGone(t)
	other.wantCutOff("file")
	m.wantStored("file", "before after")
}

func TestAnUnmountedVolumeServesItsLastUserAndThenEnds(t *testing.T) {
	m := mounted(t)
	status, other := m.status(), m.copyToNamespace()
	file := must(os.Create(other.point + "/file"))
	check(t, file.Truncate(2))
	page := must(unix.Mmap(int(file.Fd()), 0, 2, unix.PROT_WRITE, unix.MAP_SHARED))
	check(t, file.Close())
	page[0] = 'a'
	m.umount()
	_, message := run(t, 1, m.command("unmount", m.point))
	wantText(t, message, fmt.Sprintf("is unmounted, but process %d ", os.Getpid()), "stays unlocked")
	if !m.status().Mounts[0].IsDetached {
		t.Error("the status does not say that the volume is unmounted")
	}

	// Another volume at the same point hides neither the first one's socket, nor that the first one is unmounted.
	m.tfs(0, "init", "next", "--recovery-out=next-key")
	run(t, 0, m.command("mount", "next", m.point, "--recovery-file=next-key"))
	m.unmount()

	_, message = run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "stays unlocked")
	page[1] = 'b'
	check(t, unix.Munmap(page))
	if said, err := m.command("unmount", m.point).CombinedOutput(); err != nil { // the mount may have been faster
		wantText(t, string(said), "no volume is mounted")
	}
	status.awaitEnd(t)
	other.wantCutOff("file")
	m.wantStored("file", "ab")
}

// A descriptor that waits in a socket belongs to no process, and so stands for one whose process the user may not inspect.
func TestAnOpenFileThatNoProcessShowsIsNotCutOff(t *testing.T) {
	m := mounted(t)
	status, other := m.status(), m.copyToNamespace()
	ends := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0))
	defer unix.Close(ends[0])
	defer unix.Close(ends[1])
	file := must(os.Create(other.point + "/file"))
	must(file.WriteString("before"))
	check(t, errors.Join(unix.Sendmsg(ends[0], []byte{0}, unix.UnixRights(int(file.Fd())), nil, 0), file.Close()))
	_, message := run(t, 1, m.command("unmount", m.point, "--force"))
	wantText(t, message, "is unmounted, but", "/file open", "stays unlocked")

	control := make([]byte, unix.CmsgSpace(4))
	_, _, _, _, err := unix.Recvmsg(ends[1], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	check(t, err)
	file = os.NewFile(uintptr(must(unix.ParseUnixRights(&must(unix.ParseSocketControlMessage(control))[0]))[0]), "file")
	must(file.WriteString(" after"))
	check(t, file.Close())
	status.awaitEnd(t)
	m.wantStored("file", "before after")
}

func TestASignalSavesWhatIsDirtyInACopy(t *testing.T) {
	for _, isUnmounted := range []bool{false, true} {
		signalWithDirtyCopy(t, isUnmounted)
	}
}

func signalWithDirtyCopy(t *testing.T, isUnmounted bool) {
	m := newMounting(t)
	command, status := m.foreground()
	other := m.copyToNamespace()
	file := must(os.Create(other.point + "/file"))
	if isUnmounted {
		m.umount()
	}
	must(file.WriteString("dirty"))
	check(t, file.Truncate(6))
	page := must(unix.Mmap(int(file.Fd()), 0, 6, unix.PROT_WRITE, unix.MAP_SHARED))
	page[5] = ' '
	must(file.WriteAt([]byte("pages"), 6))
	check(t, command.Process.Signal(syscall.SIGTERM))
	check(t, command.Wait())
	status.wantGone(t)
	if _, err := file.WriteString(" too late"); errors.Join(err, file.Sync()) == nil {
		t.Error("a write after the end has succeeded")
	}
	_, _ = unix.Munmap(page), file.Close() // the failure has been told
	m.wantStored("file", "dirty pages")
}

func TestAProgramThatOpensFilesWhileACopyIsCutOffLosesNoWrite(t *testing.T) {
	m := newMounting(t)
	for round := range rig.Effort(1, 40) {
		m.mount()
		status, other := m.status(), m.copyToNamespace()
		name := fmt.Sprint(round)
		other.do(fmt.Sprintf(`: >"$M/%s"`, name))
		m.umount()
		// The pauses grow until the gateway finds a moment at which the file is not in use.
		var written strings.Builder
		for pause, began := time.Duration(0), time.Now(); ; pause += 20 * time.Microsecond {
			file, err := os.OpenFile(other.point+"/"+name, os.O_WRONLY|os.O_APPEND, 0)
			if errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED) {
				break
			}
			if check(t, err); time.Since(began) > time.Minute {
				t.Fatal("the copy is never cut off")
			}
			must(fmt.Fprintln(file, pause))
			fmt.Fprintln(&written, pause)
			check(t, file.Close())
			time.Sleep(pause)
		}
		status.awaitEnd(t)
		m.wantStored(name, written.String())
	}
}

func TestABindMountKeepsTheVolumeUntilItIsUnmountedToo(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for a bind mount")
	m := mounted(t)
	status, bound := m.status(), m.mountPoint("bound")
	check(t, unix.Mount(m.point, bound.point, "", unix.MS_BIND, ""))
	other := m.copyToNamespace()
	_, message := run(t, 1, m.command("unmount", m.point))
	wantText(t, message, "is unmounted, but the volume is still mounted at "+bound.point)
	if log := m.mountLog(); strings.Count(log, "stays unlocked, since the volume is still mounted at "+bound.point) != 1 {
		t.Errorf("after several attempts, the log does not name the cause once:\n%s", log)
	}
	bound.put("file", "kept")
	bound.umount()
	m.wantStored("file", "kept")
	status.wantGone(t)
	other.wantCutOff("file")
}

func TestTheLogSaysWhyAnUnmountedVolumeStaysUnlocked(t *testing.T) {
	m := mounted(t)
	status, other := m.status(), m.copyToNamespace()
	other.do(`cd "$M"`)
	m.umount()
	cause := fmt.Sprintf("stays unlocked, since process %d ", other.Process.Pid)
	eventually(t, "the cause in the log", func() bool { return strings.Contains(m.mountLog(), cause) })
	other.do("cd /")
	status.awaitEnd(t)
}

func TestAnIdleMountWaitsForABindMountButNotForAPropagatedOne(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for a bind mount")
	f := newMounting(t)
	bound, shared, peer := f.mountPoint("bound"), f.mountPoint("shared"), f.mountPoint("peer")
	check(t, unix.Mount(shared.point, shared.point, "", unix.MS_BIND, ""))
	check(t, unix.Mount("", shared.point, "", unix.MS_SHARED, ""))
	check(t, unix.Mount(shared.point, peer.point, "", unix.MS_BIND, ""))
	m := f.mountPoint("shared/volume")
	m.mount("--idle=1s")
	if check(t, unix.Mount(m.point, bound.point, "", unix.MS_BIND, "")); !m.isMounted() {
		t.Skip("this machine has held the test up for a whole second")
	}
	status := m.status()
	eventually(t, "the idle time to pass", func() bool { return strings.Contains(m.mountLog(), " idle ") })
	if wantText(t, m.mountLog(), "stays mounted, since it is also mounted at "+bound.point); !m.isMounted() {
		t.Error("the mount has ended beside a bind mount")
	}
	bound.umount()
	status.awaitEnd(t)
}

func TestAMountStaysWhileAnOverlayHasALayerInIt(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for overlayfs")
	needFUSE(t)
	m := newFixture(t).mountPoint(`a, b:c\d`)
	m.mount()
	m.plant("lower/", `a, b:c\d2/`)
	for _, name := range []string{"upper", "work", "lower"} {
		check(t, os.Mkdir(m.in(name), 0o755))
	}
	status, merged := m.status(), m.mountPoint("merged overlay")
	point := strings.NewReplacer(`\`, `\\`, ",", `\,`, ":", `\:`).Replace(m.point)
	wantBusy := func(words string) {
		t.Helper()
		_, message := run(t, 1, m.command("unmount", m.point))
		wantText(t, message, words+"the overlay at "+merged.point, "has a layer in the volume", "stays mounted")
	}

	check(t, unix.Mount("none", merged.point, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work", m.path("lower"), point)))
	wantBusy("is busy: ")
	merged.put("file", "kept")
	merged.umount()

	check(t, unix.Mount("none", merged.point, "overlay", 0, fmt.Sprintf("lowerdir=%s:%s/lower", m.path("lower"), point)))
	wantBusy("is busy: ")
	other := merged.copyToNamespace()
	merged.umount()
	other.do(`cd "$M"`)
	wantBusy(fmt.Sprintf("process %d (sh) uses ", other.Process.Pid))
	other.do("cd /")

	// Neither the unused copy counts, nor an overlay whose layer only begins like the mount point.
	check(t, unix.Mount("none", merged.point, "overlay", 0, fmt.Sprintf("lowerdir=%s:%s2", m.path("lower"), point)))
	m.unmount()
	merged.umount()
	status.wantGone(t)
	m.wantStored("upper/file", "kept")
}

func TestAnOverlayThatHasCachedAFileIsNamed(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for overlayfs")
	m := mounted(t)
	m.plant("lower/", "merged/")
	m.put("file", "kept")
	status, other := m.status(), m.copyToNamespace()
	other.do(fmt.Sprintf(`mount -t overlay none -o "lowerdir=$M:%s" '%s' && grep -q kept '%[2]s/file'`, m.path("lower"), m.path("merged")))
	if said, err := m.command("unmount", m.point).CombinedOutput(); err != nil { // Linux may have emptied its cache
		wantText(t, string(said), "the overlay at "+m.path("merged")+" in the mount namespace of process ", "stays unlocked")
	}
	other.do(fmt.Sprintf("umount '%s'", m.path("merged")))
	status.awaitEnd(t)
}

func TestAUseCountsAlthoughTheMountTableHidesTheCopy(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to unmount a copy")
	needPrograms(t, "perl")
	m := mounted(t)
	m.plant("empty/")
	check(t, os.Mkdir(m.in("directory"), 0o755))
	wantBusy := func() {
		t.Helper()
		_, message := run(t, 1, m.command("unmount", m.point))
		wantText(t, message, "in another mount namespace", "stays mounted")
	}

	detached := m.copyToNamespace()
	detached.do(`cd "$M/directory" && umount -l "$M"`)
	wantBusy()
	detached.do("cd /")

	// The first process of the namespace changes its root, and its child stays in the volume until the input ends.
	jailed := m.copyToNamespace()
	jailed.do(fmt.Sprintf(`exec perl -e '$| = 1; chdir $ENV{M} or die; if (fork) { chdir "/"; chroot shift or die; print "0\n"; wait } else { <STDIN> }' '%s'`, m.path("empty")))
	wantBusy()
	check(t, errors.Join(jailed.input.Close(), jailed.Wait()))
	m.unmount()
}

func TestUnmountingDoesNotWaitForAnotherMountThatHangs(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to unmount a copy")
	hung := mounted(t)
	other := hung.copyToNamespace()
	other.do(`cd "$M" && exec 3>file && umount -l "$M"`)
	m, gateway := mounted(t), hung.status().pid("gateway")
	m.copyToNamespace()
	check(t, syscall.Kill(gateway, syscall.SIGSTOP))
	defer func() { check(t, syscall.Kill(gateway, syscall.SIGCONT)) }()
	m.unmount()
}

func TestAMissingSubtreeIsNamedAsAPathInTheVolume(t *testing.T) {
	m := newMounting(t)
	_, message := run(t, 1, m.command("mount", "STORE", m.point, "--subtree=/nope"))
	wantText(t, message, "--subtree names /nope in the volume: no such file or directory")
}

func TestAnIdleMountEndsUnlessACopyIsInUse(t *testing.T) {
	m := newMounting(t)
	m.mount("--idle=1s")
	held, err := os.Open(m.point)
	if err != nil || !m.isMounted() {
		t.Skip("this machine has held the test up for a whole second")
	}
	status, other := m.status(), m.copyToNamespace()
	other.do(`printf kept >"$M/file"; cd "$M"`)
	check(t, held.Close())
	if time.Sleep(1500 * time.Millisecond); !m.isMounted() {
		t.Fatal("the mount has ended under a working directory")
	}
	other.do("cd /")
	status.awaitEnd(t)
	other.wantCutOff("file")
	m.wantStored("file", "kept")
}

func TestACopyOfAShareOrOfABackupIsCutOff(t *testing.T) {
	needFUSE(t)
	owner := newShareOwner(t)
	share := owner.mountPoint("mount point")
	owner.share(0, "mount", share.point)
	other := share.copyToNamespace()
	other.do(`printf kept >"$M/file"`)
	share.unmount()
	other.wantCutOff("file")
	owner.with(func(root *client.Dir) { wantText(t, string(must(root.ReadFile("file"))), "kept") })

	m := newMounting(t)
	m.write(map[string][]byte{"file": []byte("kept")})
	m.push(m.path("backups"))
	run(t, 0, m.command("backup", "mount", "STORE", m.path("backups"), m.point))
	other = m.copyToNamespace()
	other.do(`grep -q kept "$M/file"`)
	m.unmount()
	wantError(t, errorOf(os.Open(other.point+"/file")), syscall.ENOTCONN)
}

func TestCuttingOffACopyInAnOutageKeepsTheBacklog(t *testing.T) {
	m, service := inBucket(t)
	content := model.Content(1, 100_000)
	for _, end := range []string{"umount", "force"} {
		m.mount(impatient)
		status, other := m.status(), m.copyToNamespace()
		m.dirtyInOutage(end, content, func() { suspend(service) })
		if end == "force" {
			_, message := run(t, 1, m.command("unmount", m.point, "--force"))
			wantText(t, message, "given up", "/force")
			status.wantGone(t)
		} else {
			m.umount()
			eventually(t, "the copy to be cut off", func() bool { return errors.Is(errorOf(os.Stat(other.point+"/"+end)), syscall.ENOTCONN) })
		}
		other.wantCutOff(end)
		service.Inject(nil)
		status.awaitEnd(t)
	}
	m.wantStored("umount", string(content))
}

func TestAnOrdinaryUserCutsOffACopyInAUserNamespace(t *testing.T) {
	needPrograms(t, "fusermount3", "unshare")
	m := newMounting(t)
	command := m.command()
	command.Path, command.Args = "/bin/sh", []string{"sh", "-ec", `exec 2>&1; trap 'fusermount3 -uzq "$0" || true' EXIT
		mkfifo orders answers
		order() { echo "$1; echo" >&3; read -r answer <&4; test -z "$answer"; }
		for unmount in "tfs unmount" "fusermount3 -u"; do
			tfs mount store "$0" --recovery-file key
			M=$0 unshare --user --map-root-user --mount sh <orders >answers 2>&1 &
			exec 3>orders 4<answers
			order 'exec 5>>"$M/file"; printf a >&5'
			tfs unmount "$0" || echo "busy: $?"
			order 'printf b >&5; exec 5>&-'
			$unmount "$0"
			tfs cat store file --recovery-file key; echo " after $unmount"
			order 'LC_ALL=C cat "$M/file" 2>&1 | grep -q "not connected" || printf served'
			exec 3>&- 4<&-; wait
		done`, m.point}
	stdout, _ := run(t, 0, m.asOrdinaryUser()(command))
	wantText(t, stdout, "in another mount namespace", "busy: 1\nab after tfs unmount\n", "busy: 1\nabab after fusermount3 -u\n")
}

func TestSandboxesThatStartMeanwhileDoNotKeepAMount(t *testing.T) {
	m, neighbour := newMounting(t), newFixture(t)
	stop, failure := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			select {
			case <-stop:
				failure <- nil
				return
			default:
				if output, err := neighbour.command("ls", "STORE").CombinedOutput(); err != nil {
					failure <- fmt.Errorf("%w: %s", err, output)
					return
				}
			}
		}
	}()
	defer func() {
		close(stop)
		check(t, <-failure)
	}()
	for round := range rig.Effort(2, 100) {
		m.mount()
		// A child writes, because the neighbour's commands would inherit this process's descriptors for a moment.
		run(t, 0, exec.Command("sh", "-c", `printf $1 >"$0"`, m.in("file"), fmt.Sprint(round)))
		m.unmount()
		m.wantStored("file", fmt.Sprint(round))
	}
}
