//go:build !minimal

package ipc_test

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A peer can punch a page out of a sealed window. If the window has huge pages and the host has none left, the next
// touch raises SIGBUS. The refusal must therefore not depend on how many huge pages the host has now.
func TestAWindowOfHugePagesIsRefused(t *testing.T) {
	const size = 2 << 20
	for flags, want := range map[int]error{0: nil, unix.MFD_HUGETLB | unix.MFD_HUGE_2MB: ipc.ErrProtocol} {
		fd, err := unix.MemfdCreate("window", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING|flags)
		rig.Need(t, err == nil, "hugetlbfs with pages of 2 MiB")
		if err = unix.Ftruncate(fd, size); err == nil {
			_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
		}
		if err != nil {
			t.Fatal(err)
		}
		window, err := ipc.MapWindow(ipc.FD(fd), size)
		if window.Close(); !errors.Is(err, want) {
			t.Errorf("a memfd with the flags %#x: got %v, want %v", flags, err, want)
		}
	}
}
