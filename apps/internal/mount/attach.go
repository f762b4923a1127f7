package mount

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	device  = "/dev/fuse"
	helper  = "fusermount3"
	subtype = "trustedfs"
)

// A Point is the absolute path of a mount point, without symbolic links.
type Point string

// Options says how to mount.
type Options struct {
	Source                       string // what the mount table shows
	ReadOnly, AllowOther, NoExec bool
}

func (o Options) flags() uintptr {
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME)
	if o.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	if o.NoExec {
		flags |= unix.MS_NOEXEC
	}
	return flags
}

func isRoot() bool { return os.Geteuid() == 0 }

// Check fails with the remedy if this user cannot mount.
func Check() error {
	if err := unix.Access(device, unix.R_OK|unix.W_OK); err != nil {
		return fmt.Errorf("%s: %v; load the fuse module and let this user use the device, or in a container pass it in", device, err) //nolint:errorlint // not a missing file of the user's
	}
	if _, err := exec.LookPath(helper); err != nil && !isRoot() {
		return errors.New(helper + " is missing, and only root can mount without it; install the package fuse3")
	}
	return nil
}

// Attach mounts a FUSE file system at p, and returns the descriptor on which the kernel's requests arrive.
func (p Point) Attach(options Options) (ipc.FD, error) {
	words, source := []string{"default_permissions"}, cmp.Or(options.Source, subtype)
	if options.AllowOther {
		words = append(words, "allow_other")
	}
	if !isRoot() {
		words = append(words, "noatime", "fsname="+strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(source), "subtype="+subtype)
		if options.NoExec {
			words = append(words, "noexec")
		}
		return p.attachByHelper(append(words, map[bool]string{true: "ro", false: "rw"}[options.ReadOnly]))
	}
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("%s: %w", device, err)
	}
	words = append(words, fmt.Sprintf("fd=%d,rootmode=40000,user_id=0,group_id=%d", fd, os.Getegid()))
	if err := unix.Mount(source, string(p), "fuse."+subtype, options.flags(), strings.Join(words, ",")); err != nil {
		ipc.FD(fd).Close()
		return -1, fmt.Errorf("mounting %s: %w", p, err)
	}
	return ipc.FD(fd), nil
}

func (p Point) attachByHelper(words []string) (ipc.FD, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(ends[0])
	theirs := os.NewFile(uintptr(ends[1]), helper)
	defer theirs.Close()
	if err := p.runHelper(theirs, "-o", strings.Join(words, ",")); err != nil {
		return -1, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, length, _, _, _ := unix.Recvmsg(ends[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if messages, _ := unix.ParseSocketControlMessage(control[:length]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return ipc.FD(fds[0]), nil
		}
	}
	return -1, errors.New(helper + " sent no descriptor")
}

func (p Point) runHelper(channel *os.File, args ...string) error {
	command := exec.Command(helper, append(args, "--", string(p))...)
	command.Env = []string{"LC_ALL=C"}
	if channel != nil {
		command.Env, command.ExtraFiles = append(command.Env, "_FUSE_COMMFD=3"), []*os.File{channel}
	}
	output, err := command.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case bytes.Contains(output, []byte("Device or resource busy")):
		return unix.EBUSY
	}
	return fmt.Errorf("%s failed: %s", helper, cmp.Or(strings.TrimSpace(string(output)), err.Error()))
}

// WidenReadAhead lets the kernel ask for enough of a stream at once to keep two CPUs busy. Without the setting, reading is
// a third slower. Only root may change it, and only once the mount answers.
func (p Point) WidenReadAhead() {
	var stat unix.Stat_t
	if unix.Stat(string(p), &stat) == nil {
		setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(stat.Dev), unix.Minor(stat.Dev))
		_ = os.WriteFile(setting, []byte("1024"), 0)
	}
}

// Detach unmounts p. If lazy is set, it does so even while programs use the mount.
func (p Point) Detach(lazy bool) (err error) {
	if isRoot() {
		err = unix.Unmount(string(p), unix.UMOUNT_NOFOLLOW|map[bool]int{true: unix.MNT_DETACH}[lazy])
	} else {
		err = p.runHelper(nil, map[bool]string{true: "-uz", false: "-u"}[lazy])
	}
	if errors.Is(err, unix.EBUSY) {
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: a program has a file open or its working directory there, and the volume stays mounted.\n"+
			"  'fuser -vm' on the mount point shows which program", p))
	}
	return err
}
