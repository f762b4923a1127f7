package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A snapshot is the files of a store.
type snapshot map[string][]byte

func takeSnapshot(store string) snapshot {
	files := snapshot{}
	_ = fs.WalkDir(os.DirFS(store), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() { // a store that does not exist has no files
			files[name] = must(os.ReadFile(filepath.Join(store, name)))
		}
		return nil
	})
	return files
}

func (s snapshot) restore(t testing.TB, store string) {
	check(t, os.RemoveAll(store))
	for name, content := range s {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(store, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(store, name), content, 0o600))
	}
}

func (s snapshot) equal(other snapshot) bool { return maps.EqualFunc(s, other, bytes.Equal) }

// writeVersion gives every container new content: leaves, nodes, directories and inodes.
func writeVersion(f *fixture, version uint64) map[string][]byte {
	files := map[string][]byte{
		"small": model.Content(version, 100), "d/plain": model.Content(version+20, 2*blockSize),
		"d/tree": slices.Concat(model.Text.Bytes(version, blockSize), model.Random.Bytes(version, 3*blockSize), model.Executable.Bytes(version, blockSize)),
	}
	f.with(func(root *client.Dir) {
		check(f.t, root.MkdirAll("d", 0o755))
		for _, name := range slices.Sorted(maps.Keys(files)) {
			flag := map[bool]int{true: client.Plaintext}[name == "d/plain"]
			must(must(root.OpenFile(name, os.O_WRONLY|os.O_CREATE|flag, 0o644)).Write(files[name]))
		}
		for _, name := range []string{"", "d/"} {
			name += fmt.Sprint("version", version)
			files[name] = []byte{}
			check(f.t, root.WriteFile(name, nil, 0o644))
		}
	})
	return files
}

// readBack fails the test on wrong data, and returns the first error.
func readBack(t *testing.T, options system.Options, files map[string][]byte) (failure error) {
	options.Mode, options.SkipsMapping = sealedproto.ModeRead, true
	volume, err := openOnOneCPU(options)
	if err != nil {
		return err
	}
	defer func() { check(t, volume.Close()) }()
	for name, want := range files {
		got, err := volume.Root.ReadFile(name)
		if err == nil && !bytes.Equal(got, want) || !bytes.HasPrefix(want, got) {
			t.Errorf("%s: wrong data", name)
		}
		if failure == nil || err != nil && !errors.Is(err, ipc.ErrIntegrity) {
			failure = err
		}
	}
	return failure
}

func TestNoChangeToTheStoreYieldsWrongData(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	writeVersion(f, 1)
	older := takeSnapshot(f.Store)
	files := writeVersion(f, 2)
	current := takeSnapshot(f.Store)
	check(t, readBack(t, f.Options, files))

	// The second copies of what many files depend on make many changes harmless, and so does garbage.
	segments, noticed := slices.DeleteFunc(slices.Sorted(maps.Keys(current)), func(name string) bool { return !strings.HasSuffix(name, ".seg") }), 0
	attempt := func(what, name string, content []byte) {
		altered := maps.Clone(current)
		if altered[name] = content; content == nil {
			delete(altered, name)
		}
		altered.restore(t, f.Store)
		if err := readBack(t, f.Options, files); errors.Is(err, ipc.ErrIntegrity) {
			noticed++
		} else if err != nil {
			t.Errorf("%s of %s: %v", what, name, err)
		}
	}
	earlier := older[slices.MaxFunc(slices.Collect(maps.Keys(older)), func(a, b string) int { return len(older[a]) - len(older[b]) })]
	for i, name := range segments {
		content := current[name]
		attempt("deletion", name, nil)
		attempt("truncation", name, content[:len(content)/2])
		attempt("older file", name, earlier)
		attempt("swap", name, current[segments[(i+1)%len(segments)]])
		for at := 0; at < len(content); at += blockSize {
			flipped := bytes.Clone(content[at:][:blockSize])
			flipped[at/7%blockSize] ^= 1
			blocks := [][]byte{flipped, make([]byte, blockSize), earlier[at%len(earlier):][:blockSize], content[(at+blockSize)%len(content):][:blockSize]}
			for kind, block := range blocks {
				if rig.Thorough() || kind == at/blockSize%len(blocks) {
					attempt(fmt.Sprint("change ", kind, " at ", at), name, slices.Concat(content[:at], block, content[at+blockSize:]))
				}
			}
		}
	}
	if leaves := 8; noticed < leaves {
		t.Errorf("only %d changes were noticed", noticed)
	}

	older.restore(t, f.Store)
	wantError(t, readBack(t, f.Options, files), ipc.ErrFreshness)
	current.restore(t, f.Store)
	check(t, readBack(t, f.Options, files))
}

func TestSpecialFilesInTheStoreAreNotFollowed(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	files := map[string][]byte{"file": []byte("content")}
	f.write(files)
	segment, outside := container{f, 3}.extents()[0].segment, f.path("outside")
	check(t, os.Rename(segment, outside))
	for _, f.NoSandbox = range []bool{false, true} {
		for _, plant := range []func() error{
			func() error { return os.Symlink(outside, segment) },
			func() error { return syscall.Mkfifo(segment, 0o600) },
			func() error { return os.Mkdir(segment, 0o700) },
		} {
			check(t, plant())
			wantError(t, readBack(t, f.Options, files), ipc.ErrIntegrity)
			check(t, os.Remove(segment))
		}
	}
}

func TestDamageStaysInOneFileAndFailedOperationsChangeNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	content := model.Content(1, 4*blockSize)
	f.write(map[string][]byte{"damaged": content, "whole": content, "closed/inner": content})
	f.with(func(root *client.Dir) {
		f.container(root, "damaged").flip(f.leafAt(2))
		f.container(root, "closed").flip(0)
	})
	f.with(func(root *client.Dir) {
		file := must(root.OpenFile("damaged", os.O_RDWR, 0))
		before := *client.AttrOf(must(file.Stat()))
		wantError(t, errorOf(file.WriteAt(make([]byte, 2*blockSize), 100)), client.ErrIntegrity)
		wantError(t, file.Truncate(2*blockSize+1), client.ErrIntegrity)
		wantError(t, root.Rename("whole", "closed/new"), client.ErrIntegrity)
		wantError(t, root.Rename("closed/inner", "damaged"), client.ErrIntegrity)
		if after := *client.AttrOf(must(file.Stat())); after != before {
			t.Errorf("failed operations changed %+v to %+v", before, after)
		}
		got := make([]byte, len(content))
		n, err := file.ReadAt(got, 0)
		if wantError(t, err, client.ErrIntegrity); !bytes.Equal(got[:n], content[:2*blockSize]) {
			t.Errorf("%d bytes before the damage, or wrong ones", n)
		}

		must(file.WriteAt(content[2*blockSize:][:blockSize], 2*blockSize)) // a whole block needs no reading
		for _, name := range []string{"damaged", "whole"} {
			if !bytes.Equal(must(root.ReadFile(name)), content) {
				t.Errorf("%s differs", name)
			}
		}
	})
}

func TestCheckNamesEachDamagedPathAndDamagedFilesCanBeRemoved(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"a/lost": model.Content(1, 600_000), "b/flipped": []byte("x"), "b/whole": []byte("y")})
	f.with(func(root *client.Dir) {
		f.container(root, "a/lost").flipAll()
		f.container(root, "b/flipped").flip(4000)
	})
	stdout, _ := f.tfs(4, "check", "STORE")
	if wantText(t, stdout, "/a/lost: ", "/b/flipped: "); strings.Count(stdout, "\n") != 2 {
		t.Errorf("not exactly the two paths:\n%s", stdout)
	}
	check(t, os.MkdirAll(f.path("out/b"), 0o700))
	check(t, os.WriteFile(f.path("out/b/flipped"), []byte("mine"), 0o600))
	f.tfs(4, "get", "STORE", "/", "out")
	if want := (snapshot{"b/flipped": []byte("mine"), "b/whole": []byte("y")}); !takeSnapshot(f.path("out")).equal(want) {
		t.Errorf("get left %q", takeSnapshot(f.path("out")))
	}
	f.tfs(0, "rm", "STORE", "a/lost", "b/flipped")
	f.tfs(0, "check", "STORE")
}

func TestCheckReachesInodesThatNoPathDoes(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.with(func(root *client.Dir) {
		for i := range 40 {
			check(t, root.Make(fmt.Sprint(i), fsproto.NewFile{Mode: fsproto.KindFIFO}))
		}
		for i := range 40 {
			check(t, root.Remove(fmt.Sprint(i)))
		}
	})
	f.inodeFile().flip(3 * blockSize) // the last leaf, where the free list starts
	stdout, _ := f.tfs(4, "check", "STORE")
	wantText(t, stdout, "(tables)")
	f.write(map[string][]byte{"new": []byte("files can still be made")})
}

func TestADamagedBucketHidesOnlyItsOwnNames(t *testing.T) {
	t.Parallel()
	f, files := newFixture(t), map[string][]byte{}
	for i := range 300 {
		files[fmt.Sprintf("d/%0200d", i)] = nil
	}
	f.write(files)
	f.with(func(root *client.Dir) {
		container := f.container(root, "d")
		stored := container.positions()
		container.flip(stored[len(stored)-1] * blockSize) // a bucket that was never split
	})
	f.tfs(4, "get", "STORE", "d", "out")
	stdout, _ := f.tfs(4, "ls", "STORE", "d")
	const perBucket = blockSize / 214
	if got := len(takeSnapshot(f.path("out"))); got < 300-perBucket || got == 300 || strings.Count(stdout, "\n") != got {
		t.Errorf("%d files were copied, and %d listed", got, strings.Count(stdout, "\n"))
	}
}

func TestDamageToTheVolumesOwnTablesDoesNotStopNewFiles(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.tfs(0, "put", "STORE", "passphrase", "file")
	f.with(func(root *client.Dir) {
		for i := range 2100 {
			check(t, root.Make(fmt.Sprint(i), fsproto.NewFile{Mode: fsproto.KindFIFO}))
		}
	})
	container{f, 2}.flipAll()           // the orphanage
	f.inodeFile().flip(129 * blockSize) // the inode file's second node
	f.tfs(0, "put", "STORE", "passphrase", "new")
	f.tfs(0, "cat", "STORE", "file", "new")
}

func TestAFailedGetKeepsTheTargetOfALink(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"good": []byte("good"), "bad": []byte("bad")})
	f.with(func(root *client.Dir) { f.container(root, "bad").flip(0) })
	check(t, os.WriteFile(f.path("target"), nil, 0o600))
	check(t, os.Symlink("target", f.path("link")))
	f.tfs(0, "get", "STORE", "good", "link")
	f.tfs(4, "get", "STORE", "bad", "link")
	wantText(t, string(must(os.ReadFile(f.path("target")))), "good")
}
