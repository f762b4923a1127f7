package sandbox

import (
	"encoding/binary"
	"testing"

	seccomp "github.com/elastic/go-seccomp-bpf"
	"github.com/elastic/go-seccomp-bpf/arch"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/filter"
)

const testKey = 0x1122334455667788

// filterFor runs a task's real filter in an interpreter. The tests in tests/ run it in Linux.
func filterFor(t *testing.T, task control.Task) (allows func(number uint64, args ...uint64) bool) {
	program, err := filter.Compile(rulesFor(&task, testKey), unix.EPERM)
	if err != nil {
		t.Fatal(err)
	}
	machine, err := bpf.NewVM(program)
	if err != nil {
		t.Fatal(err)
	}
	info, _ := arch.GetInfo("")
	return func(number uint64, args ...uint64) bool {
		// The interpreter loads words as a network does, most significant byte first.
		data := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(number)), uint32(info.ID))
		for _, word := range append(append([]uint64{0}, args...), make([]uint64, 6)...) {
			data = binary.BigEndian.AppendUint64(data, word<<32|word>>32)
		}
		verdict, err := machine.Run(data)
		if err != nil {
			t.Fatal(err)
		}
		return seccomp.Action(verdict) == seccomp.ActionAllow
	}
}

func TestAFailedConditionDoesNotMatchAnotherRule(t *testing.T) {
	allows := filterFor(t, control.Task{})
	for value := range uint64(512) {
		if allows(unix.SYS_IOCTL, 0, value) || allows(unix.SYS_CLONE, value) || allows(unix.SYS_EXECVEAT, 0, 0, 0, 0, 0, value<<32|value) {
			t.Fatalf("the argument %d gets through", value)
		}
	}
	if !allows(unix.SYS_IOCTL, 0, unix.TCGETS) || !allows(unix.SYS_CLONE, unix.CLONE_THREAD) || !allows(unix.SYS_EXECVEAT, 0, 0, 0, 0, 0, testKey) {
		t.Error("what the rules allow is refused")
	}
}

func TestTheNetworkAndProgramsAllowNoMoreThanTheyNeed(t *testing.T) {
	const kvmRun, kvmSetRegisters = 0xae80, 0x4090ae82
	network, programs := filterFor(t, control.Task{Allow: control.Network}), filterFor(t, control.Task{Allow: control.Programs})
	if !network(unix.SYS_SOCKET, unix.AF_INET6) || !programs(unix.SYS_IOCTL, 0, kvmRun) || !programs(unix.SYS_IOCTL, 0, kvmSetRegisters) || !programs(unix.SYS_CLONE, unix.CLONE_VFORK) {
		t.Error("what they need is refused")
	}
	if network(unix.SYS_SOCKET, unix.AF_UNIX) || network(unix.SYS_SOCKET, unix.AF_NETLINK) || network(unix.SYS_BIND) || network(unix.SYS_LISTEN) || network(unix.SYS_EXECVE) ||
		programs(unix.SYS_SOCKET, unix.AF_INET) || programs(unix.SYS_CLONE, unix.CLONE_NEWUSER) || programs(unix.SYS_PTRACE) {
		t.Error("more is allowed")
	}
	if network(unix.SYS_SETSOCKOPT, 0, unix.SOL_SOCKET, unix.SO_LINGER) || !network(unix.SYS_SETSOCKOPT, 0, unix.IPPROTO_TCP, unix.TCP_NODELAY) {
		t.Error("the options of sockets")
	}
	for kind := range uint64(256) {
		if programs(unix.SYS_IOCTL, 0, kind<<8|0x12) != (kind == 0xae) {
			t.Errorf("requests of type %#x", kind)
		}
	}
}

func TestEachKindOfTaskGetsOnlyItsOwnCalls(t *testing.T) {
	kinds := []control.Task{{Provides: "x"}, {Allow: control.SharedMemory}, {Directories: make([]control.Directory, 1)}, {}}
	own := [][]uint64{{unix.SYS_SOCKETPAIR, unix.AF_UNIX, unix.SOCK_SEQPACKET | unix.SOCK_CLOEXEC}, {unix.SYS_MEMFD_CREATE}, {unix.SYS_OPENAT}}
	never := [][]uint64{
		{unix.SYS_SOCKET}, {unix.SYS_CONNECT}, {unix.SYS_PTRACE}, {unix.SYS_KILL}, {unix.SYS_MOUNT}, {unix.SYS_EXECVE}, {unix.SYS_BPF},
		{unix.SYS_IO_URING_SETUP}, {unix.SYS_KEYCTL}, {unix.SYS_SYMLINKAT}, {unix.SYS_FCHMOD}, {unix.SYS_CLONE3}, {unix.SYS_USERFAULTFD},
		{unix.SYS_IOCTL, 0, unix.TIOCSTI}, {unix.SYS_IOCTL, 0, 1<<32 | unix.TCGETS}, {unix.SYS_CLONE, unix.CLONE_THREAD | unix.CLONE_NEWUSER},
	}
	for kind, task := range kinds {
		allows := filterFor(t, task)
		for i, call := range append(own, never...) {
			if want := i == kind && i < len(own); allows(call[0], call[1:]...) != want {
				t.Errorf("%+v: call %v allowed: %v", task, call, !want)
			}
		}
	}
}
