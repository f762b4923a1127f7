package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestPOSIXInAMount(t *testing.T) {
	m := mounted(t)
	for _, suite := range []map[string]func(*testing.T, string){posixtest.All, {
		"ChangingDirectory": changingDirectory, "SharedMapping": sharedMapping, "Holes": holes, "SpecialFiles": specialFiles,
		"Locks": locks, "UnnamedFile": unnamedFile, "Limits": limits, "Times": timesOfChanges,
	}} {
		for name, test := range suite {
			if name == "FcntlFlockLocksFile" { // wants one process's own locks to conflict, which POSIX forbids and ext4 fails too
				continue
			}
			check(t, os.Mkdir(m.in(name), 0o755))
			t.Run(name, func(t *testing.T) { test(t, m.in(name)) })
		}
	}
}

// changingDirectory lists each entry that stays exactly once, while others come and go.
func changingDirectory(t *testing.T, dir string) {
	const staying = 400
	for i := range staying {
		check(t, unix.Mknod(fmt.Sprint(dir, "/staying with a rather long name ", i), unix.S_IFREG|0o644, 0))
	}
	listing := must(os.Open(dir))
	defer listing.Close()
	seen := map[string]int{}
	for i := 0; ; i++ {
		names, err := listing.Readdirnames(1)
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		if seen[names[0]]++; i < staying {
			check(t, unix.Mknod(fmt.Sprint(dir, "/added with an even longer name than that ", i), unix.S_IFREG|0o644, 0))
		}
		if i < staying && i%3 == 2 {
			check(t, os.Remove(fmt.Sprint(dir, "/added with an even longer name than that ", i-1)))
		}
	}
	for i := range staying {
		if n := seen[fmt.Sprint("staying with a rather long name ", i)]; n != 1 {
			t.Errorf("entry %d was listed %d times", i, n)
		}
	}
}

func dropPages(t *testing.T, file *os.File) {
	check(t, errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)))
}

func sharedMapping(t *testing.T, dir string) {
	file := must(os.Create(dir + "/file"))
	defer file.Close()
	want := bytes.Repeat([]byte("mapped "), 50_000)
	check(t, errors.Join(file.Truncate(int64(len(want))), os.Remove(file.Name())))
	mapped := must(unix.Mmap(int(file.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	copy(mapped, want)
	check(t, errors.Join(unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped)))
	dropPages(t, file)
	if !bytes.Equal(must(io.ReadAll(file)), want) {
		t.Error("the file lacks what was stored in its mapping")
	}
}

// holes seeks while the data is still only in the kernel's cache, as cp does with a file that is being written.
func holes(t *testing.T, dir string) {
	const mib = 1 << 20
	file := must(os.Create(dir + "/file"))
	defer file.Close()
	wantEdges := func(want ...int64) {
		t.Helper()
		var edges []int64
		for at, err := file.Seek(0, unix.SEEK_DATA); err == nil; at, err = file.Seek(at, unix.SEEK_DATA) {
			edges = append(edges, at, must(file.Seek(at, unix.SEEK_HOLE)))
			at = edges[len(edges)-1]
		}
		if !slices.Equal(edges, want) {
			t.Errorf("data begins and ends at %d, want %d", edges, want)
		}
	}
	must(file.WriteAt(bytes.Repeat([]byte{1}, 3*mib), mib))
	must(file.WriteAt([]byte{2}, 1<<40))
	wantEdges(mib, 4*mib, 1<<40, 1<<40+1)
	check(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 2*mib-1, mib+2))
	wantEdges(mib, 2*mib, 3*mib, 4*mib, 1<<40, 1<<40+1)
	dropPages(t, file)
	if blocks := lstat(file.Name()).Blocks; blocks*512 < 2*mib || blocks*512 > 4*mib {
		t.Errorf("2 MiB of data take %d sectors", blocks)
	}
}

func lstat(name string) (stat unix.Stat_t) { return must(stat, unix.Lstat(name, &stat)) }

func specialFiles(t *testing.T, dir string) {
	t.Chdir(dir) // a socket's path must be short
	listener := must(net.Listen("unix", "socket"))
	defer listener.Close()
	check(t, must(net.Dial("unix", "socket")).Close())

	check(t, unix.Mkfifo("fifo", 0o600))
	fifo := must(os.OpenFile("fifo", os.O_RDWR, 0))
	defer fifo.Close()
	must(fifo.WriteString("through"))
	if n := must(fifo.Read(make([]byte, 100))); n != len("through") {
		t.Errorf("%d bytes came through", n)
	}

	check(t, os.WriteFile("program", must(os.ReadFile("/bin/sh")), 0o755))
	run(t, 7, exec.Command("./program", "-c", "exit 7"))
}

func locks(t *testing.T, dir string) {
	first, second := must(os.Create(dir+"/file")), must(os.Create(dir+"/file"))
	defer second.Close()
	lock := func(file *os.File) (whole, part error) {
		return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 9})
	}
	check(t, errors.Join(lock(first)))
	whole, part := lock(second)
	wantError(t, whole, unix.EAGAIN)
	wantError(t, part, unix.EAGAIN)
	check(t, first.Close())
	check(t, errors.Join(lock(second)))
}

func unnamedFile(t *testing.T, dir string) {
	file, err := os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
	rig.Need(t, !errors.Is(err, unix.EOPNOTSUPP), "O_TMPFILE on FUSE (Linux 6.1)")
	check(t, err)
	defer file.Close()
	must(file.WriteString("named late"))
	check(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", file.Fd()), unix.AT_FDCWD, dir+"/file", unix.AT_SYMLINK_FOLLOW))
	dropPages(t, file)
	if got, links := must(os.ReadFile(dir+"/file")), lstat(dir+"/file").Nlink; string(got) != "named late" || links != 1 {
		t.Errorf("got %q with %d links", got, links)
	}
}

func limits(t *testing.T, dir string) {
	longest := dir + "/" + string(bytes.Repeat([]byte{0xff}, 255))
	check(t, os.WriteFile(longest, nil, 0o600))
	wantError(t, os.Mkdir(longest+"x", 0o700), unix.ENAMETOOLONG)
	wantError(t, os.Truncate(longest, 1<<62), unix.EFBIG)
	wantError(t, unix.Setxattr(longest, "user.large", make([]byte, 60_000), 0), unix.ENOSPC)
	check(t, os.Symlink(string(bytes.Repeat([]byte("x"), 4095)), dir+"/link"))

	var space, host unix.Statfs_t
	check(t, errors.Join(unix.Statfs(dir, &space), unix.Statfs(dir+"/../..", &host)))
	if space.Namelen != 255 || space.Blocks != host.Blocks*uint64(host.Bsize)/uint64(space.Bsize) || space.Bavail == 0 || space.Ffree == 0 {
		t.Errorf("statfs says %+v, and of the store %+v", space, host)
	}
	directory := must(os.Open(dir))
	check(t, errors.Join(directory.Sync(), directory.Close()))
}

// timesOfChanges checks which calls move the times of a file and its directory.
func timesOfChanges(t *testing.T, dir string) {
	file := dir + "/file"
	check(t, os.WriteFile(file, []byte("content"), 0o600))
	for _, change := range []struct {
		name               string
		do                 func() error
		content, directory bool
	}{
		{"write", func() error { return os.WriteFile(file, []byte("other"), 0) }, true, false},
		{"truncate", func() error { return os.Truncate(file, 2) }, true, false},
		{"chmod", func() error { return os.Chmod(file, 0o640) }, false, false},
		{"chown", func() error { return os.Chown(file, os.Geteuid(), os.Getegid()) }, false, false},
		{"setxattr", func() error { return unix.Setxattr(file, "user.a", nil, 0) }, false, false},
		{"link", func() error { return os.Link(file, dir+"/link") }, false, true},
		{"rename", func() error { return os.Rename(dir+"/link", dir+"/moved") }, false, true},
		{"unlink", func() error { return os.Remove(dir + "/moved") }, false, true},
	} {
		before, above := lstat(file), lstat(dir)
		time.Sleep(25 * time.Millisecond) // the kernel's clock for files is coarse
		check(t, change.do())
		after := lstat(file)
		if after.Ctim.Nano() <= before.Ctim.Nano() || (after.Mtim != before.Mtim) != change.content || (lstat(dir).Mtim != above.Mtim) != change.directory {
			t.Errorf("%s: %+v became %+v", change.name, before, after)
		}
	}
}

func TestInodesSurviveARemount(t *testing.T) {
	m := mounted(t)
	m.put("file", "content")
	check(t, os.Chtimes(m.in("file"), time.Unix(-5, 1), time.Unix(1<<33, 999_999_999)))
	check(t, syscall.Mkfifo(m.in("fifo"), 0o600))
	m.put("written", "its time is the kernel's")
	for _, name := range []string{"file", "fifo", "written"} {
		before := lstat(m.in(name))
		m.remount()
		after := lstat(m.in(name))
		if after.Dev = before.Dev; after != before {
			t.Errorf("%s: %+v became %+v", name, before, after)
		}
	}
	if got := lstat(m.in("file")); got.Atim != (unix.Timespec{Sec: -5, Nsec: 1}) || got.Mtim != (unix.Timespec{Sec: 1 << 33, Nsec: 999_999_999}) {
		t.Errorf("the times are %v and %v", got.Atim, got.Mtim)
	}
}

func TestChangesDropSetIDBitsAsInAPlainDirectory(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to act as another user")
	m := mounted(t, "--allow-other")
	changes := map[string]func(fd int) error{
		"write":     func(fd int) error { return errorOf(unix.Write(fd, []byte("more"))) },
		"truncate":  func(fd int) error { return unix.Ftruncate(fd, 1) },
		"fallocate": func(fd int) error { return unix.Fallocate(fd, 0, 0, 9000) },
		"chown":     func(fd int) error { return unix.Fchown(fd, -1, -1) },
	}
	runtime.LockOSThread() // and never unlocked, so that no other goroutine gets this user
	modeAfter := func(name string, user int, change func(int) error) uint32 {
		fd := must(unix.Open(name, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o755))
		defer unix.Close(fd)
		must(unix.Write(fd, []byte("a first write, after which the kernel thinks the file harmless")))
		check(t, errors.Join(unix.Fchown(fd, 1000, 0), unix.Fchmod(fd, 0o6755), unix.Setfsuid(user)))
		check(t, errors.Join(change(fd), unix.Setfsuid(0)))
		var stat unix.Stat_t
		check(t, unix.Fstat(fd, &stat))
		return stat.Mode & 0o7777
	}
	for what, change := range changes {
		for _, user := range []int{0, 1000} {
			name := fmt.Sprint(what, user)
			got, want := modeAfter(m.in(name), user, change), modeAfter(m.path(name), user, change)
			if got != want || user != 0 && got != 0o755 {
				t.Errorf("%s by user %d leaves the mode %o, and in a plain directory %o", what, user, got, want)
			}
		}
	}
}
