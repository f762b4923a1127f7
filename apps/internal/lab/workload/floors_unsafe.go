package workload

import (
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// bare is a read or a write that Go's scheduler does not hear of, and so as fast as it would be in C.
func bare(call uintptr, fd int, message []byte) error {
	for {
		n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&message[0])), uintptr(len(message)))
		switch {
		case errno == 0 && n == 0:
			return io.EOF
		case errno == 0:
			return nil
		case errno != unix.EINTR:
			return errno
		}
	}
}
