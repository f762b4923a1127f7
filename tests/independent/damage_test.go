package independent

import (
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"
)

// A tampered folder has one byte flipped in the files that a pattern names.
type tampered struct {
	fs.FS
	name   string
	offset int
}

func (folder tampered) ReadFile(name string) ([]byte, error) {
	data, err := fs.ReadFile(folder.FS, name)
	if must(path.Match(folder.name, name)) {
		data[folder.offset] ^= 1
	}
	return data, err
}

func inSlot(slot int) int { return slot*blockSize + 300 }

func TestFlippedByteIsNoticed(t *testing.T) {
	readVolume := func(release fs.FS) { frozenVolume(release, "volume", everything).listing() }
	readUpgraded := func(release fs.FS) { frozenVolume(release, "upgraded", everything).listing() }
	readShare := func(release fs.FS) { frozenShare(release, "owner") }
	for _, flip := range []struct {
		release, what, name string
		offset              int
		read                func(fs.FS)
		refusal             refusal
	}{
		{"1", "inodes", "volume/store/000/0", 300, readVolume, "a sealed text is not authentic"},
		{"1", "merkle", "volume/store/000/f", 300, readVolume, "a sealed text is not authentic"},
		{"1", "rand", "volume/store/000/11", 300, readVolume, "a leaf looks random"},
		{"1", "comp", "volume/store/000/13", 300, readVolume, "a sealed text is not authentic"},
		{"1", "plaintext", "volume/store/000/15", 300, readVolume, "a sealed text is not authentic"},
		{"1", "journal", "volume/store/journal", 5000, readVolume, "the history lacks the anchor's state"},
		{"1", "anchor", "volume/state/*.anchor", 30, readVolume, "the anchor is not authentic"},
		{"1", "head", "share/store/owner/head", 60, readShare, "a head is not authentic"},
		{"1", "blob", "share/store/members/*/*.pack", 300, readShare, "a blob has another hash"},
		{"2", "merkle", "volume/store/00000001-*-1.seg", inSlot(3), readVolume, "a sealed text is not authentic"},
		{"2", "rand", "volume/store/00000001-*-1.seg", inSlot(14), readVolume, "a leaf looks random"},
		{"2", "comp", "volume/store/00000001-*-1.seg", inSlot(25), readVolume, "a sealed text is not authentic"},
		{"2", "plaintext", "volume/store/00000001-*-1.seg", inSlot(36), readVolume, "a sealed text is not authentic"},
		{"2", "earlier transaction", "volume/store/00000006-*-1.seg", inSlot(1), readVolume, "a sealed text is not authentic"},
		{"2", "last transaction", "volume/store/00000006-*-1.seg", inSlot(4), readVolume, "the history lacks the anchor's state"},
		{"2", "both key files", "volume/store/*.keys", 60, readVolume, "all key files are damaged"},
		{"2", "base", "upgraded/store/000/15", 300, readUpgraded, "a sealed text is not authentic"},
	} {
		t.Run(flip.release+"/"+flip.what, func(t *testing.T) {
			defer func() {
				if got := recover(); got != flip.refusal {
					t.Errorf("got %v, want: %s", got, flip.refusal)
				}
			}()
			flip.read(tampered{os.DirFS("../frozen/" + flip.release), flip.name, flip.offset})
		})
	}
}

func TestOtherCopyMakesUpForFlippedByte(t *testing.T) {
	release := os.DirFS("../frozen/2")
	for what, folder := range map[string]tampered{
		"inodes":     {release, "volume/store/00000005-*-1.seg", inSlot(24)},
		"page":       {release, "volume/store/00000005-*-1.seg", inSlot(28)},
		"checkpoint": {release, "volume/store/00000005-*-1.seg", inSlot(30)},
		"key file":   {release, "volume/store/*-1.keys", 60},
	} {
		t.Run(what, func(t *testing.T) {
			expectListing(t, frozenVolume(folder, "volume", everything).listing(), release, "volume/listing")
		})
	}
}

func TestNamesOutliveLostFile(t *testing.T) {
	release := os.DirFS("../frozen/2")
	for _, specimen := range []string{"volume", "bucket", "upgraded"} {
		whole, folder := frozenVolume(release, specimen, everything), sub(release, specimen+"/store")
		want := whole.namesBelow(".", whole.files[topDirectory])
		homes := bestState(findStates(openSegments(whole.master, folder)), whole.history[len(whole.history)-1]).checkpoint().homes
		for _, lost := range append(must(fs.Glob(folder, "*.keys")), homes[0].String(), homes[1].String()) {
			t.Run(specimen+"/"+lost, func(t *testing.T) {
				v := frozenVolume(copyWithout(t, release, path.Join(specimen, "store", lost)), specimen, namesOnly)
				if got := v.namesBelow(".", v.files[topDirectory]); !slices.Equal(got, want) {
					t.Errorf("got %q, want %q", got, want)
				}
			})
		}
	}
}

func copyWithout(t *testing.T, folder fs.FS, name string) fs.FS {
	copied := t.TempDir()
	if err := os.CopyFS(copied, folder); err != nil {
		t.Fatal(err)
	}
	if err := os.Remove(filepath.Join(copied, name)); err != nil {
		t.Fatal(err)
	}
	return os.DirFS(copied)
}

func (v *volume) namesBelow(name string, in *inode) []string {
	names := []string{name}
	for _, child := range slices.Sorted(maps.Keys(in.entries)) {
		names = append(names, v.namesBelow(path.Join(name, child), v.files[in.entries[child]])...)
	}
	return names
}
