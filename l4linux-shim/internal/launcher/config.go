// Package launcher is the host's side of a block server that runs in a VM. It starts QEMU inside its own sandbox, and passes
// calls on to the guest. Blocks go through shared windows, and not through the launcher.
//
// Nobody trusts its task. The tfs command links it only to build the task's arguments and to read which accelerator has
// worked. It may import ipc, blockproto, bridge, machineid, service, storedir and vfs.
package launcher

import (
	"flag"
	"fmt"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// AcceleratorName is the file in the scratch directory that remembers whether KVM has worked.
const AcceleratorName = "accelerator"

// An Accelerator is a way for QEMU to run the guest.
type Accelerator string

// The accelerators.
const (
	KVM Accelerator = "kvm"
	TCG Accelerator = "tcg"
)

// KVMDevice is shown to the task if the user may open it.
const KVMDevice = "/dev/kvm"

// Config is the task's settings.
type Config struct {
	QEMU, MakeFS      string // programs
	Kernel, Initramfs string
	Writable          bool

	Store   vfs.Directory
	Scratch vfs.Directory
}

// AddFlags defines a flag for each setting but the directories.
func (c *Config) AddFlags(flags *flag.FlagSet) {
	flags.StringVar(&c.QEMU, "qemu", "", "the path of qemu-system-x86_64")
	flags.StringVar(&c.MakeFS, "mke2fs", "", "the path of mke2fs")
	flags.StringVar(&c.Kernel, "kernel", "", "the guest's kernel")
	flags.StringVar(&c.Initramfs, "initramfs", "", "the guest's initramfs")
	flags.BoolVar(&c.Writable, "writable", false, "let the guest change the image, and make one if there is none")
}

// Args returns the arguments from which the flags of [Config.AddFlags] restore c.
func (c *Config) Args() []string {
	return []string{"--qemu=" + c.QEMU, "--mke2fs=" + c.MakeFS, "--kernel=" + c.Kernel, "--initramfs=" + c.Initramfs, fmt.Sprint("--writable=", c.Writable)}
}

// ReadAccelerator returns what a scratch directory remembers, or nothing.
func ReadAccelerator(scratch vfs.FS) Accelerator {
	file, err := scratch.Open(AcceleratorName, vfs.ReadOnly)
	if err != nil {
		return ""
	}
	defer file.Close()
	var written [3]byte
	if _, _ = file.ReadAt(written[:], 0); Accelerator(written[:]) != KVM && Accelerator(written[:]) != TCG {
		return ""
	}
	return Accelerator(written[:])
}

func rememberAccelerator(scratch vfs.FS, a Accelerator) {
	if file, err := scratch.Open(AcceleratorName, vfs.Create); err == nil { // after a failure, the next boot tries KVM again
		_, _ = file.WriteAt([]byte(a+"\n"), 0)
		_ = file.Close()
	}
}
