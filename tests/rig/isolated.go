package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/expect"
)

// isolatedVariable tells a process that [Isolate] has started it, and where the binaries are.
const isolatedVariable = "TFS_TEST_ISOLATED"

// Isolate runs a top-level test again as root of a user, a mount and a network namespace of its own. There it can
// reach nothing but its own loopback, and /etc is empty and its own. Isolate returns true in that run. In the first,
// it returns false once the other has ended.
func Isolate(t *testing.T) (isInside bool) {
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	t.Parallel()
	command := exec.Command(expect.Must(os.Executable()), "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=5m", "-test.parallel=6")
	command.Env = append(os.Environ(), isolatedVariable+"="+Binaries)
	command.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNS | unix.CLONE_NEWNET, Pdeathsig: unix.SIGKILL, Setsid: true,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}, GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}
	output, err := command.CombinedOutput()
	if t.Logf("%s", output); err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()+" ") {
		t.Error("it has not passed in its namespaces: ", err)
	}
	return false
}

func runIsolated(built string, run func() int) int {
	if err := errors.Join(prepareNamespaces(), os.Symlink(built, Binaries)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return run()
}

func prepareNamespaces() error {
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	for _, found := range interfaces {
		if found.Flags&net.FlagUp != 0 {
			return errors.New(isolatedVariable + " is set outside new namespaces")
		}
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	loopback := expect.Must(unix.NewIfreq("lo"))
	loopback.SetUint16(unix.IFF_UP)
	if err := errors.Join(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback), unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")); err != nil {
		return err
	}
	return unix.Mount("tmpfs", "/etc", "tmpfs", 0, "mode=0755")
}
