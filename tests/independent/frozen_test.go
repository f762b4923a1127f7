// Package independent is a second reader of volumes, backups, buckets and shares. It is written from docs/format.md,
// docs/format-1.md and docs/share-format.md alone and imports nothing of this project, so its tests show that those pages are enough.
// It panics on whatever is malformed or not authentic.
package independent

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
)

func forEachRelease(t *testing.T, test func(t *testing.T, release fs.FS)) {
	keys := must(filepath.Glob("../frozen/*/recovery-key"))
	if len(keys) == 0 {
		t.Fatal("nothing is frozen")
	}
	for _, key := range keys {
		folder := filepath.Dir(key)
		t.Run(filepath.Base(folder), func(t *testing.T) { test(t, os.DirFS(folder)) })
	}
}

func read(folder fs.FS, name string) []byte { return must(fs.ReadFile(folder, name)) }

func sub(folder fs.FS, name string) fs.FS { return must(fs.Sub(folder, name)) }

func expectListing(t *testing.T, got string, release fs.FS, name string) {
	t.Helper()
	want := string(read(release, name))
	if got == want {
		return
	}
	t.Errorf("%s differs", name)
	for line := range strings.Lines(got) {
		if !strings.Contains(want, line) {
			t.Logf("it lacks %s", line)
		}
	}
}

// frozenVolume opens a specimen with its own recovery key, or else with the release's.
func frozenVolume(release fs.FS, specimen string, scope scope) *volume {
	key, err := fs.ReadFile(release, specimen+"/recovery-key")
	if err != nil {
		key = read(release, "recovery-key")
	}
	master := parseRecoveryKey(key)
	anchor := readAnchor(master, sub(release, specimen+"/state"))
	v := openVolume(master, openStore(master, sub(release, specimen+"/store"), anchor.state), scope)
	v.checkAnchor(anchor)
	return v
}

func TestVolume(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		expectListing(t, frozenVolume(release, "volume", everything).listing(), release, "volume/listing")
	})
}

func TestUpgraded(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		if path.Base(t.Name()) == "1" {
			t.Skip("no format came before")
		}
		expectListing(t, frozenVolume(release, "upgraded", everything).listing(), release, "upgraded/listing")
	})
}

func TestPassphrase(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		master := parseKeys(readKeySlots(sub(release, "volume/store"))).unlock("a test passphrase")
		if !bytes.Equal(master, parseRecoveryKey(read(release, "recovery-key"))) {
			t.Error("the passphrase and the recovery key give different secrets")
		}
	})
}

func TestBackup(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		master := parseRecoveryKey(read(release, "recovery-key"))
		for _, checkpoint := range []uint64{1, 2} {
			v := openBackup(master, sub(release, "backup/server"), checkpoint)
			expectListing(t, v.listing(), release, fmt.Sprint("backup/listing-", checkpoint))
		}
	})
}

func TestBucket(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		v := frozenVolume(release, "bucket", everything)
		v.expectFiles(t, v.files[topDirectory], sub(release, "bucket/files"))
	})
}

func (v *volume) expectFiles(t *testing.T, directory *inode, want fs.FS) {
	entries := must(fs.ReadDir(want, "."))
	if len(entries) != len(directory.entries) {
		t.Fatalf("a directory has %v, and not %v", directory.entries, entries)
	}
	for _, entry := range entries {
		in := v.at(place{directory.number, entry.Name()})
		if entry.IsDir() {
			v.expectFiles(t, in, sub(want, entry.Name()))
		} else if !bytes.Equal(v.content(in), read(want, entry.Name())) {
			t.Errorf("%s differs", entry.Name())
		}
	}
}

func frozenShare(release fs.FS, member string) string {
	return openShare(sub(release, "share/store"), publicHalf(memberKey("owner")), memberKey(member)).listing(".")
}

func TestShare(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		for _, member := range []string{"owner", "writer", "reader"} {
			expectListing(t, frozenShare(release, member), release, "share/listing-"+member)
		}
	})
}

func TestRepackedShare(t *testing.T) {
	release := os.DirFS("../frozen/2")
	expectListing(t, openShare(sub(release, "repacked/store"), publicHalf(memberKey("owner")), memberKey("owner")).listing("."), release, "repacked/listing")
}
