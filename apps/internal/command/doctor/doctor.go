// Package doctor finds out which features the host supports, by trying each one.
//
// It runs unconfined in tfs, and no task links it. No protection depends on its findings. It may import the packages
// whose features it tries, and apps/internal/common.
package doctor

import (
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	landlock "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/installation"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/trace/probes"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

//go:embed trustedfs.apparmor
var profile string

// AppArmorProfile returns the profile for this installation.
func AppArmorProfile() (string, error) {
	binaries, err := system.FindBinaries()
	if err != nil {
		return "", err
	}
	supervisor := system.Host{Binaries: binaries}.Supervisor()
	if strings.ContainsAny(supervisor, "\"\\*?[]{}^@") || text.Escape(supervisor) != supervisor {
		return "", fmt.Errorf("%s has characters that AppArmor would take for a pattern; install TrustedFS elsewhere", supervisor)
	}
	return strings.Replace(profile, "@SUPERVISOR@", supervisor, 1), nil
}

// A Finding is the result of one trial.
type Finding struct {
	Name     string `json:"name"`
	OK       bool   `json:"ok"`
	Required bool   `json:"required"`
	Detail   string `json:"detail"` // what was found, or the remedy
}

// A Report is all findings.
type Report struct {
	Usable   bool      `json:"usable"`
	Findings []Finding `json:"checks"`
}

const (
	required = true
	optional = false
)

func (r *Report) add(name string, isRequired bool, found string, lack error) {
	if lack != nil {
		found, r.Usable = lack.Error(), r.Usable && !isRequired
	}
	r.Findings = append(r.Findings, Finding{name, lack == nil, isRequired, found})
}

func unless(present bool, remedy string) error {
	if present {
		return nil
	}
	return errors.New(remedy)
}

// Examine tries everything, with the TPM and the VM's kernel at those paths if they are given.
func Examine(tpm, kernel string) Report {
	r := Report{Usable: true}
	binaries, err := system.FindBinaries()
	if err == nil {
		err = installation.Check(binaries, "tfs-block", "tfs-sealed", "tfs-fs", "tfs-dataspace", "tfs-rm", posix.GatewayProgram, posix.InitProgram)
	}
	r.add("tasks", required, binaries, err)
	if err == nil {
		r.add("sandbox", required, "a task starts with its own namespaces, an empty root and a system call filter", trySandbox(binaries))
	}
	state, err := system.StateDirectory()
	if err == nil {
		err = unless(unix.Access(state, unix.R_OK|unix.W_OK|unix.X_OK) == nil, state+" is not writable; change its permissions or set XDG_STATE_HOME")
	}
	var holder unix.Statfs_t
	if err == nil && unix.Statfs(state, &holder) == nil {
		err = unless(holder.Type != unix.ECRYPTFS_SUPER_MAGIC, "Landlock keeps tasks from using "+state+", which is on eCryptfs; set XDG_STATE_HOME, and keep stores elsewhere too")
	}
	r.add("anchors", required, state, err)

	abi, err := landlock.LandlockGetABIVersion()
	r.add("landlock", optional, fmt.Sprint("version ", abi),
		unless(err == nil, "sandboxes lack this second layer; add landlock to the kernel's lsm= parameter"))

	faults, features, err := uffd.Open()
	if err == nil {
		ipc.FD(faults).Close()
		err = unless(os.Getpagesize() == dsproto.PageSize, "files cannot be mapped; that needs a kernel with 4 KiB pages")
	}
	r.add("mapping", optional, "userfaultfd works without privilege", err)
	r.add("writable mapping", optional, "shared memory can be write-protected",
		unless(features.CanTrackWrites(), "mappings are read-only; writable ones need Linux 5.19, or 6.10 on arm64"))
	r.add("page errors", optional, "a damaged page fails alone",
		unless(features.CanPoison(), "a damaged page ends its whole mapping; Linux 6.6 fails only that page"))
	r.add("mount", optional, "FUSE is there", mount.Check())
	if tpm == "" {
		r.add("tpm", optional, "there is none, so anchors are files; --tpm names one", nil)
	} else {
		r.add("tpm", optional, tpm+" answers, and has the PCR for the event log", tryTPM(tpm))
	}
	setup, err := shim.FindVM(kernel)
	r.add("vm", optional, setup.Kernel.Image+", "+describeAccelerator(), err)
	r.add("ebpf", optional, "tfs trace can time each task", tryProbes())
	r.add("aes", optional, "the processor does AES-GCM",
		unless(cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL,
			"AES runs in software, slowly and not in constant time; in a VM, pass the host's processor through"))
	return r
}

func tryProbes() error {
	loaded, err := probes.Load()
	if err != nil {
		return fmt.Errorf("tfs trace shows only the stage timers\n%w", err)
	}
	loaded.Close()
	return nil
}

func describeAccelerator() string {
	switch name, file := shim.Accelerator(); {
	case name == "":
		return "with KVM if that proves to work"
	case file == "":
		return "emulated (tcg), since this user has no /dev/kvm"
	default:
		return fmt.Sprintf("with %s; to try KVM afresh, remove %s", name, file)
	}
}

func tryTPM(path string) error {
	fd, err := system.OpenTPM(path)
	if err != nil {
		return err
	}
	device := os.NewFile(uintptr(fd), path)
	defer device.Close()
	_ = device.SetDeadline(time.Now().Add(20 * time.Second)) // a device has its driver's timeout instead
	wanted := tpm2.TPMSPCRSelection{Hash: tpm2.TPMAlgSHA256, PCRSelect: keyproto.PCRs{}.With(nil).Mask()}
	read, err := tpm2.PCRRead{PCRSelectionIn: tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{wanted}}}.Execute(transport.FromReadWriter(device))
	if err != nil {
		return fmt.Errorf("%s does not answer as a TPM 2.0 that was started: %w", path, err)
	}
	return unless(len(read.PCRValues.Digests) == 1, path+" has no SHA-256 bank; its firmware can switch that on")
}

func trySandbox(binaries string) error {
	running, err := system.Host{Binaries: binaries}.Boot()
	if err != nil {
		return err
	}
	err = running.Start(control.Task{
		Name: "rm", Binary: filepath.Join(binaries, "tfs-rm"), Trusted: true, Provides: "rm",
		Memory: control.DefaultMemory, Descriptors: control.DefaultDescriptors, StopTimeout: control.DefaultStopTimeout,
	})
	if err == nil {
		var answer *ipc.Cap
		if answer, err = running.Grant("rm", "", ipc.Read); err == nil {
			answer.Close()
		}
	}
	return cmp.Or(err, running.Shutdown())
}

// Print writes the report for people.
func (r *Report) Print(out io.Writer) {
	for _, finding := range r.Findings {
		verdict := "ok"
		if !finding.OK {
			verdict = map[bool]string{required: "MISSING", optional: "lacking"}[finding.Required]
		}
		for i, line := range strings.Split(finding.Detail, "\n") {
			if i > 0 {
				verdict, finding.Name = "", ""
			}
			fmt.Fprintf(out, "%-8s %-17s %s\n", verdict, finding.Name, text.Escape(line))
		}
	}
}
