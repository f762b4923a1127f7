package posixinit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

const hostName = "task"

// etcPatterns match what programs need of the host's /etc. None holds a secret, an account or an address.
var etcPatterns = []string{
	"ld.so.cache", "ld.so.conf", "ld.so.conf.d", "ld-musl-*.path", "alternatives", // finding libraries and programs
	"localtime", "locale.alias", "os-release", "mime.types", "magic", "protocols", "services",
	"terminfo", "inputrc", "nanorc", "vim", "manpath.config", "groff", "fonts", // terminals, editors and manuals
	"python3*", "perl", "java-*", // what Debian's interpreters link to from /usr
}

// procNames are the parts of /proc, beside the processes, that programs read. The others describe the host.
var procNames = []string{"cpuinfo", "filesystems", "loadavg", "meminfo", "stat", "sys", "sysvipc", "uptime", "version"}

var devices = []string{"null", "zero", "full", "random", "urandom", "tty"}

// staged returns where a path of the view lies before the process enters the view. The path must hold no grant or bind
// yet.
func staged(name string) string { return staging + name }

// addHostFiles adds what every program sees.
func (v *view) addHostFiles() {
	for _, directory := range plan.SystemDirectories {
		v.step("showing "+directory, func() error { return v.addSystemDirectory(directory) })
	}
	v.step("making /etc", v.addEtc)
	v.step("making /dev", v.addDev)
	v.step("making /proc, which a container may forbid by covering parts of its own", v.addProc)
	v.step("making /tmp", func() error { return v.addTemporary("/tmp") })
}

func (v *view) addSystemDirectory(directory string) error {
	if _, err := os.Stat(directory); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if target, err := os.Readlink(directory); err == nil && !v.isRootGranted() && plan.Within(filepath.Join("/", target), "/usr") {
		return os.Symlink(target, staged(directory))
	}
	return v.show(directory, directory, false)
}

func (v *view) addEtc() error {
	err := v.addReadOnlyTmpfs("/etc")
	for name, content := range map[string]string{
		"passwd": v.Passwd, "group": v.Group, "hosts": "127.0.0.1 localhost " + hostName + "\n", "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
	} {
		if err == nil {
			err = os.WriteFile(staged("/etc/"+name), []byte(content), 0o644)
		}
	}
	for _, pattern := range etcPatterns {
		matches, _ := filepath.Glob("/etc/" + pattern) // the patterns are valid
		for _, name := range matches {
			if _, dangles := os.Stat(name); err == nil && dangles == nil {
				err = v.show(name, name, false)
			}
		}
	}
	return err
}

func (v *view) addDev() error {
	if err := v.addReadOnlyTmpfs("/dev"); err != nil {
		return err
	}
	for _, name := range devices {
		tree, err := isolation.DetachedCopy("/dev/"+name, readOnly|noExec) // the device can still be written, but root cannot change its mode
		if err == nil {
			err = errors.Join(v.attach(tree, "/dev/"+name), unix.Close(tree))
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	for name, target := range map[string]string{
		"fd": "/proc/self/fd", "stdin": "/proc/self/fd/0", "stdout": "/proc/self/fd/1", "stderr": "/proc/self/fd/2", "ptmx": "pts/ptmx",
	} {
		if err := os.Symlink(target, staged("/dev/"+name)); err != nil {
			return err
		}
	}
	terminals, err := newMount("devpts", noExec, "ptmxmode=0666", "mode=0600", "max=64")
	if err != nil {
		return err
	}
	return errors.Join(v.attach(terminals, "/dev/pts"), unix.Close(terminals), v.addTemporary("/dev/shm"))
}

// addProc mounts /proc read-only, because root owns the host's settings there.
func (v *view) addProc() error {
	tree, err := newMount("proc", readOnly|noDevice|noExec)
	if err != nil {
		return err
	}
	if err := errors.Join(v.attach(tree, "/proc"), unix.Close(tree)); err != nil {
		return err
	}
	entries, err := os.ReadDir(staged("/proc"))
	for _, entry := range entries {
		if err == nil && entry.Type() != fs.ModeSymlink && entry.Name() != "1" && !slices.Contains(procNames, entry.Name()) {
			err = v.mask("/proc/"+entry.Name(), entry.IsDir())
		}
	}
	return err
}
