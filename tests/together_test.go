package tests

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestARestoreKeepsAVolumeOnItsTPMWhateverSlotsTheStoreShows(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create()
	f.isKeyed = true
	server := f.newServer()
	f.push(server.url)
	plainSlots := f.keySlots()
	f.tfs(0, "key", "reseal", "STORE", "--anchor=tpm")
	f.tfs(0, "mkdir", "STORE", "later")
	f.push(server.url)
	before := f.copyDisk()
	wantSealed := func() {
		t.Helper()
		_, stderr := f.tfs(3, "ls", f.Store, "--tpm=none")
		wantText(t, stderr, "sealed to a TPM")
	}

	f.setKeySlots(plainSlots)
	if _, stderr := f.tfs(0, "backup", "restore", "STORE", server.url); strings.Contains(stderr, "lack a change") {
		t.Error("the store has chosen the slots: ", stderr)
	}
	wantSealed()

	check(t, os.RemoveAll(f.Store))
	_, stderr := f.tfs(0, "backup", "restore", "STORE", server.url, "--checkpoint=1")
	wantText(t, stderr, "key slots lack a change")
	wantSealed()
	f.isKeyed = false
	f.opens()
	f.tfs(1, "stat", "STORE", "later", withKey)
	f.putBack(before)
	f.refuses(5, "rolled back", withKey)
}

func TestAMountInAVMOutlivesQEMUAndKeepsWhatWasSyncedThroughACrash(t *testing.T) {
	rig.OnlyThorough(t, "other tests kill QEMU without a mount, and crash a mount without QEMU")
	needFUSE(t)
	f := newVMFixture(t)
	f.tfs(0, "init", "STORE", "--shim=vm", "--recovery-out=key")
	check(t, os.WriteFile(filepath.Join(f.Store, "bios-256k.bin"), []byte("which QEMU must not take for its firmware"), 0o600))
	f.isKeyed = true
	m := f.mountPoint("mount point")
	command, status := m.foreground()
	file, content := must(os.Create(m.in("file"))), model.Content(1, 1<<20)
	check(t, errors.Join(errorOf(file.Write(content[:1<<19])), file.Sync()))
	check(t, syscall.Kill(childOf(status.pid("block")), syscall.SIGKILL))
	check(t, errors.Join(errorOf(file.Write(content[1<<19:])), file.Sync()))
	check(t, command.Process.Kill())
	_, _ = command.Wait(), file.Close() // the mount is gone
	eventually(t, "the tasks to end", func() bool { return isDead(status.pid("fs")) })
	if got, _ := f.tfs(0, "cat", "STORE", "file"); got != string(content) {
		t.Errorf("the file has %d bytes, or others", len(got))
	}
}

func TestWhatIsWrittenThroughAMappingIsBackedUpUnderEachScheme(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f, files := newFixture(t), map[string][]byte{}
	server := f.newServer()
	for round, class := range []model.Class{model.Text, model.Random, model.Executable} {
		f.with(func(root *client.Dir) {
			for i, scheme := range fsproto.Schemes() {
				name := scheme.String()
				if round == 0 {
					files[name] = make([]byte, 200*blockSize)
				}
				file := must(root.OpenFile(name, os.O_RDWR|os.O_CREATE|client.Integrity(scheme), 0o644))
				check(t, file.Truncate(int64(len(files[name]))))
				mapping, changed := must(file.Map()), class.Bytes(uint64(i), len(files[name])>>(2*round))
				copy(files[name][round*999:], changed)
				check(t, errors.Join(mapping.Access(func(data []byte) { copy(data[round*999:], changed) }), mapping.Close()))
			}
		})
		if pushed := f.push(server.url); pushed.Base != round || round == 2 && pushed.SentBytes > 400<<10 {
			t.Errorf("%+v", pushed)
		}
	}
	other := f.newMachine()
	other.tfs(0, "backup", "restore", "STORE", server.url)
	other.with(func(root *client.Dir) {
		for name, want := range files {
			check(t, must(must(root.Open(name)).Map()).Access(func(data []byte) {
				if !bytes.Equal(data, want) {
					t.Errorf("%s has changed", name)
				}
			}))
		}
	})
}
