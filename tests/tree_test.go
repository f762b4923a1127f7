package tests

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// describeTree returns a line for each file, with all that a copy must keep.
func describeTree(t *testing.T, top string, withOwners bool) (lines model.State) {
	firstNames := map[uint64]string{}
	check(t, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		stat, name := info.Sys().(*syscall.Stat_t), strings.TrimPrefix(path, top)
		if firstNames[stat.Ino] == "" {
			firstNames[stat.Ino] = name
		}
		target, _ := os.Readlink(path)
		xattr := make([]byte, 100)
		n, _ := unix.Lgetxattr(path, "user.note", xattr)
		line := fmt.Sprintf("%q %v %v %q %q %q", name, info.Mode(), info.ModTime(), firstNames[stat.Ino], target, xattr[:max(n, 0)])
		if withOwners {
			line += fmt.Sprintln("", stat.Uid, stat.Gid, stat.Rdev)
		}
		if info.Mode().IsRegular() {
			line += fmt.Sprintf(" %x", sha256.Sum256(must(os.ReadFile(path))))
		}
		lines = append(lines, line)
		return nil
	}))
	return lines
}

var storeName = regexp.MustCompile(`^(\.|keys|\.reserve|[0-9a-f-]{20,50}\.(seg|keys))$`)

// checkSecrecy also makes sure that the store needs no long names, no case, no links and no modes.
func checkSecrecy(t *testing.T, store string, secrets ...string) {
	check(t, fs.WalkDir(os.DirFS(store), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !storeName.MatchString(name) || entry.Type()&^fs.ModeDir != 0 {
			return fmt.Errorf("the store holds %s: %w", name, err)
		}
		if entry.IsDir() {
			return nil
		}
		content := must(os.ReadFile(filepath.Join(store, name)))
		for _, secret := range secrets {
			if bytes.Contains(content, []byte(secret)) {
				t.Errorf("%s holds %q", name, secret)
			}
		}
		if strings.HasSuffix(name, ".seg") && len(content)%blockSize != 0 {
			t.Errorf("%s tells an exact size", name)
		}
		return nil
	}))
}

func TestGosSourceTreeComesBackWhole(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	source := must(filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(string(must(exec.Command("go", "env", "GOROOT").Output()))), "src")))
	if !rig.Thorough() {
		source = filepath.Join(source, "runtime")
	}
	t.Cleanup(func() { _ = exec.Command("chmod", "-R", "u+w", f.path("out")).Run() }) // a downloaded toolchain is read-only
	f.tfs(0, "put", "STORE", source, "/src")
	f.tfs(0, "get", "STORE", "/src", "out")
	want := describeTree(t, source, os.Geteuid() == 0)
	if check(t, describeTree(t, f.path("out"), os.Geteuid() == 0).Diff(want)); len(want) < rig.Effort(1000, 5000) {
		t.Errorf("only %d files", len(want))
	}
	if files := len(must(os.ReadDir(f.Store))); files > 200 {
		t.Errorf("the store has %d files", files)
	}
	target := f.path("backups")
	f.push(target)
	if again := f.copied("put", "STORE", source, "/src"); again.Changed != 0 || again.Written != 0 || again.Files != len(want) {
		t.Errorf("putting the %d files again: %+v", len(want), again)
	}
	if sent := f.push(target).SentBytes; sent > 128<<10 {
		t.Errorf("the next backup has %d bytes", sent)
	}
	checkSecrecy(t, f.Store, "The Go Authors", "package runtime", "_test.go", "testdata", "func main(")
}

func TestEveryKindOfFileAndNameIsKept(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	in := func(name string) string { return f.path("in/" + name) }
	check(t, os.MkdirAll(in("sub/empty"), 0o755))
	for i, name := range []string{
		strings.Repeat("n", 255), "\xff\xfe not UTF-8", "Case", "case", "caf\u00e9", "cafe\u0301", "new\nline", "\x1b[31mred", "-rf", " ", ".hidden", `back\slash`,
	} {
		check(t, os.WriteFile(in(name), model.Content(uint64(i), i*1500), 0o640))
	}
	check(t, os.WriteFile(in("sub/confidential-name"), []byte("confidential content"), 0o755))
	check(t, os.Link(in("sub/confidential-name"), in("hard")))
	check(t, os.Symlink("/confidential/target", in("dangling")))
	check(t, os.Symlink(strings.Repeat("long/", 700), in("long")))
	check(t, syscall.Mkfifo(in("fifo"), 0o600))
	check(t, syscall.Mknod(in("socket"), syscall.S_IFSOCK|0o600, 0))
	if os.Geteuid() == 0 {
		check(t, os.Lchown(in("dangling"), 12, 34))
		check(t, os.Chown(in("hard"), 56, 78))
		check(t, syscall.Mknod(in("device"), syscall.S_IFCHR|0o600, int(unix.Mkdev(1, 3))))
	}
	_ = unix.Setxattr(in("hard"), "user.note", []byte("confidential note"), 0) // where the host has them
	check(t, os.Chmod(in("hard"), 0o755|fs.ModeSetuid))
	check(t, os.Chmod(in("sub/empty"), 0o555|fs.ModeSticky|fs.ModeSetgid))
	check(t, os.Chtimes(in("Case"), time.Time{}, time.Date(1960, 1, 2, 3, 4, 5, 6, time.UTC)))
	check(t, os.Chtimes(in("sub"), time.Time{}, time.Date(2200, 1, 2, 3, 4, 5, 999999999, time.UTC)))

	for range 2 { // the second time over what is there
		f.tfs(0, "put", "STORE", "in", "tree")
		f.tfs(0, "get", "STORE", "tree", "out")
		check(t, describeTree(t, f.path("out"), true).Diff(describeTree(t, f.path("in"), true)))
	}
	checkSecrecy(t, f.Store, "confidential")
}

func spaceOf(top string) (bytes int64) {
	_ = filepath.Walk(top, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // or it has just been removed
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return bytes
}

func TestAHoleTakesNoSpace(t *testing.T) {
	t.Parallel()
	const size = 100e9
	f := newFixture(t)
	sparse := must(os.Create(f.path("sparse")))
	must(sparse.WriteAt([]byte("middle"), size/2))
	check(t, sparse.Truncate(size))
	check(t, sparse.Close())
	f.tfs(0, "put", "STORE", "sparse", "sparse")
	f.tfs(0, "check", "STORE")
	f.tfs(0, "get", "STORE", "sparse", "out")
	out, got := must(os.Open(f.path("out"))), make([]byte, 8)
	defer out.Close()
	must(out.ReadAt(got, size/2-1))
	if used := spaceOf(f.Store) + spaceOf(out.Name()); used > 1<<20 || string(got) != "\x00middle\x00" || must(out.Seek(0, io.SeekEnd)) != size {
		t.Errorf("%d bytes are used, and the middle reads %q", used, got)
	}
}

func TestLargeFilesTakeLittleExtra(t *testing.T) {
	t.Parallel()
	const size = 80 << 20
	f := newFixture(t)
	f.write(map[string][]byte{"large": make([]byte, size)})
	if used := spaceOf(f.Store); used < size || used > size*105/100 || storedBytes(f.Store) > size*102/100 { // the first has the reserve
		t.Errorf("the store takes %d bytes for %d", used, size)
	}
	f.with(func(root *client.Dir) { check(t, must(root.OpenFile("large", os.O_WRONLY, 0)).Truncate(1)) })
	if used := spaceOf(f.Store); used > 400<<10 {
		t.Errorf("the store takes %d bytes after the file has shrunk", used)
	}
}

func TestAKilledPutLeavesWholeFilesOnly(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	files := map[string][]byte{"file": []byte("old")}
	f.write(files)
	command := f.command("put", "STORE", "-", "file")
	input := must(command.StdinPipe())
	check(t, command.Start())
	must(input.Write(make([]byte, 8<<20)))
	anchor := must(filepath.Glob(f.State + "/*.anchor"))[0]
	opened := must(os.ReadFile(anchor))
	eventually(t, "a commit in the background", func() bool { return !bytes.Equal(must(os.ReadFile(anchor)), opened) })
	check(t, command.Process.Kill())
	_ = command.Wait()

	check(t, readBack(t, f.Options, files))
	if f.write(map[string][]byte{"next": nil}); spaceOf(f.Store) > 1<<20 {
		t.Error("the unfinished file was not reclaimed")
	}
}

func TestArgumentsThatAreNotUTF8StayExact(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const odd = "a\xff,\\b"
	f.Store = f.path("store" + odd)
	check(t, os.WriteFile(f.path(odd), []byte(odd), 0o600))
	check(t, os.Rename(f.path("passphrase"), f.path("passphrase"+odd)))
	for _, args := range [][]string{{"init", "STORE"}, {"mkdir", "STORE", odd}, {"put", "STORE", odd, odd + "/" + odd}} {
		f.tfs(0, append(args, "--passfile=passphrase"+odd)...)
	}
	command := f.command("run", "STORE", "--grant", odd+"/"+odd+":ro", "--env", "GREETING="+odd, "--", "probe", "echo", odd)
	command.Env = append(command.Env, "TFS_PASSFILE=passphrase"+odd)
	stdout, _ := run(t, 0, command)
	wantText(t, stdout, fmt.Sprintf("[%q] %[1]q", odd))
}

func TestAnInterruptedPipeDoesNotReplaceAFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	files := map[string][]byte{"file": []byte("whole")}
	f.write(files)
	command := f.command("put", "STORE", "-", "file")
	input := must(command.StdinPipe())
	check(t, command.Start())
	must(input.Write(make([]byte, 1<<20)))
	check(t, command.Process.Signal(syscall.SIGTERM))
	eventually(t, "the signal to be taken", func() bool { return strings.Trim(procStatus(command.Process.Pid)["ShdPnd"], "0") == "" })
	check(t, input.Close()) // its writer got the same signal
	if command.Wait() == nil {
		t.Error("it succeeded")
	}
	check(t, readBack(t, f.Options, files))
}
