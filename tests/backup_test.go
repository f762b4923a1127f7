package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestEveryCheckpointOfARandomHistoryComesBack(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server, second := f.newServer(), f.newServer()
	m, generator := model.New(), model.NewGenerator(7)
	var states []model.State
	for round := range 5 {
		f.with(func(root *client.Dir) {
			for range rig.Effort(80, 250) {
				check(t, generator.Next(m).Run(m, root))
			}
		})
		if states = append(states, m.State()); f.push(server.url).Base != round {
			t.Errorf("backup %d does not build on the one before", round+1)
		}
		if round%4 == 0 && f.push(second.url).Base != round/4 {
			t.Error("the second server is not brought up to date")
		}
	}
	check(t, f.restored(second.url).Diff(states[4]))
	f.push(server.url, "--full")
	if listed := f.checkpoints(server.url); listed[4].Bytes != listed[5].Bytes {
		t.Errorf("the chain has %d bytes, and a full backup of the same state %d", listed[4].Bytes, listed[5].Bytes)
	}
	before := spaceOf(server.dir)
	f.tfs(0, "backup", "prune", "STORE", server.url, "--keep=4")
	if after := spaceOf(server.dir); len(f.checkpoints(server.url)) != 4 || after >= before {
		t.Errorf("pruning has taken %d bytes to %d", before, after)
	}
	for number := 3; number <= 5; number++ {
		check(t, f.restored(server.url, fmt.Sprint("--checkpoint=", number)).Diff(states[number-1]))
	}
	f.tfs(1, "backup", "restore", "STORE", server.url, "--checkpoint=2")
}

func TestOnlyWhatHasChangedIsReadAndSent(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	secret := bytes.Repeat([]byte("a secret line\n"), 300_000)
	f.write(map[string][]byte{"a/secret name": secret, "other": model.Content(1, 4<<20), "gone": model.Content(2, 1<<20)})
	f.push(server.url)
	for name, content := range server.held() {
		if bytes.Contains(content, []byte("secret ")) {
			t.Error(name, " holds plaintext")
		}
	}
	f.with(func(root *client.Dir) {
		must(must(root.OpenFile("other", os.O_WRONLY, 0)).WriteAt([]byte("changed"), 3<<20))
		check(t, errors.Join(root.Rename("a", "b"), root.Remove("gone")))
		f.container(root, "b/secret name").flipAll() // nobody is to look
	})
	if sent := f.push(server.url).SentBytes; sent > 48<<10 {
		t.Errorf("one block, a rename and a removal have sent %d bytes", sent)
	}
	f.tfs(0, "backup", "restore", "STORE", server.url)
	if got, _ := f.tfs(0, "cat", "STORE", "b/secret name"); got != string(secret) {
		t.Error("the renamed file is not whole")
	}
}

func TestATamperedStoreAbortsABackupAndSpoilsNone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	f.push(server.url)
	held := server.held()
	f.write(map[string][]byte{"file": model.Content(1, 3<<20)})
	var container container
	f.with(func(root *client.Dir) { container = f.container(root, "file") })
	container.flip(2 << 20)
	f.tfs(4, "backup", "push", "STORE", server.url)
	eventually(t, "the change set to be given up", func() bool { return len(must(filepath.Glob(server.volumes()+"/*/*"))) == len(held) })
	if !server.held().equal(held) {
		t.Error("the server's files have changed")
	}
	container.flip(2 << 20)
	f.push(server.url)
	check(t, f.restored(server.url).Diff(f.state()))
}

func TestStrangersAreRefusedOnBothSides(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer("--append-only", "--quota=1MiB", "--keep=2")
	id, pinned := f.backupID(), server.url[len("tfs://"):strings.Index(server.url, "@")]
	_, stderr := f.tfs(3, "backup", "push", "STORE", strings.Replace(server.url, pinned, id, 1))
	wantText(t, stderr, "does not have the key in its URL")
	f.tfs(2, "backup", "push", "STORE", strings.Replace(server.url, pinned, pinned[1:], 1))
	f.tfs(2, "backup", "allow", server.dir, "../key")
	f.tfs(1, "backup", "restore", "STORE", server.url)
	f.tfs(3, "backup", "prune", "STORE", server.url, "--keep=1")
	for range 3 {
		f.push(server.url)
	}
	if listed := f.checkpoints(server.url); len(listed) != 2 || listed[1].Checkpoint != 3 {
		t.Errorf("the server keeps %+v", listed)
	}
	f.write(map[string][]byte{"large": model.Content(1, 16<<20)})
	_, stderr = f.tfs(1, "backup", "push", "STORE", server.url)
	wantText(t, stderr, "used up its space")

	check(t, os.Remove(filepath.Join(server.dir, "allowed", id)))
	_, stderr = f.tfs(3, "backup", "list", "STORE", server.url)
	wantText(t, stderr, "tfs backup allow DIR "+id)
}

func TestARestoreGoesBackAndBackupsGoOn(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	write := func(version uint64) model.State {
		f.write(map[string][]byte{"file": model.Content(version, 9000), fmt.Sprint("version", version): nil})
		return f.state()
	}
	first := write(1)
	f.push(server.url)
	onlyFirst := server.held()
	write(2)
	f.push(server.url)
	write(3)
	givenUp := takeSnapshot(f.Store)
	check(t, os.WriteFile(filepath.Join(f.Store, ".DS_Store"), nil, 0o600))
	f.tfs(0, "key", "passwd", "STORE", "--new-passfile=key")

	_, stderr := f.tfs(0, "backup", "restore", "STORE", server.url, "--checkpoint=1")
	wantText(t, stderr, "Going back to checkpoint 1: version", "is given up")
	check(t, f.state().Diff(first))
	run(t, 0, f.command("ls", f.Store, "--passfile=key"))
	restored := takeSnapshot(f.Store)
	for name, content := range givenUp { // as a sync client may bring them back
		check(t, os.WriteFile(filepath.Join(f.Store, name), content, 0o600))
	}
	run(t, 0, f.command("ls", f.Store, "--passfile=key"))
	check(t, f.state().Diff(first))
	if names := must(filepath.Glob(f.Store + "/.*")); len(slices.DeleteFunc(names, isReserve)) != 1 {
		t.Errorf("beside the volume, the store holds %q", names)
	}
	givenUp.restore(t, f.Store)
	f.tfs(5, "ls", "STORE")
	restored.restore(t, f.Store)

	// This line of states uses the generations of checkpoint 2 again.
	fourth := write(4)
	if pushed := f.push(server.url); pushed.Checkpoint != 3 || pushed.Base != 1 {
		t.Errorf("after the restore: %+v", pushed)
	}
	check(t, f.restored(server.url).Diff(fourth))

	onlyFirst.restore(t, server.volumes())
	check(t, os.RemoveAll(f.Store))
	_, stderr = f.tfs(5, "backup", "restore", "STORE", server.url)
	wantText(t, stderr, "has held checkpoint 3 (", "now offers checkpoint 1 (")
	index := must(filepath.Glob(server.volumes() + "/*/1.index"))[0]
	check(t, os.Link(index, strings.Replace(index, "1.index", "3.index", 1)))
	f.tfs(4, "backup", "restore", "STORE", server.url)
	f.tfs(0, "backup", "restore", "STORE", server.url, "--checkpoint=1")
	check(t, f.state().Diff(first))
	if pushed := f.push(server.url); pushed.Checkpoint != 4 || pushed.Base != 1 {
		t.Errorf("after the server has lost some: %+v", pushed)
	}
}

func TestACheckpointThatWasHiddenDoesNotPassForItsSuccessor(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	f.push(server.url)
	hidden := server.held()
	check(t, errors.Join(os.Remove(must(filepath.Glob(f.State + "/*.backup"))[0]), os.RemoveAll(server.volumes()))) // its last reply was lost
	f.push(server.url)
	hidden.restore(t, server.volumes())
	f.tfs(5, "backup", "restore", "STORE", server.url)

	f.tfs(0, "init", "other")
	takeSnapshot(f.path("other")).restore(t, f.Store)
	_, stderr := run(t, 5, f.command("backup", "prune", f.Store, server.url, "--keep=1"))
	wantText(t, stderr, "swapped")
}

func TestARestoreReplacesNothingUnlessAllIsVerified(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	f.write(map[string][]byte{"large": model.Content(1, 1<<20), "small": []byte("intact")})
	f.push(server.url)
	f.tfs(0, "rm", "STORE", "small")
	pack, before := must(filepath.Glob(server.volumes() + "/*/*.pack"))[0], f.copyDisk()
	flipByte(t, pack, 512<<10)
	_, stderr := f.tfs(4, "backup", "restore", "STORE", server.url)
	wantText(t, stderr, "/large: ", "nothing was replaced")
	if after := f.copyDisk(); !after.store.equal(before.store) || !onlyAnchors(after.state).equal(onlyAnchors(before.state)) {
		t.Error("the store or the anchor has changed")
	}
	f.tfs(4, "backup", "restore", "STORE", server.url, "--path=/")
	f.tfs(0, "stat", "STORE", "small")
	flipByte(t, pack, 512<<10)

	f.tfs(0, "init", "other", "--recovery-out=other-key")
	f.tfs(3, "backup", "restore", "other", server.url, "--recovery-file=key")
	f.tfs(1, "backup", "restore", "state", server.url, "--recovery-file=key")
	f.tfs(1, "backup", "restore", "missing", server.url)

	for _, name := range segmentsOf(f.Store) {
		check(t, os.Truncate(name, 0))
	}
	_, stderr = run(t, 0, f.command("backup", "restore", f.Store, server.url)) // by its passphrase
	wantText(t, stderr, "is kept in")
	f.tfs(0, "check", "STORE")
}

func TestOnePathComesBackAndLittleElseIsFetched(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	f.with(func(root *client.Dir) {
		check(t, errors.Join(root.MkdirAll("top/tree/empty", 0o750), root.WriteFile("large", model.Content(1, 8<<20), 0o644),
			root.WriteFile("top/tree/file", model.Content(2, 9000), 0o640), root.Link("top/tree/file", "top/tree/again"),
			root.Symlink("file", "top/tree/link"), root.SetXattr("top/tree/file", "user.a", []byte("b"))))
		must(must(root.OpenFile("top/tree/sparse", os.O_WRONLY|os.O_CREATE|client.Plaintext, 0o600)).WriteAt([]byte("end"), 4<<20))
	})
	f.push(server.url)
	f.tfs(0, "get", "STORE", "top/tree", "before")
	f.tfs(0, "rm", "-r", "STORE", "top")
	l := newLine(t, server.url, func(int) bool { return true })
	f.tfs(0, "backup", "restore", "STORE", l.url, "--path=top/tree")
	if fetched := l.received.Load(); fetched > 128<<10 {
		t.Errorf("it has fetched %d bytes", fetched)
	}
	f.tfs(0, "get", "STORE", "top/tree", "after")
	check(t, describeTree(t, f.path("after"), true).Diff(describeTree(t, f.path("before"), true)))
	f.tfs(0, "backup", "restore", "STORE", server.url, "--path=top/tree/file", "--to=copy")
	f.tfs(0, "stat", "STORE", "copy")
	f.tfs(1, "backup", "restore", "STORE", server.url, "--path=never")
	f.tfs(2, "backup", "restore", "STORE", server.url, "--path=")
}

func TestARepairTakesDamagedFilesFromTheBackup(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	files := map[string][]byte{"same": model.Content(1, 1<<20), "changed": model.Content(2, 9000), "d/inner": []byte("inner")}
	f.write(files)
	f.push(server.url)
	newer := model.Content(3, 9000)
	f.write(map[string][]byte{"changed": newer})
	var containers []container
	var modified time.Time
	f.with(func(root *client.Dir) {
		containers, modified = []container{f.container(root, "same"), f.container(root, "changed"), f.container(root, "d")}, must(root.Stat("same")).ModTime()
	})
	for _, container := range containers {
		container.flip(100)
	}
	f.tfs(2, "check", "STORE", "--from="+server.url)
	_, stderr := f.tfs(4, "check", "STORE", "--repair", "--from="+newLine(t, server.url, func(int) bool { return false }).url)
	wantText(t, stderr, "connection to the backup server was lost")
	stdout, _ := f.tfs(0, "check", "STORE", "--repair", "--from="+server.url)
	wantText(t, stdout, "/same: mended from checkpoint 1", "/changed: has changed since", "/d/inner: brought back")
	files["changed.damaged"] = append(make([]byte, blockSize), newer[blockSize:]...)
	check(t, readBack(t, f.Options, files))
	f.with(func(root *client.Dir) {
		if now := must(root.Stat("same")).ModTime(); !now.Equal(modified) {
			t.Errorf("the mended file's time has gone from %v to %v", modified, now)
		}
	})
	f.push(server.url)
	check(t, f.restored(server.url).Diff(f.state()))
}

func TestEitherSideCanDemandTheOthersAttestation(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onTPM(t)
	host := newFixture(t)
	host.TPM = rig.NewTPM(t).Socket
	server := host.newServer()
	f.save("client.pem", "attest", "key")
	f.save("server.pem", "attest", "key", "--tpm="+host.TPM)
	f.tfs(0, "backup", "allow", server.dir, f.backupID(), "--attest-key=client.pem")
	f.push(server.url, "--attest-key=server.pem")
	list := func(by *tpmFixture, cause string, flags ...string) {
		t.Helper()
		_, stderr := by.tfs(3, append([]string{"backup", "list", "STORE", server.url}, flags...)...)
		wantText(t, stderr, cause)
	}
	list(f, "the backup server: not authorised: the quote is not signed by the pinned key", "--attest-key=client.pem")
	list(f.updated("tfs-backup-server"), "task backup-server differs", "--attest-key=server.pem")
	list(f.updated("tfs-backup"), "task backup is not expected")
	list(f, "cannot make one", "--tpm=none", withKey)

	// The machine is lost, and its TPM with it.
	f.tfs(0, "backup", "allow", server.dir, f.backupID())
	check(t, errors.Join(os.RemoveAll(f.Store), os.RemoveAll(f.State)))
	f.TPM = rig.NewTPM(t).Socket
	f.tfs(0, "backup", "restore", "STORE", server.url, withKey)
	f.opens()
	f.tfs(0, "backup", "restore", "STORE", server.url, "--path=note", "--to=again")
}
