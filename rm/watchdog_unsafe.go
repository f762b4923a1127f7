package rm

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// A watchdog makes every region inaccessible when the region mapper dies. So a waiting fault ends in an error even if
// the provider has died too.
//
// A region's entry is set before the call that places the region, and cleared before the call that removes it. If such
// a call succeeds, the hang-up comes later, and the watchdog sees the change. So the table needs no lock.
type watchdog struct {
	regions [protocol.MaxRegions]registration
	fired   chan struct{}
}

// A registration is a range of addresses and the userfaultfd that gets their faults.
type registration struct {
	addresses uffd.Range
	faults    uffd.FD
}

//go:linkname entersyscall runtime.entersyscall
func entersyscall()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

func (w *watchdog) fireOnHangUp(mapper ipc.FD) {
	w.waitAndFire(&unix.PollFd{Fd: int32(mapper), Events: unix.POLLRDHUP})
	mapper.Close()
	close(w.fired)
}

// waitAndFire is one long system call as far as the runtime knows. Ordinary Go
// code could not run if the garbage collector were waiting for a faulting goroutine.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (w *watchdog) waitAndFire(mapper *unix.PollFd) {
	entersyscall()
	for mapper.Revents == 0 {
		_, _, _ = syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(mapper)), 1, 0, 0, 0, 0)
	}
	for i := range w.regions {
		if region, faults := w.regions[i].addresses, w.regions[i].faults; region.Start != 0 && region.Length != 0 {
			_, _, _ = syscall.RawSyscall6(unix.SYS_MPROTECT, uintptr(region.Start), uintptr(region.Length), unix.PROT_NONE, 0, 0, 0)
			_, _, _ = syscall.RawSyscall6(unix.SYS_IOCTL, uintptr(faults), uffd.IoctlWake, uintptr(unsafe.Pointer(&region)), 0, 0, 0)
		}
	}
	exitsyscall()
}
