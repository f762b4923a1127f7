package ipc

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// transmit is sendmsg or recvmsg without waiting.
func (fd FD) transmit(call uintptr, data, control []byte, flags uintptr) (n int, header unix.Msghdr, errno syscall.Errno) {
	part := unix.Iovec{Base: unsafe.SliceData(data)}
	part.SetLen(len(data))
	message := unix.Msghdr{Iov: &part, Iovlen: 1, Control: unsafe.SliceData(control)}
	message.SetControllen(len(control))
	moved, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&message)), flags|unix.MSG_DONTWAIT)
	return int(moved), unix.Msghdr{Controllen: message.Controllen, Flags: message.Flags}, errno
}
