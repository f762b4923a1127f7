package tests

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// startWriting returns an open file whose content the kernel has not been asked to write back.
func (m *mounting) startWriting(name string, content []byte) *os.File {
	file := must(os.Create(m.in(name)))
	m.t.Cleanup(func() { _ = file.Close() })
	must(file.Write(content))
	return file
}

// dirtyInOutage changes all of a synced file through a mapping, which no health can refuse, and has the kernel drop the pages.
func (m *mounting) dirtyInOutage(name string, content []byte, beginOutage func()) {
	file := m.startWriting(name, make([]byte, len(content)))
	check(m.t, file.Sync())
	mapped := must(unix.Mmap(int(file.Fd()), 0, len(content), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	check(m.t, unix.Mlock(mapped)) // a page that had to be read could end the test with SIGBUS
	beginOutage()
	wantError(m.t, errors.Join(os.Mkdir(m.in(name+" unsaved"), 0o755), syncFile(m.point)), syscall.EIO)
	copy(mapped, content)
	check(m.t, unix.Munmap(mapped))
	wantError(m.t, file.Sync(), syscall.EIO)
	check(m.t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	_ = file.Close() // the failure has been told
}

func testWriteBackThatTheVolumeCannotTakeIsKeptUntilItCan(t *testing.T) {
	m, service := inBucket(t)
	content := model.Content(1, 1<<20+100)
	for _, end := range []string{"unmount", "umount", "force"} {
		m.mount(impatient)
		m.dirtyInOutage(end, content, func() { suspend(service) })
		m.want(end, string(content))
		status := m.status()
		_, stderr := run(t, 1, m.command("unmount", m.point))
		switch wantText(t, stderr, "stays mounted", bucketsWords); end {
		case "unmount":
			_, stderr = m.tfs(1, "cat", "STORE", end) // which would show what the file held before
			wantText(t, stderr, bucketsWords)
			service.Inject(nil)
			m.unmount()
		case "umount":
			m.umount()
			eventually(t, "the mount to say so", func() bool { return m.status().Mounts[0].IsDetached })
			service.Inject(nil)
			eventually(t, "its end", func() bool { return isDead(status.pid("sealed")) })
		case "force":
			_, stderr = run(t, 1, m.command("unmount", m.point, "--force"))
			wantText(t, stderr, "given up", "/force")
			service.Inject(nil)
			content = make([]byte, len(content))
		}
		m.wantStored(end, string(content))
	}
}

func testABacklogOverwritesNothingNewerAndKeepsItsHostRunning(t *testing.T) {
	rig.Long(t)
	host, service := inBucket(t)
	guest, older := host.mountPoint("guest"), model.Content(1, 100_000)
	host.mount(impatient)
	guest.mount()
	var gateway string
	for _, task := range host.status().Tasks {
		if strings.HasPrefix(task.Name, "gateway") && task.Name != "gateway" {
			gateway = task.Name
		}
	}
	guest.dirtyInOutage("file", older, func() { suspend(service) })
	resume := host.silence(gateway)
	service.Inject(nil)
	host.awaitHealth("healthy", "")
	written := make(chan error, 1)
	go func() {
		written <- errors.Join(os.WriteFile(host.in("file"), []byte("newer"), 0o644), syncFile(host.in("file")))
	}()
	select {
	case err := <-written:
		t.Fatal("a write has overtaken the backlog: ", err)
	case <-time.After(300 * time.Millisecond): // on a slow machine the test proves less
	}
	resume()
	check(t, <-written)
	host.wantStored("file", "newer")

	guest.dirtyInOutage("last", older, func() { suspend(service) })
	status := host.status()
	host.umount()
	eventually(t, "the host to wait", func() bool {
		now := host.status()
		return slices.ContainsFunc(now.Mounts, func(m mountRecord) bool { return m.IsDetached })
	})
	service.Inject(nil)
	eventually(t, "its end", func() bool { return isDead(status.pid("sealed")) && !guest.isMounted() })
	host.wantStored("last", string(older))
}
