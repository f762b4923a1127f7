package tests

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestARollbackOfTheWholeDiskIsCaught(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	old := f.copyDisk()
	f.tfs(0, "mkdir", "STORE", "newer")
	current := f.copyDisk()
	f.putBack(old)
	f.refuses(5, "own state was rolled back")
	f.refuses(5, "own state was rolled back", withKey)
	f.refuses(3, "bound to a TPM", withKey, "--tpm=none")
	f.opens("--accept-stale")
	f.putBack(current)
	f.opens()

	f.putBack(old)
	f.tfs(0, "adopt", "STORE")
	f.opens()
	f.putBack(current)
	f.refuses(5, "rolled back")
}

func TestAVolumeMovesToATPMAndBack(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create()
	before := f.copyDisk()
	f.tfs(2, "key", "reseal", "STORE", withKey)
	f.tfs(0, "key", "reseal", "STORE", "--anchor=tpm", withKey)
	f.opens()
	f.refuses(3, "this machine has none", "--tpm=none")

	moved := f.copyDisk()
	f.putBack(before)
	f.refuses(5, "the volume is on its TPM")
	f.putBack(moved)

	f.tfs(0, "key", "add", "STORE", "--unattended", withKey)
	f.opens("--no-passphrase")
	_, stderr := f.tfs(0, "key", "reseal", "STORE", "--anchor=file", "--no-passphrase")
	wantText(t, stderr, "without a passphrase were removed: 1")
	f.opens("--tpm=none")
	f.refuses(3, "needs a passphrase", "--no-passphrase")
	if left := f.handles(tpm2.TPMHTNVIndex); len(left) > 0 {
		t.Errorf("the TPM still holds %x", left)
	}
}

func TestTheCounterIsRaisedAtSyncAtTheEndAndAtItsInterval(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	wire := f.tapped()
	want := func(when string, count int) {
		t.Helper()
		if got := wire.increments(); got != count {
			t.Errorf("%s: %d writes to the TPM's flash, want %d", when, got, count)
		}
	}
	write := func(volume *system.Volume) {
		check(t, errors.Join(volume.Root.WriteFile("file", []byte("a change"), 0o644), volume.Root.SyncAnchored()))
	}
	f.opens()
	want("reading", 0)
	volume := f.open()
	want("opening for writing", 0)
	write(volume)
	want("the first commit", 2)
	for range 20 {
		write(volume)
	}
	want("within the interval", 0)
	check(t, errors.Join(volume.Settle(), volume.Settle()))
	want("syncing twice", 1)
	write(volume)
	check(t, volume.Close())
	want("closing", 1)

	f.AnchorInterval = time.Second
	volume = f.open()
	write(volume)
	opened, count := f.copyDisk(), must(volume.Keys()).Counter
	write(volume)
	eventually(t, "the counter", func() bool { return must(volume.Keys()).Counter > count })
	kill(t, volume, "sealed")
	_ = volume.Close()
	f.putBack(opened)
	f.refuses(5, "own state was rolled back")
}

func TestSyncAndUnmountRaiseTheCounterOfAMount(t *testing.T) {
	needFUSE(t)
	f := onTPM(t)
	m := f.mountPoint("mount point")
	m.mount()
	opened := f.copyDisk()
	check(t, os.WriteFile(filepath.Join(m.point, "synced"), nil, 0o600))
	f.tfs(0, "sync", "STORE")
	other := besideTPM(t, f.tpm) // the same machine, as it would start from the old disk
	check(t, os.Truncate(other.passfile, 0))
	other.putBack(disk{opened.store, onlyAnchors(opened.state)})
	other.refuses(5, "own state was rolled back")

	synced := f.copyDisk()
	other.putBack(disk{synced.store, onlyAnchors(synced.state)})
	other.opens()
	f.tfs(1, "key", "reseal", "STORE")
	check(t, os.WriteFile(filepath.Join(m.point, "unmounted"), nil, 0o600))
	m.unmount()
	other.refuses(5, "own state was rolled back")
	f.tfs(0, "stat", "STORE", "unmounted")
}

func onlyAnchors(state snapshot) snapshot {
	maps.DeleteFunc(state, func(name string, _ []byte) bool { return !strings.HasSuffix(name, ".anchor") })
	return state
}

// cutAt kills a command at one of its steps, and cuts the TPM's power. It returns false if the
// command has fewer steps. Files change only between transactions and before writes to the
// TPM's flash, so the steps are the start of each transaction, and both sides of each such write.
func (f *tpmFixture) cutAt(wire *tap, step int, args ...string) bool {
	command, started := f.command(args...), make(chan struct{})
	cut := func() bool {
		if step--; step == -1 {
			<-started
			_ = command.Process.Kill()
		}
		return step < 0
	}
	wire.set(func(code tpm2.TPMCC, isFirst bool, forward func() []byte) []byte {
		writes := code == tpm2.TPMCCNVIncrement || code == tpm2.TPMCCNVDefineSpace || code == tpm2.TPMCCNVUndefineSpace
		if step < 0 || (isFirst || writes) && cut() {
			return nil
		}
		if response := forward(); !writes || !cut() {
			return response
		}
		return nil
	})
	var messages bytes.Buffer
	command.Stderr = &messages // so that Wait returns only when the tasks are gone
	rig.OnOneCPU(func() { check(f.t, command.Start()) })
	close(started)
	err := command.Wait()
	wire.set(nil)
	if step >= 0 && err != nil {
		f.t.Fatalf("%q: %v\n%s", args, err, &messages)
	}
	f.powerCut()
	return step < 0
}

// atEveryStep starts from the same disk and TPM each time.
func (f *tpmFixture) atEveryStep(args []string, stride int, afterwards func()) {
	wire, start := f.tapped(), f.copyDisk()
	f.tpm.PowerOff()
	flash, step := takeSnapshot(f.tpm.State), 0
	for f.tpm.PowerOn(); f.cutAt(wire, step, args...); step += stride {
		f.t.Log("step ", step)
		afterwards()
		f.tpm.PowerOff()
		flash.restore(f.t, f.tpm.State)
		f.tpm.PowerOn()
		f.putBack(start)
	}
	if step < 8 {
		f.t.Errorf("%q has only %d steps", args, step)
	}
}

func TestAKillAtEveryStepOfAdvancingTheAnchorRecovers(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	start := f.copyDisk()
	f.atEveryStep([]string{"mkdir", "STORE", "new"}, rig.Effort(3, 1), func() {
		f.tfs(0, "mkdir", "-p", "STORE", "new")
		f.putBack(start)
		f.refuses(5, "rolled back")
	})
}

func TestAKillAtEveryStepOfMovingLeavesAVolumeThatOpens(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	for _, target := range []string{"tpm", "file"} {
		t.Run(target, func(t *testing.T) {
			t.Parallel()
			f := besideTPM(t, rig.NewTPM(t)).create()
			if target == "file" {
				f.tfs(0, "key", "reseal", "STORE", "--anchor=tpm", withKey)
			}
			move := []string{"key", "reseal", "STORE", "--anchor=" + target, withKey, "--json"}
			keys, seen := f.keySlots(), map[string]bool{}
			f.atEveryStep(move, rig.Effort(7, 1), func() {
				// A passphrase is slow, so it is tried once for each kind of state that is left.
				anchor := string(slices.Concat(slices.Collect(maps.Values(onlyAnchors(takeSnapshot(f.State))))...))
				kind := fmt.Sprint(bytes.Equal(keys, f.keySlots()), strings.Contains(anchor, "none"), len(f.handles(tpm2.TPMHTNVIndex)))
				if !seen[kind] {
					seen[kind] = true
					f.opens()
				}
				listed, _ := f.tfs(0, move...)
				wantText(t, listed, `"anchor": "`+target+`"`)
			})
		})
	}
}

// The thief stops one opening, keeps what it has written, and lets the machine go on from the old disk.
func TestAStateWithheldFromTheTPMIsRefusedLater(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onTPM(t)
	start := f.copyDisk()
	f.atEveryStep([]string{"mkdir", "STORE", "withheld"}, rig.Effort(3, 1), func() {
		withheld := f.copyDisk()
		f.putBack(start)
		if err := f.tryOpen(sealedproto.ModeWrite); err != nil { // the counter has moved already
			wantError(t, err, ipc.ErrFreshness)
			f.putBack(withheld)
			check(t, f.tryOpen(sealedproto.ModeRead))
			return
		}
		f.write(map[string][]byte{"other": nil})
		f.putBack(withheld)
		wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrFreshness)
	})
}

func TestPowerCutsLockNobodyOut(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	for range rig.Effort(5, 40) {
		check(t, f.tryOpen(sealedproto.ModeRead))
		f.powerCut()
	}
	f.tpm.Use(func(tpm transport.TPM) {
		asked := tpm2.GetCapability{Capability: tpm2.TPMCapTPMProperties, Property: uint32(tpm2.TPMPTLockoutCounter), PropertyCount: 1}
		if failures := must(must(asked.Execute(tpm)).CapabilityData.Data.TPMProperties()).TPMProperty[0].Value; failures != 0 {
			t.Errorf("the TPM has counted %d failures", failures)
		}
	})
	f.tfs(0, "mkdir", "STORE", "new")
}

func TestTheStoreAndTheRecoveryKeyOutlastTheTPM(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create("--anchor=tpm", "--pcrs=7")
	f.tpm.Use(func(tpm transport.TPM) {
		must(tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm))
	})
	f.refuses(3, "was cleared")
	f.refuses(5, "was cleared", withKey)
	_, stderr := f.tfs(0, "adopt", "STORE", withKey)
	wantText(t, stderr, "sealed to this TPM", "PCRs: 7")
	f.opens()

	check(t, os.RemoveAll(f.State))
	f.TPM = ""
	_, stderr = f.tfs(0, "adopt", "STORE", withKey)
	wantText(t, stderr, "now a plain file")
	f.opens(withKey)
	f.tfs(0, "key", "reseal", "STORE", "--anchor=file", withKey)
	f.opens()
}

func TestTheAnchorsOfAnEarlierTPMAreRefused(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	count, old := f.count(), f.copyDisk()
	f.tpm = rig.NewTPM(t)
	f.TPM = f.tpm.Socket
	f.tfs(0, "adopt", "STORE", withKey)
	f.AnchorInterval = -1
	volume := f.open()
	for at := must(volume.Keys()).Counter; at+1 < count; at++ {
		check(t, errors.Join(volume.Root.Mkdir(fmt.Sprint(at), 0o755), volume.Settle()))
	}
	check(t, volume.Close())
	slots := f.keySlots()
	f.putBack(old)
	f.setKeySlots(slots)
	f.refuses(5, "an earlier counter")
}

func (f *tpmFixture) count() uint64 {
	volume := f.open()
	check(f.t, volume.Close())
	var count uint64
	for _, anchor := range onlyAnchors(takeSnapshot(f.State)) {
		_, line, _ := strings.Cut(string(anchor), "counter ")
		count = max(count, must(strconv.ParseUint(strings.Fields(line)[1], 10, 64))) // the fixture's first volume has none
	}
	return count
}

func TestLosingTheSlotsAndTheAnchorDoesNotTakeAVolumeOffItsTPM(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	old := f.copyDisk()
	f.setKeySlots(nil)
	check(t, os.RemoveAll(f.State))
	_, stderr := f.tfs(0, "adopt", "STORE", withKey)
	wantText(t, stderr, "bound to the TPM")
	f.tfs(0, "key", "add", "STORE", "--new-passfile=passphrase", withKey)
	f.refuses(3, "this machine has none", "--passfile=passphrase", "--tpm=none")
	f.putBack(old)
	f.refuses(5, "rolled back")
}

func TestAFullTPMIsAnErrorAndNoDowngrade(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t))
	var last tpm2.TPMSNVPublic
	f.tpm.Use(func(tpm transport.TPM) {
		public := tpm2.TPMSNVPublic{NVIndex: 0x01000000, NameAlg: tpm2.TPMAlgSHA256, Attributes: tpm2.TPMANV{OwnerRead: true, OwnerWrite: true}}
		for _, public.DataSize = range []uint16{2048, 8} {
			if public.DataSize == 8 { // a TPM keeps some room for counters
				public.Attributes.NT = tpm2.TPMNTCounter
			}
			for errorOf(tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(tpm)) == nil {
				if public.DataSize > 8 {
					last = public
				}
				public.NVIndex++
			}
		}
	})
	_, stderr := f.tfs(1, "init", "STORE", "--anchor=tpm", "--no-passphrase", "--recovery-out=key")
	wantText(t, stderr, "no room")
	f.create()
	_, stderr = f.tfs(1, "key", "reseal", "STORE", "--anchor=tpm", withKey)
	wantText(t, stderr, "no room")
	f.opens("--tpm=none")
	f.tpm.Use(func(tpm transport.TPM) {
		must(tpm2.NVUndefineSpace{AuthHandle: tpm2.TPMRHOwner, NVIndex: tpm2.NamedHandle{Handle: last.NVIndex, Name: *must(tpm2.NVName(&last))}}.Execute(tpm))
	})
	wire, defined := f.tapped(), 0
	wire.set(func(code tpm2.TPMCC, _ bool, forward func() []byte) []byte { // there is room for the first index only
		if code == tpm2.TPMCCNVDefineSpace {
			if defined++; defined > 1 {
				return failure(tpm2.TPMRCNVSpace)
			}
		}
		return forward()
	})
	f.tfs(1, "key", "reseal", "STORE", "--anchor=tpm", withKey)
	f.opens("--tpm=none", withKey)
	wire.set(nil)
	f.tfs(0, "key", "reseal", "STORE", "--anchor=tpm", withKey)
}

func TestAnOwnerPasswordIsAskedFor(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	f.tpm.Use(func(tpm transport.TPM) {
		must(tpm2.HierarchyChangeAuth{AuthHandle: tpm2.TPMRHOwner, NewAuth: tpm2.TPM2BAuth{Buffer: []byte("a note")}}.Execute(tpm))
	})
	f.refuses(3, "--tpm-owner-file")
	f.refuses(3, "--tpm-owner-file", "--tpm-owner-file=passphrase")
	f.opens("--tpm-owner-file=note")
	_, stderr := f.tfs(3, "init", "other", "--anchor=tpm", "--no-passphrase")
	wantText(t, stderr, "--tpm-owner-file")
	f.tfs(0, "init", "other", "--anchor=tpm", "--no-passphrase", "--tpm-owner-file=note")
}

func TestATPMThatSparesItsFlashIsAskedAgainAndOneThatFailsIsAnError(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	wire, old := f.tapped(), f.copyDisk()
	wire.refuse(tpm2.TPMCCNVIncrement, tpm2.TPMRCNVRate, 4)
	f.tfs(0, "mkdir", "STORE", "new")

	volume := f.open()
	check(t, volume.Root.Mkdir("saved", 0o755))
	wire.refuse(tpm2.TPMCCNVIncrement, tpm2.TPMRCFailure, -1)
	if volume.Close() == nil {
		t.Error("closing has succeeded without the counter")
	}
	wantText(t, f.log(), "could not follow")
	f.tfs(1, "mkdir", "STORE", "refused")
	wire.set(nil)
	f.tfs(0, "stat", "STORE", "saved")
	f.putBack(old)
	f.refuses(5, "rolled back")
}
