package launcher

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bridge"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
)

const (
	// kvmBootTimeout is several times what a boot under KVM takes. On some hosts /dev/kvm exists, but every guest hangs.
	kvmBootTimeout = 5 * time.Second
	bootTimeout    = 2 * time.Minute
	// The guest is untrusted and holds no key, so it does without the hardening that slows a boot.
	kernelFlags = "console=ttyS0 quiet loglevel=2 panic=-1 mitigations=off no_timer_check tsc=reliable " +
		"random.trust_cpu=on cryptomgr.notests audit=0 init_on_alloc=0 nokaslr raid=noautodetect"
)

// A virtualMachine is a running QEMU.
type virtualMachine struct {
	qemu    *exec.Cmd
	port    *os.File
	monitor *os.File
	answers *json.Decoder // reads the monitor; nil before the first command
	held    []*os.File    // the host's ends of QEMU's sockets
	ended   chan struct{}
}

func socketPair() (ours, theirs *os.File, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	return os.NewFile(uintptr(ends[0]), "qemu"), os.NewFile(uintptr(ends[1]), "host"), nil
}

// addSocket gives QEMU a character device, and returns its other end.
func (m *virtualMachine) addSocket(id string) (*os.File, error) {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	m.qemu.Args = append(m.qemu.Args, "-chardev", fmt.Sprintf("socket,id=%s,fd=%d", id, 3+len(m.qemu.ExtraFiles)))
	m.qemu.ExtraFiles, m.held = append(m.qemu.ExtraFiles, theirs), append(m.held, ours)
	return ours, nil
}

// addWindow acts as an ivshmem server, which is how QEMU takes memory by its descriptor. It sends the protocol's version, the
// client's number, and then -1 with the memory.
func (m *virtualMachine) addWindow(index int, memory ipc.FD) error {
	id := fmt.Sprint("window", index)
	server, err := m.addSocket(id)
	if err != nil {
		return err
	}
	m.qemu.Args = append(m.qemu.Args, "-device", fmt.Sprintf("ivshmem-doorbell,chardev=%s,vectors=1,addr=%#x", id, bridge.FirstSlot+index))
	if _, err := server.Write(make([]byte, 16)); err != nil {
		return err
	}
	return unix.Sendmsg(int(server.Fd()), bytes.Repeat([]byte{0xff}, 8), unix.UnixRights(int(memory)), nil, 0)
}

func (c *Config) newVirtualMachine(accelerator Accelerator, windows []ipc.FD) (m *virtualMachine, err error) {
	scratch, err := pathOf(c.Scratch)
	if err != nil {
		return nil, err
	}
	store, err := pathOf(c.Store)
	if err != nil {
		return nil, err
	}
	// A read-only guest may have to replay the image's journal. Its writes go to a temporary overlay.
	drive := "if=none,id=disk,format=raw,file.driver=file,file.locking=off,file.filename=" + strings.ReplaceAll(path.Join(store, storedir.ImageName), ",", ",,") +
		",cache=writeback,discard=unmap,werror=report,rerror=report" + map[bool]string{false: ",snapshot=on"}[c.Writable]
	m = &virtualMachine{ended: make(chan struct{}), qemu: command(c.QEMU,
		"-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-machine", "pc", "-m", "512", "-serial", "stdio",
		"-accel", map[Accelerator]string{KVM: "kvm", TCG: "tcg,tb-size=128"}[accelerator], "-cpu", map[Accelerator]string{KVM: "host", TCG: "qemu64,+rdrand,+sse4.2"}[accelerator],
		"-kernel", c.Kernel, "-initrd", c.Initramfs, "-append", kernelFlags, "-drive", drive, "-device", "virtio-blk-pci,drive=disk",
		"-device", "virtio-serial-pci,max_ports=2", "-device", "virtserialport,chardev=port,nr=1", "-mon", "chardev=monitor,mode=control")}
	m.qemu.Env, m.qemu.SysProcAttr = []string{"TMPDIR=" + scratch}, &syscall.SysProcAttr{Pdeathsig: c.deathSignal()}
	if m.port, err = m.addSocket("port"); err == nil {
		m.monitor, err = m.addSocket("monitor")
	}
	for i := 0; i < len(windows) && err == nil; i++ {
		err = m.addWindow(i, windows[i])
	}
	if err == nil {
		err = m.start()
	}
	for _, theirs := range m.qemu.ExtraFiles {
		_ = theirs.Close()
	}
	return m, err
}

// deathSignal returns the signal that QEMU gets when this process dies. The first process of a PID namespace needs none, since
// all others die with it, and its sandbox forbids asking for one.
func (*Config) deathSignal() syscall.Signal {
	if os.Getpid() == 1 {
		return 0
	}
	return syscall.SIGKILL
}

func (m *virtualMachine) start() error {
	started, output := make(chan error), &console{out: os.Stderr}
	m.qemu.Stdout = output
	go func() { // this thread is pinned to no CPU, and lives as long as QEMU
		runtime.LockOSThread()
		err := m.qemu.Start()
		if started <- err; err == nil {
			_ = m.qemu.Wait()
		}
		output.flush()
		close(m.ended)
	}()
	return <-started
}

var errKilled = errors.New("QEMU was killed while it booted")

func (m *virtualMachine) awaitReady(timeout time.Duration) error {
	timer := time.AfterFunc(timeout, m.kill)
	var first [1]byte
	_, err := m.port.Read(first[:])
	if err != nil { // QEMU is ending, by itself or by the timer
		<-m.ended
	}
	inTime := timer.Stop()
	if err == nil && inTime && first[0] == bridge.Ready {
		return nil
	}
	if m.kill(); err != nil && inTime && m.qemu.ProcessState.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL {
		return errKilled
	}
	for _, held := range m.held {
		_ = held.Close()
	}
	return errors.New("the guest did not start")
}

func (m *virtualMachine) kill() {
	_ = m.qemu.Process.Kill()
	<-m.ended
}

func (c *Config) tryBoot(accelerator Accelerator, windows []ipc.FD, timeout time.Duration) (*virtualMachine, error) {
	m, err := c.newVirtualMachine(accelerator, windows)
	if err != nil {
		return nil, err
	}
	return m, m.awaitReady(timeout)
}

// boot uses KVM if the host has it and it has not failed before, and otherwise emulation.
func (c *Config) boot(windows []ipc.FD) (*virtualMachine, error) {
	return withBestAccelerator(c.Scratch, unix.Access(KVMDevice, unix.F_OK) == nil, func(a Accelerator, timeout time.Duration) (*virtualMachine, error) {
		return c.tryBoot(a, windows, timeout)
	})
}

func withBestAccelerator(scratch vfs.FS, hasKVM bool, try func(Accelerator, time.Duration) (*virtualMachine, error)) (*virtualMachine, error) {
	known := ReadAccelerator(scratch)
	if known == TCG || !hasKVM {
		return try(TCG, bootTimeout)
	}
	working := KVM
	m, err := try(KVM, map[Accelerator]time.Duration{"": kvmBootTimeout, KVM: 4 * kvmBootTimeout}[known])
	if err != nil && !errors.Is(err, errKilled) {
		log.Print("KVM does not work here, so the guest is emulated")
		working = TCG
		m, err = try(TCG, bootTimeout)
	}
	if err == nil { // if emulation fails too, KVM was not the cause
		rememberAccelerator(scratch, working)
	}
	return m, err
}

// resize asks QEMU to make the image longer. QEMU then notifies the guest.
func (m *virtualMachine) resize(size int64) error {
	if m.answers == nil {
		m.answers = json.NewDecoder(m.monitor)
		if err := m.execute(`{"execute": "qmp_capabilities"}`); err != nil {
			return err
		}
	}
	return m.execute(fmt.Sprintf(`{"execute": "block_resize", "arguments": {"device": "disk", "size": %d}}`, size))
}

func (m *virtualMachine) execute(command string) error {
	for _, err := fmt.Fprintln(m.monitor, command); ; {
		var answer struct {
			Return *struct{}
			Error  *struct{ Desc string }
		}
		if err = cmp.Or(err, m.answers.Decode(&answer)); err != nil || answer.Return != nil {
			return err
		}
		if answer.Error != nil {
			return errors.New(answer.Error.Desc)
		}
	}
}
