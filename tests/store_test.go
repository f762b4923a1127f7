package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// wantNamesAfterLosingAnyFile requires of a closed store that no file of it is needed for more than the blocks in it.
func (f *fixture) wantNamesAfterLosingAnyFile() {
	f.t.Helper()
	whole, owners := takeSnapshot(f.Store), map[string]map[string]bool{}
	var paths []string
	f.with(func(root *client.Dir) {
		paths = pathsBelow(root, ".")
		for _, name := range paths {
			if !must(root.Lstat(name)).Mode().IsRegular() {
				continue
			}
			owners[name] = map[string]bool{}
			leaves := f.container(root, name)
			for _, e := range append(leaves.extents(), container{f, leaves.number + blockproto.NodeContainers}.extents()...) {
				owners[name][filepath.Base(e.segment)] = true
			}
		}
	})
	reader := *f
	reader.Mode, reader.SkipsMapping = sealedproto.ModeRead, true
	for _, lost := range rig.Sample(slices.Sorted(maps.Keys(whole)), 2, 0) {
		content := whole[lost]
		check(f.t, os.Remove(filepath.Join(f.Store, lost)))
		volume := reader.open()
		if found := pathsBelow(volume.Root, "."); !slices.Equal(found, paths) {
			f.t.Errorf("without %s, %d of %d names are left", lost, len(found), len(paths))
		}
		for name, segments := range owners {
			if !segments[lost] {
				digestOfBlocks(volume.Root, name)
			}
		}
		check(f.t, volume.Close())
		check(f.t, os.WriteFile(filepath.Join(f.Store, lost), content, 0o600))
	}
}

// pathsBelow also reads all that is no file's content.
func pathsBelow(root *client.Dir, directory string) (paths []string) {
	for _, entry := range must(root.ReadDir(directory)) {
		name := path.Join(directory, entry.Name())
		paths = append(paths, name)
		if must(root.Xattrs(name)); entry.IsDir() {
			paths = append(paths, pathsBelow(root, name)...)
		} else if entry.Type() == fs.ModeSymlink {
			must(root.ReadLink(name))
		}
	}
	return paths
}

func TestLosingAnyOneFileOfAStoreHurtsOnlyFilesThatHadBlocksInIt(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*testing.T) *fixture{
		"written": func(t *testing.T) *fixture {
			f := newFixture(t)
			for round := range 3 {
				f.with(func(root *client.Dir) { makeEveryKind(t, root, fmt.Sprint(round)) })
			}
			return f
		},
		"upgraded": func(t *testing.T) *fixture {
			f := format1.thawVolume(t)
			f.tfs(0, "compact", "STORE")
			return f
		},
		"restored": func(t *testing.T) *fixture {
			f := format1.thawVolume(t)
			f.tfs(0, "backup", "restore", "STORE", format1.serveBackups(f).url)
			return f
		},
	} {
		t.Run(name, func(t *testing.T) { prepare(t).wantNamesAfterLosingAnyFile() })
	}
}

func segmentSizes(store string) (sizes []int64) {
	for _, name := range segmentsOf(store) {
		sizes = append(sizes, must(os.Stat(name)).Size())
	}
	slices.Sort(sizes)
	return sizes
}

// The one file is as large as the many are with their inodes and records.
func TestStoresOfEqualSizeLookAlikeWhateverTheirFiles(t *testing.T) {
	t.Parallel()
	many, one := newFixture(t), newFixture(t)
	many.SkipsMapping = true
	many.with(func(root *client.Dir) {
		for i := range 2000 {
			check(t, root.WriteFile(fmt.Sprint(i), make([]byte, 1+i*7919%40_000), 0o644))
		}
	})
	one.write(map[string][]byte{"file": make([]byte, storedBytes(many.Store)*100/102)})
	a, b := segmentSizes(many.Store), segmentSizes(one.Store)
	const tails, batch = 2, 1 << 20
	if len(a) != len(b) || len(a) <= tails || !slices.Equal(a[tails:], b[tails:]) || max(a[0]-b[0], b[0]-a[0], a[1]-b[1], b[1]-a[1]) > 2*batch {
		t.Errorf("many files give %v, and one gives %v", a, b)
	}
	seen := map[[16]byte]bool{}
	for _, name := range slices.Concat(segmentsOf(many.Store), segmentsOf(one.Store)) {
		for slot := range slices.Chunk(must(os.ReadFile(name)), blockSize) {
			for _, piece := range [][16]byte{[16]byte(slot), [16]byte(slot[blockSize-32:])} {
				if seen[piece] {
					t.Fatalf("%s has a slot that begins or ends like another", name)
				}
				seen[piece] = true
			}
		}
	}
}

func TestAOneByteEditAddsLittleAndChangesNoFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"large": model.Content(1, 20<<20)})
	before := takeSnapshot(f.Store)
	f.with(func(root *client.Dir) { must(must(root.OpenFile("large", os.O_WRONLY, 0)).WriteAt([]byte{1}, 10<<20)) })
	added := 0
	for name, content := range takeSnapshot(f.Store) {
		if earlier, isOld := before[name]; !isOld {
			added += len(content)
		} else if !bytes.Equal(content, earlier) {
			t.Errorf("%s has changed", name)
		}
	}
	if added == 0 || added > 256<<10 {
		t.Errorf("%d bytes are new", added)
	}
}

func TestCompactingBesideAMountFreesWhatWasOverwritten(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	content := model.Content(1, 4<<20)
	file := must(os.Create(m.in("file")))
	must(file.Write(content))
	for leaf := int64(0); leaf < 1024; leaf += 4 {
		if leaf%256 == 0 {
			check(t, file.Sync())
		}
		must(file.WriteAt(content[leaf*blockSize:][:blockSize], leaf*blockSize))
	}
	check(t, errors.Join(file.Sync(), file.Close()))
	var report struct {
		Before int64 `json:"bytes_before"`
		After  int64 `json:"bytes_after"`
	}
	stdout, _ := m.tfs(0, "compact", "STORE", "--json")
	if check(t, json.Unmarshal([]byte(stdout), &report)); report.Before < 5<<20 || report.After > int64(len(content))*11/10 || storedBytes(m.Store) > report.After+blockSize {
		t.Errorf("%+v, and the store has %d bytes", report, storedBytes(m.Store))
	}
	before := takeSnapshot(m.Store)
	if m.tfs(0, "compact", "STORE"); !takeSnapshot(m.Store).equal(before) {
		t.Error("a second compaction has changed the store")
	}
	m.wantStored("file", string(content))
}
