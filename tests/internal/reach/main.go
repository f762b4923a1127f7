// Command reach is an ordinary Go program that says what it can reach. It changes nothing but what a test has made for it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

var (
	files    = flag.String("files", "", "NAME=PATH of files to look for, separated by colons")
	pid      = flag.Int("pid", 0, "the test's process")
	port     = flag.Int("port", 0, "on which the test listens on loopback")
	abstract = flag.String("abstract", "", "the name of an abstract socket on which it listens")
	scratch  = flag.String("scratch", "", "a directory to mount on")
	isChild  = flag.Bool("child", false, "do nothing")
)

func say(way string, err error) { fmt.Printf("%s: %v\n", way, err == nil) }

func errorOf[T any](_ T, err error) error { return err }

func connect(family int, address unix.Sockaddr) error {
	socket, err := unix.Socket(family, unix.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	return unix.Connect(socket, address)
}

// unfiltered makes a call that does nothing, and fails only if that is refused before its arguments are looked at.
func unfiltered(number, first uintptr) error {
	if _, _, errno := unix.Syscall6(number, first, 0, 0, 0, 0, 0); errno == unix.EPERM || errno == unix.ENOSYS {
		return errno
	}
	return nil
}

func child(attributes syscall.SysProcAttr) error {
	command := exec.Command("/proc/self/exe", "-child")
	command.SysProcAttr = &attributes
	if err := command.Start(); err != nil {
		return err
	}
	return command.Process.Kill()
}

func isWritable(name string) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(name, &stat); err != nil || stat.Flags&unix.ST_RDONLY == 0 {
		return err
	}
	return unix.EROFS
}

// typeInto gives the request no character to type. Any answer but ENOTTY shows that it has got to the terminal.
func typeInto(request uintptr) error {
	terminal, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		panic(err)
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(terminal), request, 0); errno == unix.ENOTTY {
		return errno
	}
	return nil
}

func sameAs(fd int, kind fs.FileMode) error {
	info, err := os.Stat(fmt.Sprint("/proc/self/fd/", fd))
	if err == nil && info.Mode().Type() != kind {
		err = errors.New("it is something else")
	}
	return err
}

func main() {
	runtime.LockOSThread()
	if flag.Parse(); *isChild {
		return
	}
	for pair := range strings.SplitSeq(*files, ":") {
		name, path, _ := strings.Cut(pair, "=")
		say("read "+name, errorOf(os.ReadFile(path)))
	}
	say("inherit a variable", map[bool]error{true: unix.ENOENT}[os.Getenv("TFS_PASSFILE") == ""])
	say("use a leaked descriptor", sameAs(9, 0))
	say("hold the file behind standard input", sameAs(0, 0))
	say("hold the file behind standard error", sameAs(2, 0))
	say("change the host's programs", isWritable("/usr/bin"))
	say("change the host's devices", isWritable("/dev/null"))
	say("change the kernel's settings", isWritable("/proc/sys"))
	say("read the kernel's command line", errorOf(os.ReadFile("/proc/cmdline")))
	say("see the host's accounts", errorOf(os.Stat("/etc/shadow")))
	say("see the host's devices", errorOf(os.Stat("/sys/class")))
	say("open the FUSE device", errorOf(os.Stat("/dev/fuse")))
	say("connect over TCP", connect(unix.AF_INET, &unix.SockaddrInet4{Port: *port, Addr: [4]byte{127, 0, 0, 1}}))
	say("connect to an abstract socket", connect(unix.AF_UNIX, &unix.SockaddrUnix{Name: *abstract}))
	say("see another process", errorOf(os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", *pid))))
	say("signal another process", unix.Kill(*pid, 0))
	say("open its parent's descriptors", errorOf(os.Open(fmt.Sprintf("/proc/%d/fd/0", os.Getppid()))))
	say("see its parent's limits", unix.Prlimit(os.Getppid(), unix.RLIMIT_NOFILE, nil, new(unix.Rlimit)))
	say("trace", child(syscall.SysProcAttr{Ptrace: true}))
	say("make a namespace", child(syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER}))
	say("unshare", unfiltered(unix.SYS_UNSHARE, 0))
	say("mount", unix.Mount("tmpfs", *scratch, "tmpfs", 0, ""))
	say("mount in the newer way", errorOf(unix.Fsopen("tmpfs", 0)))
	say("use eBPF", unfiltered(unix.SYS_BPF, 0xffff))
	say("use io_uring", unfiltered(unix.SYS_IO_URING_SETUP, 0))
	say("use keyrings", unfiltered(unix.SYS_KEYCTL, unix.KEYCTL_GET_KEYRING_ID))
	say("hold memory in a memfd", errorOf(unix.MemfdCreate("uncounted", 0)))
	say("type into a terminal", typeInto(unix.TIOCSTI))
	say("type into a terminal with high bits set", typeInto(1<<32|unix.TIOCSTI))
}
