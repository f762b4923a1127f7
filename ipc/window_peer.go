//go:build !minimal

package ipc

import (
	"golang.org/x/sys/unix"
)

// MapWindow maps a window that a peer made, which must be sealed at the given
// size. It closes fd.
func MapWindow(fd FD, size int) (Window, error) {
	defer fd.Close()
	var stat unix.Stat_t
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	if err != nil || seals&windowSeals != windowSeals || unix.Fstat(int(fd), &stat) != nil || stat.Size != int64(size) {
		return nil, malformed("the descriptor is not a sealed window of the agreed size")
	}
	// Huge pages cannot be written to like this. Touching one that the peer had punched out could raise SIGBUS.
	if _, err := unix.Write(int(fd), nil); err != nil {
		return nil, malformed("the window is not ordinary memory")
	}
	return mapShared(fd, size)
}
