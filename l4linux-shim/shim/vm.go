package shim

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/launcher"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// BootTime is the extra time that a store's first answer may take in a VM.
const BootTime = time.Minute

// libraryPaths are where QEMU and mke2fs find their libraries and firmware.
var libraryPaths = []string{"/usr/lib", "/usr/lib64", "/usr/share", "/lib", "/lib64", "/etc/ld.so.cache", "/dev/null"}

// cacheDirectory returns $XDG_CACHE_HOME/trustedfs.
func cacheDirectory() (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", errors.New("there is no place for the VM's files: set XDG_CACHE_HOME or HOME to an absolute path")
	}
	return filepath.Join(base, "trustedfs"), nil
}

func findProgram(name, debianPackage string) (string, error) {
	found, err := exec.LookPath(name)
	if err != nil { // a user's PATH often lacks these directories
		found = cmp.Or(existing("/usr/bin/"+name, "/usr/sbin/"+name, "/sbin/"+name)...)
	}
	if found, err = filepath.EvalSymlinks(found); err != nil || !filepath.IsAbs(found) {
		return "", fmt.Errorf("the VM needs %s; on Debian, install %s", name, debianPackage)
	}
	return found, nil
}

// A VMSetup names the programs and the kernel that a VM needs on this host.
type VMSetup struct {
	QEMU, MakeFS string
	Kernel       Kernel
}

// FindVM finds those programs and the kernel. Its error says what is missing, and how to get it.
func FindVM(kernel string) (setup VMSetup, err error) {
	if runtime.GOARCH != "amd64" {
		return setup, errors.New("the VM runs on x86-64 only")
	}
	var missing [3]error
	setup.QEMU, missing[0] = findProgram("qemu-system-x86_64", "qemu-system-x86")
	setup.MakeFS, missing[1] = findProgram("mke2fs", "e2fsprogs")
	setup.Kernel, missing[2] = FindKernel(kernel)
	var lines []string
	for _, err := range missing {
		if err != nil {
			lines = append(lines, err.Error())
		}
	}
	if len(lines) > 0 {
		return setup, errors.New(strings.Join(lines, "\n  "))
	}
	return setup, nil
}

func mayUseKVM() bool { return unix.Access(launcher.KVMDevice, unix.R_OK|unix.W_OK) == nil }

// Accelerator returns "kvm" or "tcg", or the empty string if KVM is yet to be tried. If a file remembers the choice,
// Accelerator also returns that file's path.
func Accelerator() (name, rememberedIn string) {
	if !mayUseKVM() {
		return string(launcher.TCG), ""
	}
	cache, _ := cacheDirectory() // without a cache, nothing is remembered
	scratch, err := os.Open(filepath.Join(cache, scratchName))
	if err != nil {
		return "", ""
	}
	defer scratch.Close()
	return string(launcher.ReadAccelerator(vfs.Directory(scratch.Fd()))), filepath.Join(scratch.Name(), launcher.AcceleratorName)
}

// scratchName is the only part of the cache that the task can write to.
const scratchName = "scratch"

func (s Store) inVM(task *control.Task) error {
	setup, err := FindVM(s.Kernel)
	cache, cacheErr := cacheDirectory()
	if err := cmp.Or(err, cacheErr); err != nil {
		return err
	}
	scratch := filepath.Join(cache, scratchName)
	if err := os.MkdirAll(scratch, 0o700); err != nil {
		return err
	}
	config := launcher.Config{QEMU: setup.QEMU, MakeFS: setup.MakeFS, Kernel: setup.Kernel.Image, Writable: s.Writable}
	if config.Initramfs, err = setup.Kernel.initramfs(beside(task, "tfs-guest"), cache); err != nil {
		return err
	}
	task.Binary, task.Args = beside(task, "tfs-vm"), append(task.Args, config.Args()...)
	task.Directories = append(task.Directories, control.Directory{Name: "scratch", Host: scratch, Writable: true})
	task.Allow, task.Memory, task.StopTimeout = task.Allow|control.Programs|control.SharedMemory, 1<<30, time.Minute
	task.Shown = append(existing(slices.Clone(libraryPaths)...), config.QEMU, config.MakeFS, config.Kernel, config.Initramfs)
	if prefix := filepath.Dir(filepath.Dir(config.QEMU)); prefix != "/usr" && prefix != "/" { // this QEMU was built from source
		task.Shown = append(task.Shown, existing(filepath.Join(prefix, "share/qemu"), filepath.Join(prefix, "lib"))...)
	}
	if mayUseKVM() {
		task.Shown = append(task.Shown, launcher.KVMDevice)
	}
	return nil
}
