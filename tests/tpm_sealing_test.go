package tests

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/sealed/secrets"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAVolumeOnATPMNeedsBothItAndThePassphrase(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create("--anchor=tpm")
	f.opens()
	f.refuses(3, "wrong passphrase", "--passfile=note")
	f.refuses(3, "needs a passphrase", "--no-passphrase")
	f.refuses(3, "this machine has none", "--tpm=none")
	f.refuses(3, "another TPM", "--tpm="+rig.NewTPM(t).Socket)
	f.refuses(1, "no such file", "--tpm=missing")
	f.refuses(3, "measured", "--placement=linked")
	status, _ := f.tfs(0, "status", "STORE", "--json")
	wantText(t, status, `"kind": "tpm"`, fmt.Sprintf("%#08x", f.handles(tpm2.TPMHTNVIndex)[0]))
}

func TestAnUnattendedVolumeAsksForNothing(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	f.opens()
	f.refuses(3, "wrong passphrase", "--passfile=passphrase")
	f.tfs(0, "key", "add", "STORE", "--new-passfile=passphrase")
	_, stderr := f.tfs(1, "key", "passwd", "STORE", "--new-passfile=note")
	wantText(t, stderr, "name one")
	f.tfs(2, "init", "other", "--no-passphrase")
	f.tfs(2, "init", "other", "--anchor=tpm", "--pcrs=23")
	_, stderr = f.tfs(1, "init", "other", "--anchor=tpm", "--no-passphrase", "--tpm=none")
	wantText(t, stderr, "no TPM")
}

func TestAnAlteredBinaryIsNamedAndTheRecoveryKeyMendsIt(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	for program, cause := range map[string]string{"tfs-kernel": "supervisor", "tfs-sealed": "task sealed", "tfs-dataspace": "task dataspace", "tfs-rm": "task rm"} {
		f.updated(program).refuses(3, "sealed: "+cause+" differs.")
	}
	f.updated("tfs-block").opens() // nobody trusts it
	f.refuses(3, "supervisor without sandboxes", "--no-sandbox")

	next := f.updated("tfs-fs")
	next.refuses(3, "task fs differs")
	next.opens(withKey)
	next.tfs(0, "key", "reseal", "STORE", withKey)
	next.opens()
	f.refuses(3, "task fs differs")
}

func TestAnUpdateCanBePreparedWithoutTheRecoveryKey(t *testing.T) {
	t.Parallel()
	f := onTPM(t, "--pcrs=7")
	next := f.updated("tfs-fs")
	expected, _ := next.tfs(0, "attest", "expect")
	check(t, os.WriteFile(f.path("next.json"), []byte(expected), 0o600))
	f.tfs(0, "key", "reseal", "STORE", "--expect=next.json")
	f.opens()
	next.opens()
	_, stderr := next.tfs(0, "key", "reseal", "STORE")
	wantText(t, stderr, "PCRs: 7")
	next.opens()
	f.refuses(3, "task fs differs")
}

func TestAnAlteredManifestIsNamed(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	boot := func(want int, text string) string {
		check(t, os.WriteFile(f.path("system.toml"), []byte(text), 0o600))
		command := f.command("boot", "system.toml", "--no-passphrase")
		for name, value := range map[string]string{
			"store": f.Store, "resolved_store": f.Store, "access": "ro", "mode": "read", "cache": "1048576", "resident": "262144",
			"server_memory": "1GiB", "store_timeout": "30s", "probe": binary("probe"),
		} {
			command.Args = append(command.Args, "--set="+name+"="+value)
		}
		_, stderr := run(t, want, command)
		return stderr
	}
	sealedFor := string(must(system.Split.Manifest())) +
		"[[task]]\nname = 'app'\nbinary = '${probe}'\nargs = ['exit', '0']\ngrants = [{ capability = 'fs', rights = 'ro' }]\n"
	wantText(t, boot(3, sealedFor), "sealed: manifest differs.")

	log := must(f.Measurements(system.Split))
	log[1].Digest = sha256.Sum256([]byte(sealedFor))
	volume := f.open()
	check(t, volume.EditKeys(&keyproto.Edit{Action: keyproto.Extend, Log: log}))
	check(t, volume.Close())
	boot(0, sealedFor)
	boot(0, "\uFEFF"+strings.ReplaceAll(sealedFor, "\n", "\r\n"))
	wantText(t, boot(3, strings.Replace(sealedFor, "descriptors = 64", "descriptors = 65", 1)), "manifest differs")

	wantText(t, boot(3, strings.Replace(sealedFor, "measured_clients = true\n", "", 1)), "needs 'measured_clients = true'")

	f.refuses(3, "manifest differs", "--placement=fused")
	f.tfs(0, "key", "reseal", "STORE", "--keep", "--placement=fused", withKey)
	f.opens("--placement=fused")
	f.opens()
}

// The key slots say what they were sealed for, so that a refusal can name its cause. Rewriting that must not help.
func TestTheTPMItselfRefusesAnAlteredBinary(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	next, keys := f.updated("tfs-fs"), f.keySlots()
	was, is := must(measure.File(binary("tfs-fs"))), must(measure.File(filepath.Join(next.Binaries, "tfs-fs")))
	body := bytes.Replace(keys[:len(keys)-sha256.Size], was[:], is[:], 1)
	checksum := sha256.Sum256(body)
	f.setKeySlots(append(body, checksum[:]...))
	next.refuses(3, "the TPM does not find the measurements")
}

func TestAChangedPCRIsNamed(t *testing.T) {
	t.Parallel()
	f := onTPM(t, "--pcrs=2,7")
	f.extendPCR(4)
	f.extendPCR(23)
	f.tapped().refuse(tpm2.TPMCCUnseal, tpm2.TPMRCPCRChanged, 2) // as when the machine extends one meanwhile
	f.opens()
	f.extendPCR(7)
	f.refuses(3, "PCR 7 differs")
	f.tfs(0, "key", "reseal", "STORE", withKey)
	f.opens()
	f.powerCut()
	f.refuses(3, "PCR 7 differs")
	f.tfs(0, "key", "reseal", "STORE", "--pcrs=none", withKey)
	f.extendPCR(7)
	f.opens()
}

func TestSeveralVolumesShareOneTPMAndLeaveNothingInIt(t *testing.T) {
	t.Parallel()
	first := onTPM(t)
	second := besideTPM(t, first.tpm).updated("tfs-fs").unattended()
	failures := make(chan error)
	for _, f := range []*tpmFixture{first, second} {
		f.AnchorInterval = -1
		go func() {
			volume, err := system.Open(f.Options)
			for i := 0; i < 5 && err == nil; i++ {
				err = errors.Join(volume.Root.Mkdir(fmt.Sprint(i), 0o755), volume.Settle(), volume.Verify(&f.Credential))
			}
			if volume != nil {
				err = errors.Join(err, volume.Close())
			}
			failures <- err
		}()
	}
	check(t, errors.Join(<-failures, <-failures))
	first.tfs(0, "attest", "quote", "STORE", "--nonce=01")
	first.extendPCR(7)
	first.refuses(3, "manifest", "--placement=fused")
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession, tpm2.TPMHTPolicySession, tpm2.TPMHTPersistent} {
		if left := first.handles(kind); len(left) > 0 {
			t.Errorf("the TPM still holds %x", left)
		}
	}
	first.tpm.Use(func(tpm transport.TPM) {
		selection := tpm2.TPMSPCRSelection{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(keyproto.LogPCR)}
		read := must(tpm2.PCRRead{PCRSelectionIn: tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{selection}}}.Execute(tpm))
		if value := read.PCRValues.Digests[0].Buffer; !bytes.Equal(value, make([]byte, 32)) {
			t.Errorf("the log's PCR is left at %x", value)
		}
	})
}

// What an unattended slot seals can be worked out from the key file and the master secret, and so be looked for.
func TestNoSecretCrossesTheBusInTheClear(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t))
	wire := f.tapped()
	f.unattended()
	volume := f.open()
	id := must(hex.DecodeString(must(volume.Keys()).Slots[0].ID))
	check(t, volume.Close())

	master, keys := f.master(), f.keySlots()
	var stretched sealedproto.Secret
	copy(stretched[:16], keys[bytes.Index(keys, id):])
	volumeID := master.Volume()
	wrapped := must(cipher.NewGCM(must(aes.NewCipher(stretched.Derive("wrap", nil))))).Seal(nil, make([]byte, 12), master[:], volumeID[:])
	wire.mu.Lock()
	defer wire.mu.Unlock()
	if !bytes.Contains(wire.traffic, master.Derive("label", []byte("counter"))[:16]) {
		t.Fatal("the counter's public label is not on the bus, so this test looks for the wrong bytes")
	}
	if wire.unsalted > 0 || wire.counts[tpm2.TPMCCUnseal] == 0 {
		t.Errorf("%d secrets have passed in a session without salt", wire.unsalted)
	}
	for name, secret := range map[string][]byte{
		"the master secret": master[:], "the sealed data": wrapped,
		"the slot's authorisation": stretched.Derive("tpm", nil), "the counter's authorisation": master.Derive("index", []byte("counter")),
	} {
		if bytes.Contains(wire.traffic, secret[:16]) || bytes.Contains(keys, secret[:16]) {
			t.Error(name, "is on the bus or in the store")
		}
	}
}

func TestTheMasterSecretLiesOnlyInLockedMemory(t *testing.T) {
	t.Parallel()
	rig.Need(t, os.Geteuid() == 0, "root, to read the tasks' memory")
	f := onTPM(t)
	volume, master := f.open(), f.master()
	check(t, errors.Join(volume.Root.WriteFile("file", []byte("content"), 0o644), volume.Settle()))
	for _, task := range must(volume.Tasks()) {
		locked, unlocked := copiesInMemory(t, task.PID, master[:])
		if holds := task.Name == "fs" || task.Name == "sealed"; unlocked > 0 || holds != (locked > 0) {
			t.Errorf("%s has %d locked copies and %d others", task.Name, locked, unlocked)
		}
		for _, file := range []string{"cmdline", "environ"} {
			if shown := must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", task.PID, file))); bytes.Contains(shown, master[:]) || bytes.Contains(shown, []byte("TFS1")) {
				t.Errorf("the %s of %s: %q", file, task.Name, shown)
			}
		}
	}
}

// copiesInMemory counts as locked what is neither swapped nor dumped.
func copiesInMemory(t *testing.T, pid int, secret []byte) (locked, unlocked int) {
	memory := must(os.Open(fmt.Sprintf("/proc/%d/mem", pid)))
	defer memory.Close()
	var start, end, resident int64
	for line := range strings.Lines(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/smaps", pid))))) {
		var from, to int64
		if n, _ := fmt.Sscanf(line, "%x-%x", &from, &to); n == 2 {
			start, end = from, to
		}
		_, _ = fmt.Sscanf(line, "Rss: %d", &resident)
		flags, isLast := strings.CutPrefix(line, "VmFlags:")
		if !isLast || resident == 0 || !strings.Contains(flags, " wr ") {
			continue
		}
		content := make([]byte, end-start)
		check(t, errorOf(memory.ReadAt(content, start)))
		if copies := bytes.Count(content, secret); strings.Contains(flags, " lo ") && strings.Contains(flags, " dd ") {
			locked += copies
		} else {
			unlocked += copies
		}
	}
	return locked, unlocked
}

func TestTheCommandLeavesNoCoreDump(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	command := f.command("run", "STORE", "--grant=/:ro", "--", binary("probe"), "stat-twice", "/")
	c, stdin, stdout := newConsole(t)
	command.Stdin, command.Stdout = stdin, stdout
	check(t, command.Start())
	c.line()
	limits := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/limits", command.Process.Pid))))
	wantText(t, strings.Join(strings.Fields(limits), " "), "Max core file size 0 0")
	wantText(t, string(must(os.ReadFile(fmt.Sprintf("/proc/%d/coredump_filter", command.Process.Pid)))), "00000000")
	c.resume()
	check(t, command.Wait())
}

func TestAnAppsSecretOpensOnlyForItsOwnBinary(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	own, next := binary("probe"), f.path("next")
	alteredCopy(t, own, next)
	app := func(want int, program string, args ...string) string {
		t.Helper()
		stdout, _ := f.tfs(want, append([]string{"run", "STORE", "--secrets", "--", program}, args...)...)
		return stdout
	}
	sealed := app(0, own, "seal", "hush", "")
	wantText(t, app(0, own, "unseal", sealed), "hush 00000000")
	app(1, next, "unseal", sealed)
	app(1, own, "unseal", sealed[:len(sealed)-2])
	app(1, own, "unseal", "")
	app(1, own, "seal", strings.Repeat("x", secrets.MaxSize+1), "")

	handed := app(0, own, "seal", "hush", fmt.Sprintf("%x", must(measure.File(next))))
	wantText(t, app(0, next, "unseal", handed), fmt.Sprintf("hush %x", must(measure.File(own))))
	app(1, own, "unseal", handed)
	if refused := app(0, own, "overreach"); refused != strings.Repeat("true\n", 7) {
		t.Errorf("an app reaches more of sealed memory than its secrets:\n%s", refused)
	}
	newFixture(t).tfs(1, "run", "STORE", "--secrets", "--", own, "unseal", sealed)
}
