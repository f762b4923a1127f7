package tests

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func testAProgramThatWaitsForTheStoreCanBeKilled(t *testing.T) {
	m, service := inBucket(t)
	m.mount()
	m.put("cold", string(model.Content(1, 1<<20)))
	m.remount(patient)
	must(os.Stat(m.in("cold")))
	check(t, os.Mkdir(m.in("parent"), 0o755))
	m.put("appended", "")
	m.put("synced", "")
	suspend(service)
	var blocked []*os.Process
	for _, script := range []string{
		"exec dd if=/dev/zero of=stream bs=1M count=2000 status=none", "exec mkdir parent/directory", "exec sync synced", "exec cat cold >/dev/null",
		"while echo x >>appended; do :; done",
	} {
		blocked = append(blocked, m.startBlocked(script))
		m.awaitHealth("waiting", bucketsWords)
	}
	// This one may wait in the kernel for the lock of a file, which nothing but its holder's end can change.
	behind := m.startBlocked("exec sync appended")
	for _, process := range blocked[:len(blocked)-1] {
		wantKillable(t, process)
	}
	wantKillable(t, behind, blocked[len(blocked)-1])
	service.Inject(nil)
	m.awaitHealth("healthy", "")
	shown := m.shownTree()
	m.remount()
	wantSame(t, m.shownTree(), shown)
	wantError(t, errorOf(os.Stat(m.in("parent/directory"))), syscall.ENOENT)
}

// The volume takes eight seconds to call its store silent. What has not reached it by then only makes the test prove less.
func testAProgramWhoseChangeIsStuckInTheVolumeCanBeKilled(t *testing.T) {
	rig.Long(t)
	const truncated = 34 // more than the gateway has workers
	m, content := mounted(t), string(model.Content(1, 300*blockSize))
	names := []string{"patched", "signalled", "parent/from"}
	for i := range truncated {
		names = append(names, fmt.Sprint("cold", i))
	}
	check(t, os.Mkdir(m.in("parent"), 0o755))
	for _, name := range names {
		m.put(name, content)
	}
	m.remount(patient)
	m.put("stream", "")
	m.shownTree() // so that no lookup needs the store
	check(t, syncFile(m.point))
	resume := m.silence("block")

	// Cutting a block needs its content, and overwriting one needs its node.
	patching := m.startBlocked("exec dd if=/dev/zero of=patched bs=4096 seek=200 count=1 conv=notrunc status=none")
	thread, truncating := make(chan int), make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		thread <- unix.Gettid()
		truncating <- unix.Truncate(m.in("signalled"), 5000)
	}()
	signalled := <-thread
	var blocked []*os.Process
	for _, name := range names[len(names)-truncated:] {
		blocked = append(blocked, m.startBlocked("exec truncate -s 5000 "+name))
	}
	blocked = append(blocked, m.startBlocked("exec dd if=/dev/zero of=stream bs=1M count=2000 conv=notrunc status=none"), m.startBlocked("exec mv parent/from parent/to"))
	check(t, unix.Tgkill(os.Getpid(), signalled, unix.SIGURG))
	wantKillable(t, blocked...)
	eventually(t, "a close to return", func() bool { return isDead(patching.Pid) })
	m.awaitHealth("waiting", "does not answer")

	resume()
	// A program that lives on is told of an interruption only if nothing has happened.
	if err, size := <-truncating, must(os.Stat(m.in("signalled"))).Size(); (err == nil) != (size == 5000) || err != nil && !errors.Is(err, unix.EINTR) {
		t.Errorf("truncating gave %v, and the size %d", err, size)
	}
	check(t, syncFile(m.point))
	eventually(t, "the mount to show what killed programs have done", func() bool {
		stored, _ := m.tfs(0, "cat", "STORE", "cold0")
		return must(os.Stat(m.in("cold0"))).Size() == int64(len(stored))
	})
	shown := m.shownTree()
	m.remount()
	wantSame(t, m.shownTree(), shown)
	m.wantStored("patched", content[:200*blockSize]+string(make([]byte, blockSize))+content[201*blockSize:])
}
