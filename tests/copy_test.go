package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type copyJSON struct {
	Files, Bytes, Changed, Deleted int
	Written                        int `json:"written_bytes"`
	Planned                        []struct{ Change, Path string }
}

func resultOf(t testing.TB, stdout, _ string) (result copyJSON) {
	t.Helper()
	check(t, json.Unmarshal([]byte(stdout), &result))
	return result
}

func (f *fixture) copied(args ...string) copyJSON {
	f.t.Helper()
	stdout, stderr := f.tfs(0, append(args, "--json")...)
	return resultOf(f.t, stdout, stderr)
}

// plant makes files on the host. A name that ends in a slash is a directory.
func (f *fixture) plant(names ...string) {
	for _, name := range names {
		directory, file := filepath.Split(name)
		if check(f.t, os.MkdirAll(f.path(directory), 0o755)); file != "" {
			check(f.t, os.WriteFile(f.path(name), []byte(name), 0o644))
		}
	}
}

func namesBelow(top string) (names []string) {
	_ = filepath.WalkDir(top, func(path string, _ fs.DirEntry, _ error) error {
		names = append(names, strings.TrimPrefix(path, top))
		return nil
	})
	return names[1:]
}

func wantNames(t testing.TB, top, want string) {
	t.Helper()
	if got := strings.Join(namesBelow(top), " "); got != want {
		t.Errorf("%s holds %s, want %s", filepath.Base(top), got, want)
	}
}

func overwrite(t testing.TB, name string, offset int64, data []byte) {
	file := must(os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o644))
	check(t, errors.Join(errorOf(file.WriteAt(data, offset)), file.Close()))
}

// changeTree does one thing that people do to their files. What cannot be done to the names that it has drawn is left out.
func changeTree(random *rand.Rand, top string) {
	draw := func() string {
		return filepath.Join(top, []string{"", "a", "b"}[random.IntN(3)], string(rune('a'+random.IntN(5))))
	}
	name, offset := draw(), random.Int64N(1<<random.IntN(21))
	info, _ := os.Lstat(name)
	isRegular := info != nil && info.Mode().IsRegular()
	switch choice := random.IntN(16); {
	case choice < 5 && (info == nil || isRegular):
		if file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o644); err == nil {
			_, _ = file.WriteAt(model.Content(random.Uint64(), random.IntN(1<<random.IntN(20))), offset)
			_ = file.Close()
		}
	case choice < 7 && isRegular:
		_ = os.Truncate(name, offset)
	case choice < 9 && isRegular:
		file := must(os.OpenFile(name, os.O_WRONLY, 0))
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset/4, 1+random.Int64N(300_000))
		_ = file.Close()
	case choice == 9:
		_, _ = os.RemoveAll(name), os.Mkdir(name, 0o750)
	case choice == 10:
		_, _ = os.RemoveAll(name), os.Symlink(fmt.Sprint("nowhere", random.IntN(2)), name)
	case choice == 11:
		_ = os.Link(draw(), name)
	case choice == 12:
		_ = os.Rename(draw(), name)
	case choice == 13 && isRegular:
		_ = os.Chmod(name, fs.FileMode(0o600|random.IntN(0o100)))
	case choice == 14 && unix.Lremovexattr(name, "user.note") != nil:
		_ = unix.Lsetxattr(name, "user.note", fmt.Append(nil, offset), 0)
	case choice == 15:
		_ = os.RemoveAll(name)
	}
}

func TestEachRunLeavesAnExactCopyAndTheNextChangesNothing(t *testing.T) {
	t.Parallel()
	for seed := range rig.Effort[uint64](1, 30) {
		f, random := newFixture(t), rand.New(rand.NewPCG(seed, 22))
		f.plant("tree/a/", "tree/b/")
		put, get := []string{"put", "STORE", "tree", "/t", "--delete"}, []string{"get", "STORE", "/t", "out", "--delete"}
		for round := range rig.Effort(4, 8) {
			for range 40 {
				changeTree(random, f.path("tree"))
			}
			if round%4 == 3 {
				put, get = append(put, "--skip-unchanged"), append(get, "--skip-unchanged")
			}
			for _, command := range [][]string{put, get} {
				before := takeSnapshot(f.Store)
				planned := f.copied(append(command, "--dry-run")...)
				if !takeSnapshot(f.Store).equal(before) {
					t.Fatal("a dry run has changed the store")
				}
				if done := f.copied(command...); done.Deleted != planned.Deleted || done.Changed != planned.Changed || len(planned.Planned) != done.Changed+done.Deleted {
					t.Errorf("seed %d, round %d: %s has planned %+v, and done %+v", seed, round, command[0], planned, done)
				}
			}
			check(t, describeTree(t, f.path("out"), true).Diff(describeTree(t, f.path("tree"), true)))
			if over := spaceOf(f.path("out")) - spaceOf(f.path("tree")); over > 64<<10 {
				t.Errorf("seed %d, round %d: the copy takes %d bytes more", seed, round, over)
			}
			put, get = put[:5], get[:5]
		}
		for _, command := range [][]string{put, get} {
			if again := f.copied(command...); again.Changed+again.Deleted+again.Written != 0 {
				t.Errorf("seed %d: %s again: %+v", seed, command[0], again)
			}
		}
	}
}

func TestOnlyTheBlocksThatDifferAreWritten(t *testing.T) {
	t.Parallel()
	f, owner := newFixture(t), newShareOwner(t)
	name := f.path("file")
	overwrite(t, name, 0, model.Content(1, 3<<20))
	fromPipe := func() copyJSON {
		command := f.command("put", "STORE", "-", "/piped", "--json")
		command.Stdin = bytes.NewReader(must(os.ReadFile(name)))
		stdout, stderr := run(t, 0, command)
		return resultOf(t, stdout, stderr)
	}
	inShare := func(verb, from, to string) copyJSON {
		stdout, stderr := owner.share(0, verb, from, to, "--json")
		return resultOf(t, stdout, stderr)
	}
	copyAll := func() []copyJSON {
		return []copyJSON{
			f.copied("put", "STORE", name, "/file"), f.copied("get", "STORE", "/file", "out"), fromPipe(),
			inShare("put", name, "/file"), inShare("get", "/file", f.path("shared")),
		}
	}
	copyAll()
	inVolume, inShared := storedBytes(f.Store), spaceOf(owner.Store)
	overwrite(t, name, 5000, []byte("x"))
	overwrite(t, name, 2<<20, []byte("y"))
	overwrite(t, name, 3<<20, []byte("more"))
	for i, result := range copyAll() {
		if result.Written != 2*blockSize+4 {
			t.Errorf("copy %d has written %d bytes", i, result.Written)
		}
	}
	if grown := max(storedBytes(f.Store)-inVolume, spaceOf(owner.Store)-inShared); grown > 1<<20 {
		t.Errorf("a store has grown by %d bytes", grown)
	}
	want := must(os.ReadFile(name))
	if piped, _ := f.tfs(0, "cat", "STORE", "/piped"); piped != string(want) || !bytes.Equal(must(os.ReadFile(f.path("out"))), want) || !bytes.Equal(must(os.ReadFile(f.path("shared"))), want) {
		t.Error("a copy differs")
	}
	if again := inShare("put", name, "/file"); again.Changed != 0 {
		t.Errorf("the share was changed again: %+v", again)
	}
}

func TestALargeChangeIsStillAllThatTheNextBackupSends(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	const size, changed = 40 << 20, fsproto.MaxPatchBytes + 1<<20
	f := newFixture(t)
	overwrite(t, f.path("file"), 0, bytes.Repeat([]byte{1}, size))
	f.tfs(0, "put", "STORE", "file", "/file")
	f.tfs(0, "get", "STORE", "/file", "out")
	f.push(f.path("backups"))
	overwrite(t, f.path("file"), 1<<20, bytes.Repeat([]byte{2}, changed))
	check(t, os.Truncate(f.path("file"), size-100))
	f.tfs(0, "put", "STORE", "file", "/file")
	if sent := f.push(f.path("backups")).SentBytes; sent > changed+1<<20 {
		t.Errorf("the backup has %d bytes", sent)
	}
	f.tfs(0, "get", "STORE", "/file", "out")
	check(t, describeTree(t, f.path("out"), true).Diff(describeTree(t, f.path("file"), true)))
}

func TestAnEqualFileIsReplacedIfItIsDamagedOrStoredInAnotherWay(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	content := model.Content(1, 1<<20)
	overwrite(t, f.path("file"), 0, content)
	f.tfs(0, "put", "STORE", "file", "/file", "--plaintext")
	f.tfs(0, "put", "STORE", "file", "/file", "--skip-unchanged")
	var stored container
	f.with(func(root *client.Dir) {
		if stored = f.container(root, "file"); client.AttrOf(must(root.Stat("file"))).Plaintext {
			t.Error("the file is still plaintext")
		}
	})
	stored.flip(f.leafAt(100))
	f.tfs(4, "check", "STORE")
	f.tfs(0, "put", "STORE", "file", "/file")
	f.tfs(0, "check", "STORE")
	f.wantStored("/file", string(content))
}

func TestSkipUnchangedTrustsSizeAndTimeAlone(t *testing.T) {
	t.Parallel()
	f, then := newFixture(t), time.Unix(1e9, 5)
	set := func(content string) {
		check(t, errors.Join(os.WriteFile(f.path("file"), []byte(content), 0o644), os.Chtimes(f.path("file"), then, then)))
	}
	set("first")
	f.tfs(0, "put", "STORE", "file", "/file")
	set("other")
	f.tfs(0, "put", "STORE", "file", "/file", "--skip-unchanged")
	f.wantStored("/file", "first")
	f.tfs(0, "put", "STORE", "file", "/file")
	f.wantStored("/file", "other")
}

func TestSkippingATreeMissesNoChangeBelowUnchangedDirectories(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	kinds := []string{"size", "time", "mode", "xattr", "added", "removed", "linked", "directory-mode", "same"}
	for _, kind := range kinds {
		f.plant("tree/" + kind + "/below/file")
	}
	f.tfs(0, "put", "STORE", "tree", "/tree")
	file := func(kind string) string { return f.path("tree/" + kind + "/below/file") }
	for kind, change := range map[string]func(name string) error{
		"size":           func(name string) error { return keepingTime(name, func() error { return os.Truncate(name, 9999) }) },
		"time":           func(name string) error { return os.Chtimes(name, time.Time{}, time.Unix(1e9, 0)) },
		"mode":           func(name string) error { return os.Chmod(name, 0o400) },
		"xattr":          func(name string) error { return unix.Setxattr(name, "user.new", []byte("value"), 0) },
		"added":          func(name string) error { return os.WriteFile(name+"2", []byte("new"), 0o600) },
		"removed":        os.Remove,
		"linked":         func(name string) error { return os.Link(name, name+"2") },
		"directory-mode": func(name string) error { return os.Chmod(filepath.Dir(name), 0o711) },
	} {
		check(t, keepingTime(filepath.Dir(file(kind)), func() error { return change(file(kind)) }))
	}
	f.tfs(0, "put", "STORE", "tree", "/tree", "--skip-unchanged")
	if got, _ := f.tfs(0, "put", "STORE", "tree", "/tree", "--delete", "--dry-run"); got != "delete /tree/removed/below/file\n" {
		t.Errorf("left to do: %q, want only the deletion", got)
	}
	f.tfs(0, "put", "STORE", "tree", "/tree", "--skip-unchanged", "--delete")
	if got, _ := f.tfs(0, "put", "STORE", "tree", "/tree", "--delete", "--dry-run"); got != "" {
		t.Errorf("left to do after deleting: %q", got)
	}
}

func keepingTime(name string, change func() error) error {
	before, err := os.Stat(name)
	if err != nil {
		return err
	}
	return errors.Join(change(), os.Chtimes(name, time.Time{}, before.ModTime()))
}

func TestExcludingAndDeletingAgreeWithRsync(t *testing.T) {
	t.Parallel()
	needPrograms(t, "rsync")
	f := newFixture(t)
	f.plant("tree/a.o", "tree/a,b", "tree/top", "tree/d/top", "tree/d/cache/x", "tree/e/cache", "tree/d/e/f/deep", "tree/x/y/z", "tree/w/x/y/z", "tree/n1", "tree/nn",
		"tree/é", "tree/\xff.bin", "tree/lit*", "tree/litx", "tree/all/in/it", "tree/was-directory", "tree/was-file/x", "tree/was-link/x", "tree/full", "tree/kept")
	old := []string{"gone/file", "gone-but/kept.o", "old.o", "was-directory/", "was-file", "full/file", "kept/file"}
	var patterns []string
	for _, pattern := range []string{"*.o", "a,b", "/top", "cache/", "d/**/deep", "x/y", "n[0-9]", "d[+-0]top", "kept/***", "??.bin", "?.bin", `lit\*`, "all/***"} {
		patterns = append(patterns, "--exclude="+pattern)
	}
	for _, top := range []string{"want", "old", "got"} {
		for _, name := range old {
			f.plant(top + "/" + name)
		}
		check(t, os.Symlink(f.path("tree/x"), f.path(top+"/was-link")))
	}
	const partialTransfer = 23 // since it cannot make way for one file
	run(t, partialTransfer, exec.Command("rsync", slices.Concat(patterns, []string{"-a", "--delete", f.path("tree") + "/", f.path("want")})...))
	want := strings.Join(namesBelow(f.path("want")), " ")

	f.tfs(0, "put", "STORE", "old", "/put")
	_, stderr := f.tfs(1, append([]string{"put", "STORE", "tree", "/put"}, patterns...)...)
	if wantText(t, stderr, "/put/full: is a directory, which is not empty; --delete"); strings.Count(stderr, "\n") != 2 {
		t.Errorf("more has failed:\n%s", stderr)
	}
	stdout, _ := f.tfs(1, append([]string{"put", "STORE", "tree", "/put", "--delete", "--dry-run"}, patterns...)...)
	wantText(t, stdout, "delete /put/gone/file\ndelete /put/gone\n", "delete /put/full\nadd    /put/full\n")
	f.tfs(1, append([]string{"put", "STORE", "tree", "/put", "--delete"}, patterns...)...)
	f.tfs(0, "get", "STORE", "/put", "put")
	wantNames(t, f.path("put"), want)

	f.tfs(0, "put", "STORE", "tree", "/all")
	f.tfs(1, append([]string{"get", "STORE", "/all", "got", "--delete"}, patterns...)...)
	wantNames(t, f.path("got"), want)
	wantNames(t, f.path("tree/x"), "/y /y/z")
	f.tfs(2, "put", "STORE", "tree", "/all", "--exclude=[a")
}

func TestOneFileSystemNeitherCopiesNorDeletesBelowAMountPoint(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.plant("tree/file", "tree/other/", "out/disk/")
	f.giveTopToRoot()
	stdout, _ := run(t, 0, inOwnNamespaces(f.command("STORE"), `set -e
		mount -t tmpfs none tree/other; mount -t tmpfs none out/disk; touch tree/other/hidden out/disk/kept
		"$0" "$1" put "$2" tree /t --one-file-system; "$0" "$1" get "$2" /t out --delete --one-file-system; find out | sort`))
	if want := "out\nout/disk\nout/disk/kept\nout/file\nout/other\n"; stdout != want {
		t.Errorf("got\n%swant\n%s", stdout, want)
	}
}

func TestASourceThatChangesIsNamedAndReplacesNoWholeCopy(t *testing.T) {
	t.Parallel()
	const size = 8 << 20
	f := newFixture(t)
	overwrite(t, f.path("db"), 0, make([]byte, size))
	f.tfs(0, "put", "STORE", "db", "/whole")
	file := must(os.OpenFile(f.path("db"), os.O_RDWR, 0))
	defer file.Close()
	mapped := must(unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	defer func() { check(t, unix.Munmap(mapped)) }()
	// putDuring tries until a change has fallen inside the reading, which a busy machine can put off.
	putDuring := func(to string, change func(n int)) (stderr string) {
		done, ended := make(chan struct{}), make(chan struct{})
		go func() {
			defer close(ended)
			for n := 1; ; n++ {
				select {
				case <-done:
					return
				case <-time.After(100 * time.Microsecond):
					change(n)
				}
			}
		}()
		defer func() { close(done); <-ended }()
		eventually(t, "a change to be noticed", func() bool {
			command := f.command("put", "STORE", "db", to)
			output, _ := command.CombinedOutput()
			stderr = string(output)
			return command.ProcessState.ExitCode() == 1
		})
		return stderr
	}
	stamp := func(n int) []byte { return fmt.Appendf(nil, "%08d", n) }
	wantText(t, putDuring("/whole", func(n int) { copy(mapped, stamp(n)) }), "db to /whole: it changed while it was read, so the earlier copy stays")
	wantText(t, putDuring("/whole", func(n int) { must(file.WriteAt(stamp(n), 0)) }), "the earlier copy stays")
	f.tfs(0, "put", "STORE", "db", "/log")
	wantText(t, putDuring("/log", func(n int) { must(file.WriteAt(stamp(n), size+int64(n)*8)) }), "db to /log: it changed while it was read, so the copy may be inconsistent")
	if log, _ := f.tfs(0, "cat", "STORE", "/log"); len(log) <= size {
		t.Errorf("the log has %d bytes", len(log))
	}
}

func TestACopyNeverFeedsOnItsOwnOutputOrDeletesWhatItNeeds(t *testing.T) {
	m := newMounting(t)
	m.write(map[string][]byte{"a/file": bytes.Repeat([]byte("x"), 1<<20), "a/sub/file": nil})
	m.mount()
	fails := func(message string, args ...string) {
		t.Helper()
		_, stderr := m.tfs(1, args...)
		wantText(t, stderr, message)
	}
	fails("part of the copy itself", "put", "STORE", m.in("a"), "/a/put")
	fails("part of the copy itself", "get", "STORE", "/a", m.in("a/sub/got"), "--exclude=put")
	wantNames(t, m.in("a"), "/file /put /put/file /put/sub /put/sub/file /sub /sub/file /sub/got /sub/got/file /sub/got/sub /sub/got/sub/file")
	fails("this is the source of the copy", "put", "STORE", m.in("a/put"), "/a", "--delete")
	m.want("a/put/sub/file", "")
	check(t, errors.Join(os.MkdirAll(m.in("n/p/p"), 0o755), os.WriteFile(m.in("n/p/file"), nil, 0o644)))
	fails("this is the source of the copy", "get", "STORE", "/n/p", m.in("n"), "--delete")
	m.want("n/p/file", "")
	fails("this is a mount of the volume itself", "put", "STORE", ".", "/home", "--exclude=/state", "--exclude=/store")
	m.tfs(0, "mkdir", "STORE", "/empty")
	_, stderr := m.tfs(1, "get", "STORE", "/empty", ".", "--delete", "--exclude=/key", "--exclude=/log")
	wantText(t, stderr, "own store", "directory of anchors", "mount of the volume itself")

	appending := m.command("cat", "STORE", "/a/file")
	output := must(os.OpenFile(m.in("a/file"), os.O_WRONLY|os.O_APPEND|os.O_SYNC, 0))
	appending.Stdout = output
	if check(t, errors.Join(appending.Run(), output.Close())); must(os.Stat(m.in("a/file"))).Size() != 2<<20 {
		t.Error("the file has not doubled")
	}
	m.unmount()
	m.tfs(0, "check", "STORE")
}

func TestWhatAnEarlierGetHasLeftDoesNotBlockTheNext(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	store := func(content string) {
		f.with(func(root *client.Dir) {
			check(t, errors.Join(root.MkdirAll(content+"/locked", 0o555), root.WriteFile(content+"/locked/file", []byte(content), 0o444)))
			check(t, errors.Join(root.WriteFile(content+"/locked/"+content, nil, 0), root.SetXattr(content+"/locked/file", "user.note", []byte(content))))
		})
	}
	store("first")
	store("second")
	const abandoned, inUse = ".tfs-AAAAAAAAAAAAAAAAAAAAAAAAAA", ".tfs-BBBBBBBBBBBBBBBBBBBBBBBBBB"
	f.plant("out/"+abandoned, "out/"+inUse)
	draft := must(os.Open(f.path("out/" + inUse)))
	defer draft.Close()
	check(t, unix.Flock(int(draft.Fd()), unix.LOCK_EX))
	t.Cleanup(func() { _, _ = os.Chmod(f.path("out"), 0o755), os.Chmod(f.path("out/locked"), 0o755) })
	asUser := f.asOrdinaryUser()
	run(t, 0, asUser(f.command("get", "STORE", "/first", "out")))
	run(t, 0, asUser(f.command("get", "STORE", "/second", "out")))
	wantNames(t, f.path("out"), "/"+inUse+" /locked /locked/file /locked/first /locked/second")
	if got := string(must(os.ReadFile(f.path("out/locked/file")))); got != "second" || must(os.Stat(f.path("out/locked"))).Mode().Perm() != 0o555 {
		t.Errorf("the file holds %q, or its directory has lost its mode", got)
	}
}

func TestAPatchIsRefusedUnlessItFitsTheFileAndTheCapability(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("as it was")})
	volume := f.open()
	try := func(root *client.Dir, want error, size uint64, runs ...fsproto.Run) {
		t.Helper()
		file := must(root.OpenFile("file", os.O_RDWR, 0))
		defer file.Close()
		patch := fsproto.Patch{Changed: client.AttrOf(must(file.Stat())).Changed, Size: size, Runs: runs}
		if errors.Is(want, syscall.EAGAIN) {
			patch.Changed.Seconds--
		}
		wantError(t, file.Patch(patch, make([]byte, blockSize)), want)
	}
	whole := fsproto.Run{Length: blockSize}
	try(must(volume.Dir("", ipc.ReadWrite)), ipc.ErrDenied, blockSize, whole)
	try(volume.Root, syscall.EAGAIN, blockSize, whole)
	other := must(volume.Root.Open("file"))
	try(volume.Root, syscall.EBUSY, blockSize, whole)
	check(t, other.Close())
	try(volume.Root, syscall.EFBIG, 1<<63, whole)
	try(volume.Root, ipc.ErrProtocol, 1<<20, fsproto.Run{Length: 2 * blockSize})
	for _, runs := range [][]fsproto.Run{{whole, whole}, {{Offset: 1, Length: blockSize}}, {{Length: 5}}, {{Offset: 1 << 30, Length: blockSize}}, {{Length: 1<<64 - blockSize}}, {{Length: 1 << 29}}} {
		try(volume.Root, syscall.EINVAL, 1<<30, runs...)
	}
	if got := string(must(volume.Root.ReadFile("file"))); got != "as it was" {
		t.Errorf("the file holds %q", got)
	}
}

func TestACopyIntoASharesOwnMountSparesItsSource(t *testing.T) {
	needFUSE(t)
	owner := newShareOwner(t)
	owner.plant("tree/sub/file")
	owner.share(0, "put", "tree", "/d")
	m := owner.mountPoint("shared")
	run(t, 0, m.command("share", "mount", "STORE", m.point, "--identity=id"))
	for _, args := range [][]string{{"put", m.in("d/sub"), "/d"}, {"get", "/d/sub", m.in("d")}} {
		_, stderr := owner.share(1, args[0], args[1], args[2], "--delete")
		wantText(t, stderr, "this is the source of the copy")
	}
	m.unmount()
	owner.wantShown("tree/sub/file", "cat", "/d/sub/file")
}

func TestAProgramThatHasAFileOpenKeepsItsVersion(t *testing.T) {
	m := mounted(t)
	old := model.Content(1, 1<<20)
	overwrite(t, m.path("file"), 0, old)
	change := func(to string) (written int) {
		overwrite(t, m.path("file"), 500_000, []byte(to))
		return m.copied("put", "STORE", "file", "/file").Written + m.copied("get", "STORE", "/file", "out").Written
	}
	change("")
	readers := []*os.File{must(os.Open(m.in("file"))), must(os.Open(m.path("out")))}
	change("second")
	for _, reader := range readers {
		if got := must(io.ReadAll(reader)); reader.Close() != nil || !bytes.Equal(got, old) {
			t.Errorf("%s has changed under its reader", reader.Name())
		}
	}
	round := 0
	eventually(t, "a file that is only cached to be patched", func() bool { // a busy kernel may be slow to let go of it
		round++
		return bytes.Equal(must(os.ReadFile(m.in("file"))), must(os.ReadFile(m.path("file")))) && change(fmt.Sprint(round)) == 2*blockSize
	})
}

func TestOnlyANewFileIsGivenSetIDBits(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.plant("program")
	check(t, errors.Join(os.Link(f.path("program"), f.path("planted")), os.Chmod(f.path("program"), 0o755|os.ModeSetuid)))
	f.tfs(0, "put", "STORE", "program", "/program")
	check(t, errors.Join(os.Remove(f.path("program")), os.Chmod(f.path("planted"), 0o755)))
	held := must(os.Open(f.path("planted")))
	defer held.Close()
	f.tfs(0, "get", "STORE", "/program", "planted", "--skip-unchanged")
	if before, now := must(held.Stat()).Mode(), must(os.Stat(f.path("planted"))).Mode(); before&os.ModeSetuid != 0 || now&os.ModeSetuid == 0 {
		t.Errorf("the old file has the mode %v, and the new one %v", before, now)
	}
}
