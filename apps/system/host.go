package system

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/installation"
	"github.com/trustedfs/trustedfs/kernel/boot"
)

const supervisorName = "tfs-kernel"

// Host is what every system needs from the machine.
type Host struct {
	Binaries  string // the directory of the tasks; see [FindBinaries]
	State     string // the directory of the anchors; see [StateDirectory]
	TPM       string // a device or an swtpm socket, if there is one; see [FindTPM]
	Kernel    string // of a VM, if not the one that [shim.FindKernel] would pick
	NoSandbox bool

	Stdin, Stdout, Stderr *os.File // as in [boot.Options]
}

// Supervisor returns the path of the supervisor.
func (h Host) Supervisor() string { return filepath.Join(h.Binaries, supervisorName) }

// Boot starts a supervisor with no tasks.
func (h Host) Boot() (*boot.System, error) {
	return boot.New(boot.Options{
		Supervisor: h.Supervisor(), NoSandbox: h.NoSandbox, Stdin: h.Stdin, Stdout: h.Stdout, Stderr: h.Stderr,
	})
}

// FindBinaries looks for the tasks beside this program, and in ../libexec/trustedfs from there.
func FindBinaries() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	beside := filepath.Dir(self)
	installed := filepath.Join(beside, "../libexec/trustedfs")
	for _, directory := range []string{beside, installed} {
		if _, err := os.Stat(filepath.Join(directory, supervisorName)); err == nil {
			return directory, nil
		}
	}
	return "", fmt.Errorf("%s is in neither %s nor %s.\n  %s", supervisorName, beside, installed, installation.Remedy())
}

// StateDirectory returns $XDG_STATE_HOME/trustedfs, and creates it if need be.
func StateDirectory() (string, error) {
	base := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(base) { // the XDG specification calls a relative one invalid
		home, err := os.UserHomeDir()
		if err != nil || !filepath.IsAbs(home) {
			return "", errors.New("there is no place for anchors: set XDG_STATE_HOME or HOME to an absolute path")
		}
		base = filepath.Join(home, ".local/state")
	}
	directory := filepath.Join(base, "trustedfs")
	if err := MakeDirectory(directory); err != nil {
		return "", fmt.Errorf("the directory for anchors: %w", err)
	}
	return directory, nil
}

// MakeDirectory is [os.MkdirAll] for the owner only, and makes the new names durable.
func MakeDirectory(directory string) error {
	if info, err := os.Stat(directory); err == nil && info.IsDir() {
		return nil
	}
	parentName := filepath.Dir(filepath.Clean(directory))
	if err := MakeDirectory(parentName); err != nil {
		return err
	}
	if err := os.MkdirAll(directory, 0o700); err != nil {
		return err
	}
	return SyncDirectory(parentName)
}

// SyncDirectory makes the names in a directory durable.
func SyncDirectory(name string) error {
	directory, err := os.Open(name)
	if err != nil {
		return err
	}
	defer directory.Close()
	if err := directory.Sync(); !errors.Is(err, unix.EINVAL) { // a file system with nothing to sync
		return err
	}
	return nil
}
