package gateway

import (
	"fmt"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// The kernel accepts writes into its page cache even after the connection has ended, and then loses them. It sends no
// request to open or close a file, either. But it forgets a file only when no program has it open or mapped, and after
// writing back its pages. So the gateway disconnects only at a moment when the kernel knows nothing but directories.

// checkConnection fails once the kernel or [gateway.disconnect] has ended the connection.
func (g *gateway) checkConnection() error {
	watched := []unix.PollFd{{Fd: int32(g.kernel)}}
	if _, _ = unix.Ppoll(watched, &unix.Timespec{}, nil); watched[0].Revents&unix.POLLERR != 0 || g.nodes.isClosed.Load() {
		return syscall.ENOTCONN
	}
	return nil
}

// disconnect ends the serving of requests, unless a program uses a file.
func (g *gateway) disconnect() error {
	if g.evicting.TryLock() {
		go func() { // the kernel waits for any request in the same directory, which may wait for the store
			defer g.evicting.Unlock()
			g.invalidate(g.nodes.namesOfFiles())
		}()
	}
	fewest, deadline := math.MaxInt, time.Time{}
	for ; ; time.Sleep(2 * time.Millisecond) {
		files, example := g.nodes.closeUnlessFilesAreKnown()
		switch {
		case files == 0:
			g.pool.stop(nil)
			return nil
		case files < fewest:
			fewest, deadline = files, time.Now().Add(evictionTimeout)
		case time.Now().After(deadline):
			return ipc.Explain(syscall.EBUSY, fmt.Sprintf("a program still has the volume's file %s open, mapped or watched", text.Quote(g.nodes.path(example, ""))))
		}
	}
}

// namesOfFiles leaves out directories. Dropping the name of one would disturb a program that works in it, and unmount what lies below it.
func (t *nodes) namesOfFiles() (s stale) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for at, n := range t.byEntry {
		if n.kind != fsproto.KindDirectory {
			s.entries = append(s.entries, at)
		}
	}
	return s
}

// closeUnlessFilesAreKnown counts the nodes that are no directories, and returns one of them.
// A request adds its node before [worker.execute] looks at isClosed. So it is either counted here, or it fails.
func (t *nodes) closeUnlessFilesAreKnown() (files int, example uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, n := range t.byID {
		if n.kind != fsproto.KindDirectory {
			files, example = files+1, id
		}
	}
	if files == 0 {
		t.isClosed.Store(true)
	}
	return files, example
}

// statusDisconnected is what the kernel itself answers once the gateway has exited.
const statusDisconnected = fuse.Status(syscall.ENOTCONN)
