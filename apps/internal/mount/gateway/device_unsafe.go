package gateway

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// move reads a request or writes a reply. Neither waits, so Go's scheduler need not hear of it.
func (d device) move(call uintptr, message []byte) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(d), uintptr(unsafe.Pointer(&message[0])), uintptr(len(message)))
	return int(n), errno
}
