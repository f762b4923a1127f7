// Package uffd wraps the parts of userfaultfd(2) that region mappers and dataspace providers need. Addresses are those
// of the process that opened the userfaultfd.
//
// The region mapper, the provider and apps that map files trust this package. A descriptor that comes from an app may
// be anything, so the package checks what it reads. It may import no other package of this module.
//
// Unsupported: This package can be imported only because the folders rm and servers share it. Its recorded names keep
// working, but new programs should map files through package servers/fs/client.
package uffd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/userfaultfd.h.
const (
	api          = 0xaa
	userModeOnly = 1

	ioctlAPI          = 0xc018aa3f
	ioctlRegister     = 0xc020aa00
	ioctlCopy         = 0xc028aa03
	ioctlWriteProtect = 0xc018aa06
	ioctlPoison       = 0xc020aa08
	// IoctlWake takes a [Range].
	IoctlWake = 0x8010aa02

	registerMissing      = 1
	registerWriteProtect = 2

	messageSize    = 32
	eventPageFault = 0x12
	faultIsWrite   = 1
)

// Features says what the host's kernel can do.
type Features uint64

// CanTrackWrites reports whether shared memory can be write-protected (Linux 5.19; 6.10 on arm64).
func (f Features) CanTrackWrites() bool { return f&(1<<12) != 0 }

// CanPoison reports whether a single page can be made to fail (Linux 6.6).
func (f Features) CanPoison() bool { return f&(1<<14) != 0 }

// An FD is a userfaultfd.
type FD int

// A Range is whole pages.
type Range struct{ Start, Length uint64 }

// Open returns a userfaultfd for faults in user mode, which needs no privilege.
func Open() (FD, Features, error) {
	fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, unix.O_CLOEXEC|unix.O_NONBLOCK|userModeOnly, 0, 0)
	if errno != 0 {
		return -1, 0, fmt.Errorf("%w: userfaultfd needs Linux 5.11, and a container that allows it: %w", errors.ErrUnsupported, errno)
	}
	handshake := [3]uint64{api}
	if err := FD(fd).ioctl(ioctlAPI, handshake[:]); err != nil {
		_ = unix.Close(int(fd))
		return -1, 0, fmt.Errorf("userfaultfd: %w", err)
	}
	return FD(fd), Features(handshake[1]), nil
}

// ioctl relies on every argument structure being a row of 64-bit words.
func (fd FD) ioctl(request uintptr, words []uint64) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(&words[0]))); errno != 0 {
		return errno
	}
	return nil
}

// RangeOf returns where memory lies in this process.
func RangeOf(memory []byte) Range {
	return Range{uint64(uintptr(unsafe.Pointer(unsafe.SliceData(memory)))), uint64(len(memory))}
}

// Register reports touches of missing pages in r, and perhaps writes to protected ones.
func (fd FD) Register(r Range, trackWrites bool) error {
	mode := uint64(registerMissing)
	if trackWrites {
		mode |= registerWriteProtect
	}
	return fd.ioctl(ioctlRegister, []uint64{r.Start, r.Length, mode, 0})
}

// A CopyMode says what else [FD.Copy] does.
type CopyMode uint64

// The modes, which can be combined.
const (
	DontWake CopyMode = 1 << iota
	WriteProtected
)

// Copy fills missing pages from source, which must not lie on a stack, wakes those
// who wait for them, and returns how many bytes it filled.
func (fd FD) Copy(address uint64, source []byte, mode CopyMode) (int, error) {
	words := []uint64{address, RangeOf(source).Start, uint64(len(source)), uint64(mode), 0}
	err := fd.ioctl(ioctlCopy, words)
	runtime.KeepAlive(source)
	if copied := int64(words[4]); copied > 0 {
		return int(copied), nil
	}
	return 0, errors.Join(err, errors.New("no page was filled"))
}

// Protect makes writes to r fault.
func (fd FD) Protect(r Range) error {
	return fd.ioctl(ioctlWriteProtect, []uint64{r.Start, r.Length, 1})
}

// Unprotect allows writes to r, and wakes those who wait for it.
func (fd FD) Unprotect(r Range) error {
	return fd.ioctl(ioctlWriteProtect, []uint64{r.Start, r.Length, 0})
}

// UnprotectQuietly is [FD.Unprotect] that wakes nobody.
func (fd FD) UnprotectQuietly(r Range) error {
	return fd.ioctl(ioctlWriteProtect, []uint64{r.Start, r.Length, 2})
}

// Poison makes touching the missing pages of r raise SIGBUS, and wakes those who wait for them.
func (fd FD) Poison(r Range) error { return fd.ioctl(ioctlPoison, []uint64{r.Start, r.Length, 0, 0}) }

// Wake makes those who wait for r try again. It fails only if there is nobody to wake.
func (fd FD) Wake(r Range) { _ = fd.ioctl(IoctlWake, []uint64{r.Start, r.Length}) }

// A Fault is a thread that waits for a page.
type Fault struct {
	Address uint64
	Write   bool
}

// ReadFault returns EAGAIN if no fault is pending.
func (fd FD) ReadFault() (Fault, error) {
	var message [messageSize]byte
	n, err := unix.Read(int(fd), message[:])
	if err != nil {
		return Fault{}, err
	}
	if n != messageSize || message[0] != eventPageFault {
		return Fault{}, errors.New("the descriptor delivered something other than a page fault")
	}
	flags := binary.NativeEndian.Uint64(message[8:])
	return Fault{Address: binary.NativeEndian.Uint64(message[16:]), Write: flags&faultIsWrite != 0}, nil
}
