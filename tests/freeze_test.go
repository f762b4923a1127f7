package tests

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// freeze makes the samples that the folder lacks. What is frozen is never made again.
func freeze(t *testing.T, s specimen) {
	for _, sample := range []struct {
		name   string
		freeze func(*testing.T)
	}{
		{"volume", s.freezeVolume}, // with "backup"
		{"upgraded", s.freezeUpgraded},
		{"upgrading", s.freezeUpgrading},
		{"upgrading-bucket", s.freezeUpgradingBucket},
		{"merged", s.freezeMerged},
		{"merging", s.freezeMerging},
		{"adopted", s.freezeAdopted},
		{"full", s.freezeFull},
		{"creating", s.freezeCreating},
		{"share", s.freezeShare},
		{"repacked", s.freezeRepackedShare},
		{"unused", s.freezeUnused},
		{"bucket", s.freezeBucket},
		{"tpm", s.freezeTPM},
		{"two-tpms", s.freezeTwoTPMs},
		{"pushing", s.freezePushing},
		{"restoring", s.freezeRestoring},
		{"secret", s.freezeSecret},
		{"recording", s.freezeRecording},
		{"placement", s.freezePlacement},
		{"results", s.freezeResults},
	} {
		if _, err := os.Stat(s.path(sample.name)); errors.Is(err, fs.ErrNotExist) && !t.Run("freeze "+sample.name, sample.freeze) {
			check(t, os.RemoveAll(s.path(sample.name)))
		}
	}
}

func (s specimen) freezeTPM(t *testing.T) {
	f := besideTPM(t, rig.NewTPM(t)).create("--anchor=tpm", "--pcrs=7")
	s.keepWithTPM(t, "tpm", f)
}

func (s specimen) keepWithTPM(t *testing.T, name string, f *tpmFixture) {
	f.tpm.PowerOff()
	s.keep(t, name, f.copyDisk())
	flash := takeSnapshot(f.tpm.State)
	delete(flash, ".lock")
	flash.restore(t, s.path(name+"/flash"))
	s.write(t, name+"/recovery-key", string(must(os.ReadFile(f.path("key")))))
}

func (s specimen) write(t testing.TB, name, content string) {
	check(t, errors.Join(os.MkdirAll(filepath.Dir(s.path(name)), 0o755), os.WriteFile(s.path(name), []byte(content), 0o644)))
}

// keep leaves out what concerns one path or one process.
func (s specimen) keep(t testing.TB, name string, d disk) {
	maps.DeleteFunc(d.state, func(name string, _ []byte) bool {
		return !strings.Contains(".anchor .backup .seen .attempt", filepath.Ext(name))
	})
	maps.DeleteFunc(d.store, func(name string, _ []byte) bool { return filepath.Base(name) == ".reserve" })
	d.store.restore(t, s.path(name+"/store"))
	d.state.restore(t, s.path(name+"/state"))
}

// keepVolume keeps all that [specimen.thawSample] needs.
func (s specimen) keepVolume(name string, f *fixture) {
	s.write(f.t, name+"/recovery-key", string(f.Credential.Text))
	s.keep(f.t, name, f.copyDisk())
}

// keepRecord keeps a file of the state directory whose name depends on a path of this machine.
func (s specimen) keepRecord(t testing.TB, sample, file string) {
	s.write(t, sample+"/HASH"+filepath.Ext(file), string(must(os.ReadFile(file))))
}

func writeAt(root *client.Dir, name string, flag int, block int64, data []byte) error {
	file, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|flag, 0o640)
	if err != nil {
		return err
	}
	return errors.Join(errorOf(file.WriteAt(data, block*blockSize)), file.Close())
}

// makeEveryKind makes what volumes and shares both can hold.
func makeEveryKind(t testing.TB, root *client.Dir, directory string) {
	check(t, root.MkdirAll(directory, 0o750))
	in := must(root.OpenDir(directory))
	defer in.Close()
	check(t, errors.Join(
		in.WriteFile("empty", nil, 0o600), in.WriteFile("small \xff\n", []byte("text"), 0o755), in.Mkdir("hollow", 0o700),
		in.Symlink("empty", "link"), in.Symlink(strings.Repeat("long/", 30), "long link"),
		in.Make("fifo", fsproto.NewFile{Mode: fsproto.KindFIFO | 0o644}), in.Make("socket", fsproto.NewFile{Mode: fsproto.KindSocket | 0o644}),
		in.SetXattr("empty", "user.b", []byte{0, 1}), in.SetXattr("empty", "user.a", nil), in.SetXattr("hollow", "user.c", []byte("c")),
		in.Chtimes("empty", time.Unix(-1e9, 1), time.Unix(5e9, 999_999_999)),
		writeAt(in, "sparse", 0, 1, model.Text.Bytes(1, 100)), writeAt(in, "sparse", 0, 129, model.Text.Bytes(2, 100)),
	))
	file := must(in.OpenFile("sparse", os.O_WRONLY, 0))
	check(t, errors.Join(file.Truncate(60<<20), file.Close()))
}

// changeEveryScheme leaves counters and tags, scattered so that the inode cannot hold them.
func changeEveryScheme(t testing.TB, root *client.Dir, round uint64) {
	for _, scheme := range fsproto.Schemes() {
		name, flag := scheme.String(), client.Integrity(scheme)
		for block := int64(round); block < 9; block += int64(round + 1) {
			check(t, writeAt(root, name, flag, block, []model.Class{model.Text, model.Random}[block%2].Bytes(round<<8|uint64(block), blockSize)))
		}
		check(t, writeAt(root, name+" text", flag, int64(round), model.Text.Bytes(round, 5000)))
	}
	check(t, writeAt(root, "plaintext", client.Plaintext, int64(round), model.Text.Bytes(round, 5000)))
}

func (s specimen) freezeVolume(t *testing.T) {
	f := newFixture(t)
	s.write(t, "recovery-key", string(f.Credential.Text))
	f.with(func(root *client.Dir) {
		makeEveryKind(t, root, "kinds")
		changeEveryScheme(t, root, 0)
		check(t, errors.Join(root.Link("kinds/empty", "hard link"), root.Chown("hard link", 1000, 100), root.Chmod("kinds/hollow", os.ModeSetgid|os.ModeSticky|0o770),
			root.Make("null", fsproto.NewFile{Mode: fsproto.KindCharDevice | 0o666, Device: 1<<8 | 3}),
			root.Make("disk", fsproto.NewFile{Mode: fsproto.KindBlockDevice | 0o660, Device: 8 << 8}), root.Mkdir("many", 0o755)))
		check(t, writeAt(root, "a tag in the inode", client.Integrity(fsproto.Comp), 0, slices.Concat(model.Text.Bytes(1, blockSize), model.Random.Bytes(1, blockSize))))
		for _, block := range []int64{0, 2, 4, 6, 8, 10, 128, 130, 132, 134, 136, 138} {
			check(t, writeAt(root, "a stored fold", client.Integrity(fsproto.Rand), block, model.Text.Bytes(uint64(block), blockSize)))
		}
		for i := range 20 { // more than one bucket holds
			check(t, root.WriteFile(fmt.Sprintf("many/%0255d", i), nil, 0o644))
		}
	})
	server := f.newServer()
	for round := range uint64(2) {
		s.write(t, fmt.Sprint("backup/listing-", round+1), f.listing())
		f.push(server.url)
		f.with(func(root *client.Dir) {
			changeEveryScheme(t, root, round+1)
			check(t, root.Remove(fmt.Sprintf("many/%0255d", round)))
		})
	}
	server.kill()
	held := takeSnapshot(server.dir)
	delete(held, "lock")
	held.restore(t, s.path("backup/server"))

	volume := f.open()
	root := volume.Root
	makeEveryKind(t, root, "journal")
	check(t, root.Sync())
	changeEveryScheme(t, root, 3)
	draft, orphan, holed := must(root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o644)), must(root.Create("orphan")), must(root.OpenFile("rand", os.O_WRONLY, 0))
	check(t, errors.Join(
		errorOf(draft.Write([]byte("published"))), draft.Publish(root, "published"), errorOf(orphan.Write([]byte("orphan"))), root.Remove("orphan"),
		must(root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o644)).Close(), holed.PunchHole(blockSize, 2*blockSize), holed.Truncate(7*blockSize+1),
		root.Rename("kinds/link", "journal/link"), root.Exchange("kinds/fifo", "journal/hollow"), root.Link("comp", "journal/comp"),
		root.Remove(fmt.Sprintf("many/%0255d", 5)), root.RemoveXattr("hard link", "user.a"), root.SetIntegrity("journal", fsproto.Comp),
		root.Make("journal/owned", fsproto.NewFile{Mode: fsproto.KindCharDevice | 0o600, Device: 1<<8 | 5, Owned: true, UID: 7, GID: 8}),
		root.SetAttr("journal/small \xff\n", fsproto.SetChanged, fsproto.Attr{Changed: fsproto.Time{Seconds: 9}}),
		root.WriteFile("journal/inherits", model.Text.Bytes(9, 100), 0o644), root.SyncAnchored(),
	))
	s.write(t, "volume/listing", listBelow(root, ".", false))
	kill(t, volume, "fs")
	_ = volume.Close()
	s.keep(t, "volume", f.copyDisk())
}

// freezeUpgraded leaves the base in use, with blocks of it overwritten, cut off and removed. The files that
// come and go give the index a second level. The last transaction takes several slots, and needs another segment.
func (s specimen) freezeUpgraded(t *testing.T) {
	f := format1.thawVolume(t)
	f.with(func(root *client.Dir) {
		check(t, errors.Join(root.Remove("merkle"), writeAt(root, "comp", 0, 1, []byte("overwritten")), must(root.OpenFile("rand", os.O_WRONLY, 0)).Truncate(blockSize+1)))
		check(t, root.Mkdir("gone", 0o755))
		for i := range 330 {
			check(t, root.WriteFile(fmt.Sprint("gone/", i), []byte{1}, 0o644))
		}
		check(t, root.RemoveAll("gone"))
	})
	f.Cache = 1 // so that blocks are written before their commit
	volume := f.open()
	check(t, errors.Join(volume.Root.WriteFile("large", model.Content(1, 700_000), 0o644), volume.Root.SetXattr("large", "user.a", make([]byte, 5000)), volume.Root.SyncAnchored()))
	s.write(t, "upgraded/listing", listBelow(volume.Root, ".", false))
	kill(t, volume, "fs")
	_ = volume.Close()
	s.write(t, "upgraded/recovery-key", string(f.Credential.Text))
	s.keep(t, "upgraded", f.copyDisk())
}

func (s specimen) freezeShare(t *testing.T) {
	store, people := filepath.Join(t.TempDir(), "share"), map[string]person{}
	for name := range strings.FieldsSeq("owner writer reader revoked") {
		people[name] = personWith(t, store, frozenIdentity(name))
	}
	owner := people["owner"]
	owner.share(0, "init", "--max-age=2000000h", "--skew=2000000h")
	owner.with(func(root *client.Dir) { makeEveryKind(t, root, "team/kinds") })
	owner.put(0, "private", "the owner's")
	owner.share(0, "grant", "team", people["writer"].path("id.pub"), "--write")
	owner.share(0, "grant", "team", people["revoked"].path("id.pub"), "--write")
	owner.share(0, "grant", "team/kinds", people["reader"].path("id.pub"), "--read")
	people["revoked"].put(0, "team/kept", "from before the revocation")
	owner.share(0, "revoke", "team", people["revoked"].path("id.pub"))
	owner.share(0, "refresh", "--grace=0")

	// Neither sees the other's commit, so every reader has to merge.
	before := takeSnapshot(store + "/owner")
	owner.write(map[string][]byte{"team/conflict": []byte("the owner's"), "team/new": nil})
	after := takeSnapshot(store + "/owner")
	before.restore(t, store+"/owner")
	people["writer"].write(map[string][]byte{"team/conflict": []byte("the writer's"), "team/kinds/blocks": model.Text.Bytes(1, 9000)})
	after.restore(t, store+"/owner")
	for name := range strings.FieldsSeq("owner writer reader") {
		s.write(t, "share/listing-"+name, people[name].listing())
	}
	s.keep(t, "share", owner.copyDisk())
}

func (s specimen) freezeBucket(t *testing.T) {
	service := fakes3.Start(t)
	f, files := onS3(t, service.URL), snapshot{"small": []byte("text"), "d/blocks": model.Text.Bytes(1, 9000)}
	files.restore(t, f.path("tree"))
	f.tfs(0, "put", "STORE", "key", "small")
	f.tfs(0, "put", "STORE", "tree", "/")
	setAWSVariables(t, service.URL)
	f.Credential.Text = must(os.ReadFile(f.path("key")))
	volume := f.open()
	for i := range 6 {
		check(t, errors.Join(volume.Root.Chmod("small", os.FileMode(0o600+i%2*0o40)), volume.Root.Sync()))
	}
	files["last"] = []byte("from the journal")
	check(t, errors.Join(volume.Root.WriteFile("last", files["last"], 0o644), volume.Root.WriteFile("small", files["small"], 0o644), volume.Root.SyncAnchored()))
	kill(t, volume, "fs")
	_ = volume.Close()
	s.keep(t, "bucket", disk{objectsOf(service), takeSnapshot(f.State)})
	files.restore(t, s.path("bucket/files"))
	s.write(t, "bucket/recovery-key", string(must(os.ReadFile(f.path("key")))))
}

// freezeMerged leaves snapshots from both sides of a merge, and more writers than a checkpoint names. The old anchor's is in the archive.
func (s specimen) freezeMerged(t *testing.T) {
	first, second := twoMachines(t)
	s.write(t, "merged/recovery-key", string(first.Credential.Text))
	change := func(f *fixture, round uint64, snapshot string) {
		volume := f.open()
		makeEveryKind(t, volume.Root, fmt.Sprint("kinds ", round))
		changeEveryScheme(t, volume.Root, round)
		check(t, writeAt(volume.Root, "long", 0, 254+int64(round), model.Text.Bytes(round, 3*blockSize)))
		check(t, errors.Join(errorOf(volume.TakeSnapshot(snapshot)), volume.Close()))
	}
	change(first, 0, "shared")
	first.tfs(0, "key", "add", "STORE", "--new-passfile=key")
	old := first.copyDisk().state
	maps.DeleteFunc(old, func(name string, _ []byte) bool { return filepath.Ext(name) != ".anchor" })
	old.restore(t, s.path("merged/old-state"))
	for range 130 {
		first.with(func(root *client.Dir) { check(t, root.Chmod("long", 0o600)) })
	}
	change(first, 1, "removed")
	exchange(first, second)
	change(first, 2, "both")
	change(second, 3, "both")
	exchange(first, second)
	first.tfs(0, "snapshot", "rm", "STORE", "removed")
	change(first, 4, "after")
	first.with(func(root *client.Dir) { check(t, root.RemoveAll("kinds 0")) })
	first.tfs(0, "compact", "STORE", "--grace=0")

	s.write(t, "merged/listing", first.listing())
	volume := first.open()
	for _, snapshot := range must(volume.Snapshots()) {
		s.write(t, "merged/snapshots/"+snapshot.Name, listBelow(must(volume.OpenSnapshot(snapshot.Name)), ".", false))
	}
	check(t, volume.Close())
	s.keep(t, "merged", first.copyDisk())
}
