package ipc

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// A Window is memory shared with a peer. The more trusted side creates it.
//
// The peer can change the bytes at any moment: copy them out before checking
// them, and never compute in place.
type Window []byte

const windowSeals = unix.F_SEAL_SHRINK | unix.F_SEAL_GROW | unix.F_SEAL_SEAL

// NewWindow returns a window and the descriptor to send to the peer. Its size is
// sealed, since touching a page that the peer had cut off would raise SIGBUS.
func NewWindow(size int) (Window, FD, error) {
	fd, err := unix.MemfdCreate("window", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, -1, fmt.Errorf("creating a window: %w", err)
	}
	var window Window
	if err = unix.Ftruncate(fd, int64(size)); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, windowSeals)
	}
	if err == nil {
		window, err = mapShared(FD(fd), size)
	}
	if err != nil {
		FD(fd).Close()
		return nil, -1, fmt.Errorf("creating a window: %w", err)
	}
	return window, FD(fd), nil
}

func mapShared(fd FD, size int) (Window, error) {
	return unix.Mmap(int(fd), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// Close unmaps the window, which may be nil.
func (w Window) Close() {
	if w != nil {
		_ = unix.Munmap(w) // fails only for memory that is no window
	}
}
