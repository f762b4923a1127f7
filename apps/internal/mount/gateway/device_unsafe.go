package gateway

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// transfer reads a request or writes a reply. Neither blocks, so the call bypasses Go's scheduler.
func (d device) transfer(call uintptr, message []byte) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(d), uintptr(unsafe.Pointer(&message[0])), uintptr(len(message)))
	return int(n), errno
}
