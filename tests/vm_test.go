package tests

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func needVM(t *testing.T) {
	rig.Need(t, errorOf(shim.FindVM(rig.Kernel)) == nil, "QEMU, mke2fs or a kernel for the VM; see 'tfs doctor'")
}

func TestTheBlockServerConformsInAVM(t *testing.T) {
	rig.OnlyThorough(t, "another test sends a tree through the VM, and the same block server conforms on a directory")
	t.Parallel()
	needVM(t)
	conform(t, shim.Store{Location: t.TempDir(), Kind: shim.VM, Kernel: rig.Kernel})
}

func newVMFixture(t *testing.T) *fixture {
	needVM(t)
	f := newFixture(t)
	f.Store, f.Kernel = f.path("vm"), rig.Kernel
	check(t, os.Remove(f.path("key")))
	return f
}

func TestATreeGoesThroughAVMAndAGuestThatLiesIsCaught(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newVMFixture(t)
	f.tfs(2, "ls", "store", "--shim=vm")
	_, stderr := f.tfs(1, "init", "STORE", "--shim=vm", "--kernel=missing")
	wantText(t, stderr, "the kernel")
	f.tfs(0, "init", "STORE", "--shim=vm", "--recovery-out=key")
	f.tfs(2, "ls", "STORE", "--shim=process", withKey)
	tree := filepath.Join(strings.TrimSpace(goCommand(t, ".", "env", "GOROOT")), "src/encoding")
	f.tfs(0, "put", "STORE", tree, "tree", withKey)
	if _, stderr := f.tfs(0, "get", "STORE", "tree", "out", withKey); stderr != "" {
		t.Error("it says ", stderr)
	}
	check(t, describeTree(t, f.path("out"), false).Diff(describeTree(t, tree, false)))

	lying := f.withBinary("tfs-guest", func(name string) { check(t, os.Link(binary("lying-guest"), name)) })
	_, stderr = lying.tfs(4, "ls", "STORE", "tree", withKey)
	wantText(t, stderr, "container 3 was altered")
}

func TestAnImageOfFormat1IsUpgraded(t *testing.T) {
	t.Parallel()
	rig.OnlyThorough(t, "other tests upgrade a directory and a bucket")
	needVM(t)
	f := format1.thawVolume(t)
	files := f.Store
	f.Store, f.Kernel = f.path("vm"), rig.Kernel
	check(t, os.Mkdir(f.Store, 0o700))
	run(t, 0, exec.Command(must(shim.FindVM(rig.Kernel)).MakeFS, "-q", "-t", "ext4", "-O", "meta_bg,^resize_inode", "-b", "4096", "-d", files, f.path("vm/image"), "256M"))
	_, stderr := f.tfs(0, "compact", "STORE", withKey)
	wantText(t, stderr, "[block] the store was upgraded to format 2, which earlier releases cannot open; 'tfs compact STORE' moves what is left of format 1\n")
	format1.wantListing(f, "volume/listing")
}

func qemuOf(volume *system.Volume) int { return childOf(pidOf(volume, "block")) }

func childOf(parent int) (pid int) {
	threads := must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", parent)))
	for _, children := range threads {
		listed, _ := os.ReadFile(children)
		_, _ = fmt.Sscan(string(listed), &pid)
	}
	return pid
}

func cpuTimeOf(pid int) time.Duration {
	fields := strings.Fields(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)))))
	return time.Duration(must(strconv.Atoi(fields[13]))+must(strconv.Atoi(fields[14]))) * 10 * time.Millisecond
}

func TestAConfinedQEMUIsRestartedAndItsImageGrows(t *testing.T) {
	t.Parallel()
	f := newVMFixture(t)
	check(t, os.Mkdir(f.Store, 0o700))
	f.Mode, f.Shim, f.Cache, f.Credential = sealedproto.ModeCreate, shim.VM, 1, sealedproto.Credential{Text: []byte(rig.Passphrase)}
	volume := f.open()
	qemu := qemuOf(volume)
	status := procStatus(qemu)
	if status["Seccomp"] != "2" || status["CapEff"] != "0000000000000000" || must(os.Readlink(fmt.Sprintf("/proc/%d/ns/net", qemu))) == must(os.Readlink("/proc/self/ns/net")) {
		t.Errorf("QEMU is not confined: %v", status)
	}
	// A guest that spins never gets there, and a busy host only helps.
	eventually(t, "the guest to idle", func() bool {
		before, began := cpuTimeOf(qemu), time.Now()
		time.Sleep(500 * time.Millisecond)
		return cpuTimeOf(qemu)-before < time.Since(began)/20
	})

	content, file := model.Content(1, 8<<20), must(volume.Root.Create("file"))
	must(file.Write(content))
	check(t, file.Sync())
	must(file.Write(content))                     // the cache is small, so most of this is acknowledged by the guest, and none is committed
	check(t, syscall.Kill(qemu, syscall.SIGSTOP)) // so that the next call is under way when it dies
	killed := make(chan error)
	time.AfterFunc(100*time.Millisecond, func() { killed <- syscall.Kill(qemu, syscall.SIGKILL) })
	parts := int64(rig.Efforts(4, 15, 15)) // the image grows only with the larger number
	for range parts - 2 {
		must(file.Write(content))
	}
	check(t, cmp.Or(<-killed, file.Sync()))
	if size := must(os.Stat(filepath.Join(f.Store, "image"))).Size(); qemuOf(volume) == qemu || rig.IsLong() && size <= 256<<20 {
		t.Errorf("QEMU is still process %d, or the image still has %d bytes", qemu, size)
	}
	for _, part := range []int64{0, 1, 2, parts - 1} {
		got := make([]byte, len(content))
		if must(file.ReadAt(got, part*int64(len(content)))); !bytes.Equal(got, content) {
			t.Errorf("part %d is wrong", part)
		}
	}
	check(t, volume.Close())
}
