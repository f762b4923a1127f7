package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestMountAndFstabKnowTheType(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for mount(8)")
	m := newMounting(t)
	m.plant("sbin/")
	for _, name := range []string{"mount.trustedfs", "mount.fuse.trustedfs"} {
		check(t, os.Symlink(binary("tfs"), m.path("sbin/"+name)))
	}
	options := fmt.Sprintf(`defaults,nofail,x-systemd.requires=local-fs.target,noexec,tpm=none,state=%s,passcommand="cut\040-d,\040-f1\040%s"`, m.path("state"), m.passfile)
	check(t, os.WriteFile(m.path("fstab"), fmt.Appendf(nil, "%s %s trustedfs %s 0 0\n", m.Store, strings.ReplaceAll(m.point, " ", `\040`), options), 0o644))
	command := m.command()
	command.Path, command.Args = "/bin/sh", []string{"sh", "-ec", `exec 2>&1; trap 'umount -l "$0" 2>/dev/null || true' EXIT
		mount --bind sbin /sbin
		env -i /bin/mount -a --fstab fstab; mount -a --fstab fstab
		findmnt -n -o SOURCE,FSTYPE,VFS-OPTIONS --mountpoint "$0"
		echo kept >"$0/file"
		(exec 3>>"$0/file"; mount --fstab fstab -o remount,ro "$0" || echo "busy: $?")
		mount --fstab fstab -o remount,ro "$0"
		touch "$0/other" || cp -a store state copy/
		mount --fstab fstab -o remount,rw "$0"; touch "$0/other"; tfs unmount "$0"
		mount -t trustedfs -o "read-only,passfile=$TFS_PASSFILE" store "$0"; ls "$0"
		mount -o remount,rw "$0" || echo "read-only: $?"; tfs unmount "$0"
		mount -t trustedfs -o bogus store "$0" || echo "bogus: $?"
		mount -t trustedfs -o passfile=key store "$0" || echo "wrong: $?"
		XDG_STATE_HOME=$PWD/other tfs cat copy/store file --accept-stale`, m.point}
	command.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	m.plant("copy/")
	stdout, _ := run(t, 0, command)
	wantText(t, stdout, m.Store+" fuse.trustedfs rw,nosuid,nodev,noexec,noatime\ntfs: ", "busy: 32", "Read-only file system", "file\nother\n", "read-only: 32", "bogus: 32", "wrong: 32", "\nkept\n")
}

func TestAUsersFilesAreTheirsWhateverNumbersAreStored(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to act as another user")
	needPrograms(t, "fusermount3")
	m := newMounting(t)
	m.with(func(root *client.Dir) {
		check(t, errors.Join(root.WriteFile("private", []byte("secret\n"), 0o600), root.Chown("private", 1234, 1234), root.Chown("/", 1234, 1234), root.Chmod("/", 0o700)))
	})
	m.mount()
	if owner := must(os.Stat(m.in("private"))).Sys().(*syscall.Stat_t).Uid; owner != 1234 {
		t.Errorf("root's mount shows the owner %d", owner)
	}
	m.unmount()
	check(t, os.Rename(m.Store, m.path("a, b")))
	command := m.command()
	command.Path, command.Args = "/bin/sh", []string{"sh", "-ec", `trap 'tfs unmount "$0"' EXIT; tfs mount "a, b" "$0" --recovery-file key
		findmnt -n -o SOURCE --mountpoint "$0"; cat "$0/private"; touch "$0/new"; stat -c %u:%g "$0/private"`, m.point}
	stdout, _ := run(t, 0, m.asOrdinaryUser()(command))
	wantText(t, stdout, fmt.Sprintf("%s\nsecret\n%d:%[2]d\n", m.path("a, b"), nobody))
}

func TestOverlayfsKeepsItsUpperLayerInAMount(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for overlayfs")
	m := mounted(t)
	m.plant("lower/moved", "lower/removed", "lower/changed", "lower/directory/file", "merged/")
	inOverlay := func(script string) string {
		command := exec.Command("sh", "-ec", `mkdir -p "$0/upper" "$0/work"; mount -t overlay none -o "lowerdir=lower,upperdir=$0/upper,workdir=$0/work" merged
			(cd merged; `+script+`); umount merged`, m.point)
		command.Dir, command.SysProcAttr = m.dir, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		stdout, _ := run(t, 0, command)
		return stdout
	}
	inOverlay("mv moved there; rm removed; echo ' too' >>changed; rm -r directory; mkdir directory; sync directory changed")
	m.tfs(0, "sync", "STORE")
	check(t, syscall.Kill(m.status().pid("fs"), syscall.SIGKILL)) // so that the journal is replayed
	eventually(t, "the mount to end", func() bool { return !m.isMounted() })
	m.mount()
	if got, want := inOverlay("find . -mindepth 1 | sort; cat there changed"), "./changed\n./directory\n./there\nlower/movedlower/changed too\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	m.tfs(0, "check", "STORE")
}

func TestFileHandlesOutliveTheKernelsCacheAndTheMount(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, for open_by_handle_at")
	m := newMounting(t)
	m.write(map[string][]byte{"tree/a/b/file": []byte("inside"), "outside": []byte("outside"), "tree/removed": nil, "tree/aliased": make([]byte, blockSize)})
	m.mount()
	held := must(os.Open(m.in("tree/aliased")))
	first, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.in("tree/aliased"), 0)
	check(t, err)
	second := m.mountPoint("second")
	second.mount()
	overwrite(t, second.in("tree/aliased"), blockSize, []byte("new")) // so that the kernel has two nodes of it
	second.unmount()
	m.tfs(0, "sync", "STORE")
	handles := map[string]unix.FileHandle{"first alias": first}
	for _, name := range []string{"tree/a/b/file", "tree/a/b", "outside", "tree/removed", "tree/aliased"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.in(name), 0)
		check(t, err)
		handles[name] = handle
	}
	check(t, errors.Join(held.Close(), os.Remove(m.in("tree/removed")), os.Rename(m.in("tree/a"), m.in("tree/moved"))))
	open := func(name string) (*os.File, error) {
		top := must(os.Open(m.point))
		defer top.Close()
		fd, err := unix.OpenByHandleAt(int(top.Fd()), handles[name], unix.O_RDONLY|unix.O_CLOEXEC)
		return os.NewFile(uintptr(fd), name), err
	}
	wantThrough := func(name, want string) {
		t.Helper()
		file, err := open(name)
		check(t, err)
		defer file.Close()
		got := make([]byte, 2*blockSize)
		if n, _ := file.Read(got); string(got[:n]) != want {
			t.Errorf("the handle of %s leads to %q", name, got[:n])
		}
	}
	for _, subtree := range []string{"/", "/tree"} {
		m.remount("--subtree=" + subtree)
		for i := range 8 { // one of which takes the number of the removed file
			m.put(fmt.Sprint("new", i), "new")
		}
		wantThrough("tree/a/b/file", "inside")
		byName := must(os.Open(m.in(strings.TrimPrefix("/tree/aliased", subtree))))
		wantError(t, errorOf(open("tree/aliased")), syscall.ESTALE) // rather than a second inode, with other pages and locks
		check(t, byName.Close())
		for _, name := range []string{"tree/aliased", "first alias"} {
			eventually(t, "the handle of "+name, func() bool {
				file, err := open(name)
				return err == nil && file.Close() == nil
			})
			wantThrough(name, string(make([]byte, blockSize))+"new")
		}
		directory := must(open("tree/a/b"))
		path := must(os.Readlink(fmt.Sprint("/proc/self/fd/", directory.Fd())))
		if check(t, directory.Close()); !strings.HasSuffix(path, "/moved/b") {
			t.Error("the directory is at ", path)
		}
		wantError(t, errorOf(open("tree/removed")), syscall.ESTALE)
		if subtree == "/" {
			wantThrough("outside", "outside")
		} else {
			wantError(t, errorOf(open("outside")), syscall.ESTALE)
		}
	}
}

func TestDfShowsTheStoresDisk(t *testing.T) {
	m, owner := mounted(t), newShareOwner(t)
	shared := owner.mountPoint("shared")
	run(t, 0, shared.command("share", "mount", "STORE", shared.point, "--identity=id"))
	var disk, got unix.Statfs_t
	check(t, unix.Statfs(m.Store, &disk))
	mebibytes := func(stat *unix.Statfs_t, blocks uint64) uint64 { return blocks * uint64(stat.Frsize) >> 20 }
	for _, point := range []string{m.point, shared.point} {
		check(t, unix.Statfs(point, &got))
		// Other tests change what is free, but not what is reserved. A store keeps a little more for itself.
		if more := mebibytes(&got, got.Bfree-got.Bavail) - mebibytes(&disk, disk.Bfree-disk.Bavail); more > 256 || mebibytes(&got, got.Blocks) != mebibytes(&disk, disk.Blocks) {
			t.Errorf("%s shows %+v for the disk %+v", filepath.Base(point), got, disk)
		}
	}
}

func TestAnIdleMountEndsUnlessAFileIsOpen(t *testing.T) {
	m := mounted(t, "--idle=1s")
	file := must(os.Create(m.in("file")))
	must(file.WriteString("kept"))
	if time.Sleep(1500 * time.Millisecond); !m.isMounted() {
		t.Fatal("it has ended under an open file")
	}
	check(t, file.Close())
	// Reading what is cached counts as use too. A machine that holds this test up for a whole second proves nothing.
	for began, last := time.Now(), time.Now(); time.Since(began) < 2*time.Second; time.Sleep(50 * time.Millisecond) {
		if _, err := os.ReadFile(m.in("file")); time.Since(last) > 800*time.Millisecond {
			break
		} else if last = time.Now(); err != nil {
			t.Fatal("it has ended while it was read: ", err)
		}
	}
	eventually(t, "the mount to end", func() bool { return !m.isMounted() })
	m.wantStored("file", "kept")
}

func TestAMountsLogStaysShortAndKeepsItsIntegrityErrors(t *testing.T) {
	m := newMounting(t)
	m.write(map[string][]byte{"damaged": bytes.Repeat([]byte("x"), 20*blockSize)})
	var container container
	m.with(func(root *client.Dir) { container = m.container(root, "damaged") })
	container.flip(10 * blockSize)
	m.mount()
	wantError(t, errorOf(os.ReadFile(m.in("damaged"))), syscall.EIO)
	before := m.status().Mounts[0]
	log := must(os.OpenFile(before.Log, os.O_WRONLY|os.O_APPEND, 0))
	check(t, errors.Join(errorOf(log.Write(bytes.Repeat([]byte("the store is away\n"), 200_000))), log.Close()))
	eventually(t, "the log to be moved aside", func() bool {
		return errorOf(os.Stat(before.Log+".old")) == nil && len(m.status().Mounts[0].IntegrityErrors) == len(before.IntegrityErrors)
	})
	if size := must(os.Stat(before.Log)).Size() + must(os.Stat(before.Log+".old")).Size(); size > 1<<20 || len(before.IntegrityErrors) == 0 {
		t.Errorf("the logs have %d bytes, and the errors %q", size, before.IntegrityErrors)
	}
}
