package tests

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests give a volume an hour where it must go on or let a program go, and three seconds where it must give up.
const (
	patient   = "--store-timeout=1h"
	impatient = "--store-timeout=3s"
)

// These tests mount, and spend most of their time waiting. They run beside each other and beside no others.
func TestOutagesInMounts(t *testing.T) {
	for _, test := range []func(*testing.T){
		testAMountOutlastsADroppedLinkAndADiskThatReturns,
		testUnsavedFilesCanBeCopiedOutWhileTheDiskIsAway,
		testEveryChangeFailsInAnOutageAndUnmountingIsRefused,
		testAProgramThatWaitsForTheStoreCanBeKilled,
		testAProgramWhoseChangeIsStuckInTheVolumeCanBeKilled,
		testWriteBackThatTheVolumeCannotTakeIsKeptUntilItCan,
		testABacklogOverwritesNothingNewerAndKeepsItsHostRunning,
		testAShareGivesUpSilentStorageAfterItsTimeOut,
		testAFullStoreRefusesNewFilesInAMountAndLetsOldOnesGo,
		testForcedUnmountingSaysWhatIsLost,
		testALossBeforeTheFirstCommitIsDatedFromTheMounting,
		testAVolumeThatWasUnmountedInAnOutageWaitsToSave,
		testTheBlockServerOfABucketIsRestartedAndLosesNothing,
		testAVolumeWhoseStoreWasReplacedFailsForGood,
		testWriteBackThatTheVolumeRefusedIsNeverCalledSaved,
		testAShareOutlastsADiskThatReturnsAndWritesNothingInItsPlace,
	} {
		t.Run(nameOf(test), func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
	t.Run("linked/backlog", func(t *testing.T) {
		rig.Long(t)
		t.Parallel()
		testWriteBackThatTheVolumeCannotTakeIsKeptUntilItCan(t)
	})
}

func testAMountOutlastsADroppedLinkAndADiskThatReturns(t *testing.T) {
	m, server := onFileServer(t)
	m.mount(patient)
	large := string(model.Content(1, 5<<20))
	m.put("before the drop", large)
	check(t, syscall.Kill(server.linkPID(), syscall.SIGKILL)) // sshfs reconnects, and all descriptors are dead
	m.put("after the drop", "x")
	check(t, syncFile(m.point))

	m.put("before the pull", large)
	server.remove()
	synced := make(chan error, 1)
	go func() { synced <- errors.Join(os.WriteFile(m.in("meanwhile"), []byte("y"), 0o644), syncFile(m.point)) }()
	m.awaitHealth("waiting", "no such file or directory")
	server.connect()
	check(t, <-synced)
	m.awaitHealth("healthy", "")
	wantText(t, m.mountLog(), "waiting for its store", "the volume is healthy")

	m.unmount()
	for name, content := range map[string]string{"before the drop": large, "after the drop": "x", "before the pull": large, "meanwhile": "y"} {
		m.wantStored(name, content)
	}
	m.tfs(0, "check", "STORE")
}

func testUnsavedFilesCanBeCopiedOutWhileTheDiskIsAway(t *testing.T) {
	m, server := onFileServer(t)
	m.mount(impatient)
	m.put("notes", "an afternoon")
	server.remove()
	wantError(t, errors.Join(os.Mkdir(m.in("unsaved"), 0o755), syncFile(m.point)), syscall.EIO)
	_, stderr := m.tfs(1, "sync", "STORE")
	wantText(t, stderr, "the store reports")
	m.want("notes", "an afternoon")
	m.tfs(0, "ls", "STORE")
}

// It runs beside no other test that mounts, since a sandbox that starts on a hanging file system holds on to
// all mounts. Others can only delay its own end, which it waits for.
func TestAHangingFileServerIsNamedAndCanBeLeftBehind(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	m, server := onFileServer(t)
	m.mount(impatient)
	for _, comesBack := range []bool{true, false} {
		link := server.linkPID()
		check(t, syscall.Kill(link, syscall.SIGSTOP))
		if err := os.WriteFile(m.in("acknowledged"), []byte("kept"), 0o644); err != nil && comesBack {
			t.Fatal(err)
		}
		wantError(t, errors.Join(os.Mkdir(m.in("unsaved"), 0o755), syncFile(m.point)), syscall.EIO)
		if m.awaitHealth("waiting", ""); !comesBack {
			run(t, 1, m.command("unmount", m.point, "--force"))
		}
		check(t, syscall.Kill(link, syscall.SIGCONT))
		if comesBack {
			m.awaitHealth("healthy", "")
			check(t, errors.Join(os.RemoveAll(m.in("unsaved")), os.Rename(m.in("acknowledged"), m.in("saved")), syncFile(m.point)))
		}
	}
	eventually(t, "the store's lock", func() bool { return m.command("ls", "STORE").Run() == nil })
	m.wantStored("saved", "kept")
}

func testEveryChangeFailsInAnOutageAndUnmountingIsRefused(t *testing.T) {
	m, service := inBucket(t)
	m.mount(impatient)
	m.put("old", "old")
	open := must(os.OpenFile(m.in("open"), os.O_WRONLY|os.O_CREATE, 0o644))
	defer open.Close()
	must(open.WriteString("only in the kernel"))
	check(t, syncFile(m.point))
	m.putBeforeOutage(service, "notes", "an afternoon")
	wantError(t, syncFile(m.point), syscall.EIO)

	m.awaitHealth("waiting", bucketsWords)
	eventually(t, "a write into the page cache to fail", func() bool { return errors.Is(errorOf(open.WriteAt([]byte("o"), 0)), syscall.EIO) })
	again := must(os.OpenFile(m.in("old"), os.O_WRONLY|os.O_APPEND, 0))
	for what, err := range map[string]error{
		"create": os.WriteFile(m.in("new"), nil, 0o644), "mkdir": os.Mkdir(m.in("d"), 0o755), "rename": os.Rename(m.in("old"), m.in("b")),
		"remove": os.Remove(m.in("old")), "truncate": os.Truncate(m.in("old"), 0), "append": errorOf(again.WriteString("more")),
	} {
		if !errors.Is(err, syscall.EIO) {
			t.Errorf("%s: %v", what, err)
		}
	}
	_, _ = open.Close(), again.Close()
	m.want("notes", "an afternoon")
	stdout, _ := m.tfs(0, "status", "STORE")
	wantText(t, stdout, "waiting for its store", bucketsWords)
	wantText(t, m.mountLog(), "waiting for its store", bucketsWords)
	for _, command := range [][]string{{"mkdir", "STORE", "d"}, {"sync", "STORE"}, {"unmount", m.point}} {
		_, stderr := run(t, 1, m.command(command...))
		wantText(t, stderr, bucketsWords)
	}

	service.Inject(nil)
	m.unmount()
	m.wantStored("notes", "an afternoon")
	m.wantStored("open", "only in the kernel")
	m.wantStored("old", "old")
}

func testAFullStoreRefusesNewFilesInAMountAndLetsOldOnesGo(t *testing.T) {
	m, service := inBucket(t)
	m.mount(patient)
	m.put("kept", "long content")
	m.put("removed", "x")
	tooLarge := m.startWriting("too large", model.Content(1, 2<<20))
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut {
			fakes3.Refuse(w, http.StatusForbidden, "QuotaExceeded")
		} else {
			serve.ServeHTTP(w, r)
		}
	})
	wantError(t, errors.Join(os.Mkdir(m.in("unsaved"), 0o755), syncFile(m.point)), syscall.EDQUOT)
	m.awaitHealth("waiting", "QuotaExceeded")
	wantError(t, os.WriteFile(m.in("new"), nil, 0o644), syscall.EDQUOT)
	eventually(t, "a write to fail", func() bool {
		file := must(os.OpenFile(m.in("kept"), os.O_WRONLY, 0))
		defer file.Close()
		return errors.Is(errorOf(file.WriteString("l")), syscall.EDQUOT)
	})
	_ = tooLarge.Close() // it fails unless the kernel has written all back early
	check(t, errors.Join(os.Remove(m.in("removed")), os.Remove(m.in("too large"))))
	service.Inject(nil)
	m.put("new", "at once")
	m.put("kept", "written again")
	m.unmount()
	m.wantStored("kept", "written again")
	m.tfs(1, "stat", "STORE", "removed")
}

func testALossBeforeTheFirstCommitIsDatedFromTheMounting(t *testing.T) {
	m, service := inBucket(t)
	began := time.Now().Truncate(time.Second)
	m.mount(impatient)
	m.putBeforeOutage(service, "file", "y")
	_, stderr := run(t, 1, m.command("unmount", m.point, "--force"))
	service.Inject(nil)
	_, date, _ := strings.Cut(stderr, "All changes since ")
	if since, err := time.ParseInLocation(time.DateTime, fmt.Sprintf("%.19s", date), time.Local); err != nil || since.Before(began) {
		t.Error(stderr)
	}
}

func testForcedUnmountingSaysWhatIsLost(t *testing.T) {
	m, service := inBucket(t)
	m.mount(impatient)
	m.put("saved", "x")
	check(t, syncFile(m.point))
	m.putBeforeOutage(service, "not\nsaved", "y")
	status := m.status()
	_, stderr := run(t, 1, m.command("unmount", m.point))
	if wantText(t, stderr, "stays mounted", "tfs unmount --force"); !m.isMounted() {
		t.Fatal("it is unmounted")
	}
	_, stderr = run(t, 1, m.command("unmount", m.point, "--force"))
	if wantText(t, stderr, bucketsWords, "given up", `"/not\nsaved"`); strings.Contains(stderr, "/saved") || m.isMounted() {
		t.Error(stderr)
	}
	status.wantGone(t)
	service.Inject(nil)
	if stdout, _ := m.tfs(0, "ls", "STORE"); stdout != "saved\n" {
		t.Errorf("the volume holds %q", stdout)
	}
}

func testAVolumeThatWasUnmountedInAnOutageWaitsToSave(t *testing.T) {
	rig.Long(t)
	m, service := inBucket(t)
	for _, comesBack := range []bool{true, false} {
		m.mount(impatient)
		m.putBeforeOutage(service, map[bool]string{true: "kept", false: "given up"}[comesBack], "x")
		m.umount()
		eventually(t, "the mount to say so", func() bool { return m.status().Mounts[0].IsDetached })
		status := m.status()
		if !comesBack {
			run(t, 1, m.command("unmount", m.point))
			_, stderr := run(t, 1, m.command("unmount", m.point, "--force"))
			wantText(t, stderr, "given up")
		}
		service.Inject(nil)
		eventually(t, "its end", func() bool { return isDead(status.pid("sealed")) })
		if stdout, _ := m.tfs(0, "ls", "STORE"); stdout != "kept\n" {
			t.Errorf("the volume holds %q", stdout)
		}
	}
}

func testTheBlockServerOfABucketIsRestartedAndLosesNothing(t *testing.T) {
	m, _ := inBucket(t)
	m.mount(patient, "--cache=64KiB")
	for i, name := range []string{"a", "b", "c"} {
		m.put(name, string(model.Content(uint64(i), 3<<20))) // the block server holds it, and has uploaded none
		killed := m.status().pid("block")
		check(t, syscall.Kill(killed, syscall.SIGKILL))
		check(t, syncFile(m.point))
		eventually(t, "a successor", func() bool {
			stdout, _ := m.tfs(0, "status", "STORE")
			return strings.Contains(stdout, "\nblock ") && m.status().pid("block") != killed
		})
	}
	m.unmount()
	for i, name := range []string{"a", "b", "c"} {
		m.wantStored(name, string(model.Content(uint64(i), 3<<20)))
	}
}

func testAVolumeWhoseStoreWasReplacedFailsForGood(t *testing.T) {
	m := newMounting(t)
	older := takeSnapshot(m.Store)
	m.mount(patient)
	m.put("file", "x")
	check(t, syncFile(m.point))
	older.restore(t, m.Store) // the block server still has the files open that this removes
	restored := takeSnapshot(m.Store)
	wantError(t, errors.Join(os.Mkdir(m.in("unsaved"), 0o755), syncFile(m.point)), syscall.EIO)

	m.awaitHealth("failed", "another copy")
	wantText(t, m.mountLog(), "the volume is failed")
	eventually(t, "a write to fail", func() bool {
		file := must(os.OpenFile(m.in("file"), os.O_WRONLY, 0))
		defer file.Close()
		return errors.Is(errorOf(file.WriteString("x")), syscall.EIO)
	})
	wantError(t, os.WriteFile(m.in("only copy"), nil, 0o644), syscall.EIO)
	wantError(t, os.Rename(m.in("file"), m.in("other")), syscall.EIO)
	run(t, 1, m.command("unmount", m.point))
	run(t, 1, m.command("unmount", m.point, "--force"))
	if !restored.equal(takeSnapshot(m.Store)) {
		t.Error("the other copy was written to")
	}
}

// Stopping both sides stands for a frozen cgroup, a paused VM, or a laptop whose clock runs on while it sleeps.
func TestTimeInWhichTheSystemIsStoppedIsNoSilence(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.StoreTimeout, f.SkipsMapping = 4*time.Second, true
	volume := f.open()
	block, fs := pidOf(volume, "block"), pidOf(volume, "fs")
	check(t, syscall.Kill(block, syscall.SIGSTOP))
	synced := make(chan error, 1)
	go func() { synced <- errors.Join(volume.Root.WriteFile("a", []byte("x"), 0o644), volume.Root.Sync()) }()
	time.Sleep(200 * time.Millisecond) // if the call has not begun by then, the test only proves less
	check(t, syscall.Kill(fs, syscall.SIGSTOP))
	time.Sleep(f.StoreTimeout + time.Second)
	check(t, syscall.Kill(fs, syscall.SIGCONT))
	time.Sleep(100 * time.Millisecond)
	check(t, errors.Join(syscall.Kill(block, syscall.SIGCONT), <-synced))
	if pidOf(volume, "block") != block {
		t.Error("the block server was given up")
	}
}

// closeAfterWriting lets no other test fork meanwhile. Linux reports a failed write-back to the first close, which could be the child's.
func closeAfterWriting(name string, data []byte, offset int64) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	file := must(os.OpenFile(name, os.O_WRONLY, 0))
	must(file.WriteAt(data, offset))
	return file.Close()
}

func testWriteBackThatTheVolumeRefusedIsNeverCalledSaved(t *testing.T) {
	m := newMounting(t)
	content := model.Content(1, 200*blockSize)
	m.write(map[string][]byte{"damaged": content, "other": content})
	volume := m.open()
	containers := []container{m.container(volume.Root, "damaged"), m.container(volume.Root, "other")}
	check(t, volume.Close())
	for _, container := range containers {
		container.flip(129 * blockSize) // the node above the leaves from 128 on
	}
	m.mount()
	for _, name := range []string{"damaged", "other"} {
		wantError(t, closeAfterWriting(m.in(name), bytes.Repeat([]byte("n"), 80*blockSize), 130*blockSize), syscall.EIO) // which a shell would not even look at
	}
	eventually(t, "the mount to show the volume's size", func() bool { return must(os.Stat(m.in("damaged"))).Size() == int64(len(content)) })
	for range 2 {
		wantError(t, syncFile(m.in("damaged")), syscall.EIO)
		_, stderr := m.tfs(1, "sync", "STORE")
		wantText(t, stderr, "/damaged", "/other")
	}
	m.put("other", "written again")
	check(t, errors.Join(syncFile(m.in("other")), os.Rename(m.in("damaged"), m.in("moved"))))
	_, stderr := run(t, 1, m.command("unmount", m.point))
	if wantText(t, stderr, "/damaged"); strings.Contains(stderr, "/other") || m.isMounted() {
		t.Error(stderr)
	}

	m.mount()
	wantError(t, closeAfterWriting(m.in("moved"), make([]byte, blockSize), 130*blockSize), syscall.EIO)
	check(t, os.Remove(m.in("moved")))
	m.unmount()
	m.wantStored("other", "written again")
}

func testAShareOutlastsADiskThatReturnsAndWritesNothingInItsPlace(t *testing.T) {
	m, server := onFileServer(t)
	needPrograms(t, "ssh-keygen")
	run(t, 0, exec.Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", m.path("id")))
	share := func(want int, args ...string) (stdout string) {
		stdout, _ = run(t, want, m.command(append([]string{"share", "--identity=id"}, args...)...))
		return stdout
	}
	m.Store = server.point + "/share"
	share(0, "init", "STORE")
	share(0, "mount", "STORE", m.point)
	check(t, syscall.Kill(m.status().pid("storage"), syscall.SIGKILL))
	m.put("after the kill", "x")
	eventually(t, "a commit", func() bool { return syncFile(m.point) == nil })

	server.remove()
	check(t, os.Mkdir(m.Store, 0o755))
	m.awaitHealth("waiting", "is missing")
	wantError(t, errors.Join(os.WriteFile(m.in("refused"), nil, 0o644), os.Mkdir(m.in("refused too"), 0o755)), syscall.EIO)
	check(t, os.Remove(m.Store)) // which it could not if anything had been written there
	server.connect()
	m.awaitHealth("healthy", "")
	m.put("afterwards", "y")
	m.unmount()
	if listed := share(0, "ls", "STORE"); listed != "after the kill\nafterwards\n" {
		t.Errorf("the share holds %q", listed)
	}
}

func TestNothingSucceedsOnceTheStoreIsKnownToLackTheLastCommit(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	older := takeSnapshot(f.Store)
	f.SkipsMapping = true
	volume := f.open()
	check(t, errors.Join(volume.Root.WriteFile("a", []byte("x"), 0o644), volume.Root.Sync()))
	older.restore(t, f.Store)
	eventually(t, "the idle checkpoint to notice", func() bool { return errors.Is(volume.Root.Sync(), syscall.EIO) })
	wantError(t, volume.Close(), syscall.EIO)
}

func testAShareGivesUpSilentStorageAfterItsTimeOut(t *testing.T) {
	rig.Long(t)
	needFUSE(t)
	owner := newShareOwner(t)
	m := owner.mountPoint("mount point")
	run(t, 0, m.command("share", "mount", "STORE", m.point, "--identity=id", impatient))
	file := m.startWriting("notes", []byte("an afternoon"))
	m.silence("storage")
	_ = file.Close() // the share may be waiting already
	// On a busy machine the notes are committed before the storage stops, so there must be a later change.
	eventually(t, "the log to name the silence", func() bool {
		_, _ = os.Chtimes(m.in("notes"), time.Now(), time.Now()), syncFile(m.point) // both may be refused
		return strings.Contains(m.mountLog(), "the storage does not answer")
	})
	eventually(t, "a successor to take the commit", func() bool { return syncFile(m.point) == nil })
	m.unmount()
	owner.wantShown("an afternoon", "cat", "notes")
}
