package posixinit

import (
	"errors"

	"golang.org/x/sys/unix"
)

// dropPrivileges leaves the calling thread, which starts the program, with CAP_SYS_PTRACE alone. Exec does not pass that on.
// The other threads keep theirs, for which the filter leaves no use: Go can stall for a minute in changing all threads at once.
func dropPrivileges() error {
	// An empty bounding set keeps exec from giving them back to user 0.
	for capability := uintptr(0); ; capability++ {
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) && capability > 0 { // past the last one
			break
		}
		if err != nil {
			return err
		}
	}
	kept := [2]unix.CapUserData{{Effective: 1 << unix.CAP_SYS_PTRACE, Permitted: 1 << unix.CAP_SYS_PTRACE}}
	return errors.Join(
		unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &kept[0]),
		unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0),
		unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0),
	)
}
