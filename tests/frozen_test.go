package tests

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var freezeFlag = flag.String("freeze", "", "give the folder of this name in frozen/ the samples that it lacks, as this build stores them")

// A specimen is a folder of frozen/, whose README says what it holds.
type specimen string

func forEachSpecimen(t *testing.T, test func(*testing.T, specimen)) {
	t.Parallel()
	keys := must(filepath.Glob("frozen/*/recovery-key"))
	if len(keys) == 0 {
		t.Fatal("nothing is frozen")
	}
	for _, key := range keys {
		t.Run(filepath.Base(filepath.Dir(key)), func(t *testing.T) { test(t, specimen(filepath.Dir(key))) })
	}
}

// forEachSinceFormat1 is for samples of what the release with format 1 did not store.
func forEachSinceFormat1(t *testing.T, test func(*testing.T, specimen)) {
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		if s != format1 {
			test(t, s)
		}
	})
}

func (s specimen) path(name string) string { return filepath.Join(string(s), name) }

func (s specimen) read(name string) []byte { return must(os.ReadFile(s.path(name))) }

// thaw returns a fixture with a copy of one of its volumes, and the anchor of that.
func (s specimen) thaw(t testing.TB, volume, key string) *fixture {
	f := newFixture(t)
	f.putBack(disk{takeSnapshot(s.path(volume + "/store")), takeSnapshot(s.path(volume + "/state"))})
	f.Credential.Text = s.read(key)
	check(t, os.WriteFile(f.path("key"), f.Credential.Text, 0o600))
	return f
}

func (s specimen) thawVolume(t testing.TB) *fixture { return s.thaw(t, "volume", "recovery-key") }

func (s specimen) thawSample(t testing.TB, name string) *fixture {
	return s.thaw(t, name, name+"/recovery-key")
}

// recordAt returns the state directory's file for a place, as docs/format.md names it.
func (f *fixture) recordAt(place, extension string) string {
	return fmt.Sprintf("%s/%.16x%s", f.State, sha256.Sum256([]byte(place)), extension)
}

// thawRecord undoes [specimen.keepRecord].
func (s specimen) thawRecord(t testing.TB, sample, file string) {
	check(t, os.WriteFile(file, s.read(sample+"/HASH"+filepath.Ext(file)), 0o600))
}

func frozenIdentity(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func (s specimen) thawShare(t testing.TB, name string) person {
	p := personWith(t, filepath.Join(t.TempDir(), "share"), frozenIdentity(name))
	takeSnapshot(s.path("share/store")).restore(t, p.Store)
	takeSnapshot(s.path("share/state")).restore(t, p.State)
	return p
}

func (s specimen) wantListing(f *fixture, name string) {
	f.t.Helper()
	got, want := strings.Split(f.listing(), "\n"), strings.Split(string(s.read(name)), "\n")
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			f.t.Fatalf("%s has\n%s\nand this build reads\n%s", name, want[i], got[i])
		}
	}
}

func (f *fixture) listing() string {
	reader := *f
	reader.Mode, reader.SkipsMapping = sealedproto.ModeRead, true
	volume := reader.open()
	defer volume.Close()
	return listBelow(volume.Root, ".", f.Share != nil)
}

func listBelow(root *client.Dir, name string, isShare bool) string {
	attr := client.AttrOf(must(root.Lstat(name)))
	line := fmt.Sprintf("%q mode %o", name, attr.Mode)
	if !isShare {
		line += fmt.Sprintf(" file %d links %d owner %d:%d device %d", attr.File, attr.Links, attr.UID, attr.GID, attr.Device)
	}
	// A share makes up the times of directories that only lead somewhere.
	if !isShare || attr.Mode.Kind() != fsproto.KindDirectory {
		line += fmt.Sprint(" times ", attr.Accessed, attr.Modified, attr.Changed, attr.Created)
	}
	for _, xattr := range must(root.Xattrs(name)) {
		line += fmt.Sprintf(" %q=%q", xattr.Name, xattr.Value)
	}
	switch attr.Mode.Kind() {
	case fsproto.KindRegular:
		line += fmt.Sprintf(" %v plaintext %v size %d sha256 %x", attr.Scheme, attr.Plaintext, attr.Size, digestOfBlocks(root, name))
	case fsproto.KindSymlink:
		line += fmt.Sprintf(" target %q", must(root.ReadLink(name)))
	case fsproto.KindDirectory:
		line += "\n"
		for _, entry := range must(root.ReadDir(name)) {
			line += listBelow(root, path.Join(name, entry.Name()), isShare)
		}
		return line
	}
	return line + "\n"
}

// digestOfBlocks hashes the index and the content of each block that is not all zeros.
func digestOfBlocks(root *client.Dir, name string) []byte {
	file, hash := must(root.Open(name)), sha256.New()
	defer file.Close()
	for at, size := int64(0), must(file.Stat()).Size(); at < size; {
		end, isHole, err := file.Extent(at)
		for must(0, err); !isHole && at < end; at += blockSize {
			block := make([]byte, min(blockSize, size-at))
			if must(file.ReadAt(block, at)); len(bytes.Trim(block, "\x00")) > 0 {
				fmt.Fprintf(hash, "%d\n%s", at/blockSize, block)
			}
		}
		at = end
	}
	return hash.Sum(nil)
}

func TestFrozenVolumesOpenWhole(t *testing.T) {
	if *freezeFlag != "" {
		freeze(t, specimen(filepath.Join("frozen", *freezeFlag)))
	}
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		f := s.thawVolume(t)
		f.Mode = sealedproto.ModeRead
		volume := f.open()
		if info := must(volume.Info()); info.ReplayedBytes < 2000 || info.Skipped > 0 {
			t.Errorf("the journal is not as it was frozen: %+v", info)
		}
		check(t, volume.Close())
		s.wantListing(f, "volume/listing")
		f.tfs(0, "check", f.Store) // by the passphrase
		if !takeSnapshot(f.Store).equal(takeSnapshot(s.path("volume/store"))) {
			t.Error("reading has changed the store")
		}
		f.tfs(0, "compact", "STORE")
		s.wantListing(f, "volume/listing")
		f.tfs(0, "put", "STORE", "key", "new")
		f.tfs(0, "check", f.Store)
		checkSecrecy(t, f.Store, "a stored fold") // which also finds nothing of an earlier format
	})
}

func TestFrozenUpgradesOpenWholeAndCanBeFinished(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "upgraded")
		s.wantListing(f, "upgraded/listing")
		f.tfs(0, "compact", "STORE")
		s.wantListing(f, "upgraded/listing")
		checkSecrecy(t, f.Store)
	})
}

func TestFrozenSnapshotsOpenWholeAndAnOldAnchorIsFoundInTheArchive(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "merged")
		takeSnapshot(s.path("merged/old-state")).restore(t, f.State)
		for _, command := range []string{"check", "compact"} {
			f.tfs(0, command, "STORE")
			s.wantListing(f, "merged/listing")
			volume := f.open()
			for name, want := range takeSnapshot(s.path("merged/snapshots")) {
				if listBelow(must(volume.OpenSnapshot(name)), ".", false) != string(want) {
					t.Errorf("the snapshot %s has changed after %s", name, command)
				}
			}
			check(t, volume.Close())
		}
	})
}

func (s specimen) serveBackups(f *fixture) *backupServer {
	server := &backupServer{owner: f, dir: f.path("backups")}
	takeSnapshot(s.path("backup/server")).restore(f.t, server.dir)
	f.t.Cleanup(server.kill)
	server.start()
	return server
}

func TestFrozenBackupsComeBackWholeAndGoOn(t *testing.T) {
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		f := s.thawVolume(t)
		server := s.serveBackups(f)
		f.tfs(0, "backup", "check", "STORE", server.dir, "--all")
		if pushed := f.push(server.url); pushed.Checkpoint != 3 || pushed.Base != 2 {
			t.Errorf("%+v", pushed)
		}
		for i, listing := range []string{"backup/listing-1", "backup/listing-2", "volume/listing"} {
			check(t, os.RemoveAll(f.Store))
			f.tfs(0, "backup", "restore", "STORE", server.url, fmt.Sprint("--checkpoint=", i+1))
			s.wantListing(f, listing)
		}
	})
}

func TestFrozenSharesOpenWholeForEachMember(t *testing.T) {
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		for _, name := range []string{"owner", "writer", "reader"} {
			s.wantListing(s.thawShare(t, name).fixture, "share/listing-"+name)
		}
		s.thawShare(t, "revoked").share(3, "ls")
		owner := s.thawShare(t, "owner")
		owner.share(0, "refresh", "--grace=0")
		s.wantListing(owner.fixture, "share/listing-owner")
	})
}

func (s specimen) thawBucket(t testing.TB) (*fixture, *fakes3.Service) {
	f, service := s.thawSample(t, "bucket"), fakes3.Start(t)
	for name, content := range takeSnapshot(s.path("bucket/store")) {
		service.Put("volume/"+name, content)
	}
	f.Store, f.env, f.isKeyed = "s3://"+fakes3.Bucket+"/volume", awsVariables(service.URL), true
	return f, service
}

func TestFrozenBucketsOpenWhole(t *testing.T) {
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		f, service := s.thawBucket(t)
		want := takeSnapshot(s.path("bucket/files"))
		for i, command := range []string{"ls STORE", "put STORE key new", "compact STORE"} {
			if f.tfs(0, strings.Fields(command)...); i == 1 {
				want["new"] = f.Credential.Text
			}
			if f.tfs(0, "get", "STORE", "/", fmt.Sprint("out", i)); !takeSnapshot(f.path(fmt.Sprint("out", i))).equal(want) {
				t.Errorf("the files have changed after %s", command)
			}
		}
		for name := range service.Sizes() {
			if strings.Contains(name, "/data/") {
				t.Errorf("%s is left", name)
			}
		}
	})
}

func (s specimen) thawWithTPM(t testing.TB, name string) *tpmFixture {
	f := &tpmFixture{s.thawSample(t, name), rig.NewTPM(t)}
	f.tpm.PowerOff()
	takeSnapshot(s.path(name+"/flash")).restore(t, f.tpm.State)
	f.tpm.PowerOn()
	f.TPM = f.tpm.Socket
	return f
}

// The binaries have changed since, so this is the way of every upgrade.
func TestFrozenTPMsKeepTheirVolumesCurrent(t *testing.T) {
	forEachSpecimen(t, func(t *testing.T, s specimen) {
		f := s.thawWithTPM(t, "tpm")
		before := f.copyDisk()
		f.tfs(0, "key", "reseal", "STORE")
		f.tfs(0, "mkdir", f.Store, "new") // by the passphrase
		f.tfs(0, "compact", "STORE")
		f.opens()
		f.putBack(before)
		f.refuses(5, "rolled back")
	})
}
