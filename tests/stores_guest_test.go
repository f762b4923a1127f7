package tests

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// fileServerGuest is where testdata/stores/make-guest.sh builds. It is found before rig.Main moves the cache.
var fileServerGuest = filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache")), "trustedfs/file-servers")

// The host's kernel need not have these clients. A guest without a network has them, and the servers on its loopback.
func TestAStoreWorksOnSambaAndNFS(t *testing.T) {
	if !rig.Thorough() {
		t.Skip("only in 'make thorough'")
	}
	t.Parallel()
	needPrograms(t, "qemu-system-x86_64")
	rig.Need(t, errorOf(os.Stat(fileServerGuest)) == nil, "the guest from tests/testdata/stores/make-guest.sh")
	for protocol, scenarios := range map[string][]string{
		"smb":  {"one-writer", "two-machines", "leased"},
		"nfs3": {"one-writer", "two-machines", "exported"},
		"nfs4": {"one-writer", "two-machines", "leased"},
	} {
		t.Run(protocol, func(t *testing.T) { // one at a time, since each keeps a CPU busy for minutes
			console := runFileServerGuest(t, protocol)
			for _, scenario := range scenarios {
				if !strings.Contains(console, "PASSED "+scenario) {
					t.Fatalf("%s has not passed:\n%s", scenario, console)
				}
			}
			t.Log(strings.Join(scenarioOutcome.FindAllString(console, -1), "\n"))
		})
	}
}

// runFileServerGuest returns all that the guest has printed.
func runFileServerGuest(t *testing.T, protocol string) string {
	scratch := t.TempDir()
	work := filepath.Join(scratch, "work")
	check(t, os.CopyFS(work, os.DirFS("testdata/stores")))
	check(t, os.Rename(filepath.Join(work, "guest-init.sh"), filepath.Join(work, "init")))
	check(t, os.CopyFS(filepath.Join(work, "bin"), os.DirFS(rig.Binaries)))
	run(t, 0, exec.Command(adminProgram(t, "mke2fs"), "-q", "-t", "ext4", "-d", work, filepath.Join(scratch, "work.img"), "2G"))

	limited, cancel := context.WithTimeout(t.Context(), 30*time.Minute)
	defer cancel()
	// Emulation is slow, but works on every host, which nested KVM does not.
	qemu := exec.CommandContext(limited, "qemu-system-x86_64", "-nodefaults", "-no-user-config", "-display", "none", "-no-reboot",
		"-accel", "tcg", "-cpu", "qemu64,+rdrand,+ssse3,+sse4.1,+sse4.2,+aes,+pclmulqdq", "-m", "2048", "-nic", "none", "-serial", "stdio",
		"-kernel", filepath.Join(fileServerGuest, "vmlinuz"), "-initrd", filepath.Join(fileServerGuest, "initrd"),
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off MIB=40 ROUNDS=2 LATE=no protocol="+protocol,
		"-drive", "if=virtio,format=raw,snapshot=on,file="+strings.ReplaceAll(filepath.Join(fileServerGuest, "root.img"), ",", ",,"),
		"-drive", "if=virtio,format=raw,cache=unsafe,file=work.img")
	qemu.Dir, qemu.Env, qemu.SysProcAttr = scratch, []string{"TMPDIR=" + scratch}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := qemu.CombinedOutput()
	if err != nil {
		t.Fatalf("QEMU: %v\n%s", err, console)
	}
	return strings.ReplaceAll(string(console), "\r", "")
}
