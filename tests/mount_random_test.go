package tests

import (
	"crypto/sha256"
	encoding "encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/rig"
)

var aclNames = []string{"system.posix_acl_access", "system.posix_acl_default"}

// encodeACL takes the permissions of the owner, of user 1001, of the group, of the mask and of others.
func encodeACL(permissions ...uint16) []byte {
	encoded := []byte{2, 0, 0, 0}
	for i, tag := range []uint16{0x01, 0x02, 0x04, 0x10, 0x20} {
		encoded = encoding.LittleEndian.AppendUint16(encoding.LittleEndian.AppendUint16(encoded, tag), permissions[i])
		encoded = encoding.LittleEndian.AppendUint32(encoded, map[bool]uint32{true: 1001, false: 1<<32 - 1}[tag == 0x02])
	}
	return encoded
}

func setXattr(path, name string, value []byte) error { return unix.Lsetxattr(path, name, value, 0) }

// A caller makes the same seeded system calls wherever it is put, and notes their results.
type caller struct {
	*rand.Rand
	top   string
	ids   []int // the users and groups that it acts as
	files [4]int
	notes []string
}

func (c *caller) pick(choices ...int) int { return choices[c.IntN(len(choices))] }

func (c *caller) name() string {
	name := ""
	for range c.pick(1, 1, 1, 2, 2, 3) {
		name += "/" + string(rune('a'+c.IntN(4)))
	}
	return name
}

func (c *caller) mode() uint32 {
	return uint32(c.pick(0o777, 0o777, 0o777, 0o755, 0o666, c.IntN(0o1000)) | c.pick(0, 0, c.IntN(8))<<9)
}

// call makes one call on a name or on an open file, and describes it.
func (c *caller) call() (string, error) {
	name, other, mode, file := c.name(), c.name(), c.mode(), &c.files[c.IntN(len(c.files))]
	path, offset, data := c.top+name, int64(c.IntN(c.pick(100, 10_000, 700_000))), make([]byte, 1+c.IntN(c.pick(100, 10_000, 200_000)))
	for i, first := 0, c.Int(); i < len(data); i++ {
		data[i] = byte(first + i/7)
	}
	xattr := []string{"user.a", "user.b", "trusted.c", "unknown.d"}[c.IntN(4)]
	switch c.IntN(25) {
	case 0, 1, 2, 3:
		_ = unix.Close(*file) // it may not be open
		flags := c.pick(unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY, unix.O_RDONLY) | c.pick(0, unix.O_CREAT, unix.O_CREAT) | c.pick(0, 0, 0, unix.O_EXCL, unix.O_TRUNC, unix.O_APPEND)
		var err error
		*file, err = unix.Open(path, flags|unix.O_NONBLOCK|unix.O_CLOEXEC|unix.O_NOFOLLOW, mode)
		if stat := (unix.Stat_t{}); err == nil && unix.Fstat(*file, &stat) == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
			err, *file = unix.Close(*file), -1
		}
		return fmt.Sprintf("open %s %#x %o", name, flags, mode), err
	case 4, 5, 6:
		return fmt.Sprint("pwrite ", offset, len(data)), errorOf(unix.Pwrite(*file, data, offset))
	case 7, 8:
		n, err := unix.Pread(*file, data, offset)
		return fmt.Sprintf("pread %d: %d %.6x", offset, n, sha256.Sum256(data)), err
	case 9:
		return fmt.Sprint("ftruncate ", offset), unix.Ftruncate(*file, offset)
	case 10:
		how := c.pick(0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE)
		return fmt.Sprint("fallocate ", how, offset, len(data)), unix.Fallocate(*file, uint32(how), offset, int64(len(data)))
	case 11, 12:
		return fmt.Sprintf("mkdir %s %o", name, mode), unix.Mkdir(path, mode)
	case 13:
		return "rmdir " + name, unix.Rmdir(path)
	case 14, 15:
		return "unlink " + name, unix.Unlink(path)
	case 16:
		flags := c.pick(0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
		return fmt.Sprintf("rename %s %s %d", name, other, flags), unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, c.top+other, uint(flags))
	case 17:
		return "link " + name + " " + other, unix.Link(path, c.top+other)
	case 18:
		if kind := c.pick(0, 0, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFREG); kind != 0 {
			return fmt.Sprintf("mknod %s %o", name, uint32(kind)|mode), unix.Mknod(path, uint32(kind)|mode, 0)
		}
		return "symlink " + name, unix.Symlink(other[1:], path)
	case 19:
		return fmt.Sprintf("chmod %s %o", name, mode), unix.Chmod(path, mode)
	case 20:
		user, group := c.pick(-1, c.pick(c.ids...)), c.pick(-1, c.pick(c.ids...))
		return fmt.Sprintf("chown %s %d %d", name, user, group), unix.Lchown(path, user, group)
	case 21:
		flags := c.pick(0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
		return fmt.Sprintf("setxattr %s %s %d", name, xattr, flags), unix.Lsetxattr(path, xattr, data[:len(data)%40], flags)
	case 22:
		xattr = []string{xattr, xattr, aclNames[0], aclNames[1]}[c.IntN(4)]
		return "removexattr " + name + " " + xattr, unix.Lremovexattr(path, xattr)
	case 23:
		kind, acl := aclNames[c.IntN(2)], encodeACL(uint16(mode>>6&7), uint16(c.IntN(8)), uint16(c.IntN(8)), uint16(mode>>3&7), uint16(mode&7))
		return fmt.Sprintf("set %s %s %x", kind, name, acl), setXattr(path, kind, acl)
	}
	return fmt.Sprint("truncate ", name, " ", offset), unix.Truncate(path, offset)
}

func describeStat(stat *unix.Stat_t) string {
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR { // each file system has its own sizes
		stat.Size = 0
	}
	if stat.Mode&(unix.S_IFMT|unix.S_IXGRP) == unix.S_IFREG { // the bit grants nothing here, and FUSE leaves it
		stat.Mode &^= unix.S_ISGID
	}
	return fmt.Sprintf("mode %o, %d links, owner %d:%d, size %d", stat.Mode, stat.Nlink, stat.Uid, stat.Gid, stat.Size)
}

// noteTree notes all that a tree holds.
func (c *caller) noteTree() {
	_ = filepath.WalkDir(c.top, func(path string, entry fs.DirEntry, _ error) error { // what cannot be read is noted as empty
		var stat unix.Stat_t
		var content []byte
		if _ = unix.Lstat(path, &stat); entry.Type().IsRegular() {
			content, _ = os.ReadFile(path)
		}
		target, _ := os.Readlink(path)
		note := fmt.Sprintf("%s: %v %s, %.6x %s", path[len(c.top):], entry.Type(), describeStat(&stat), sha256.Sum256(content), target)
		buffer := make([]byte, 1000)
		n, _ := unix.Llistxattr(path, buffer)
		for _, name := range slices.Sorted(strings.SplitSeq(string(buffer[:max(n, 0)]), "\x00")) {
			if n, err := unix.Lgetxattr(path, name, buffer); err == nil && !strings.HasPrefix(name, "security.") {
				note += fmt.Sprintf(" %s=%x", name, buffer[:n])
			}
		}
		c.notes = append(c.notes, note)
		return nil
	})
}

// work changes its thread's identity, so it lets the thread end with it.
func (c *caller) work(calls int) {
	done := make(chan struct{})
	become := func(user, group int) { _, _ = unix.Setfsuid(user), unix.Setfsgid(group) } // only root has a choice
	go func() {
		defer close(done)
		runtime.LockOSThread()
		_ = unix.Setgroups(nil)
		c.files = [4]int{-1, -1, -1, -1}
		c.noteTree()
		for range calls {
			user, group := c.pick(c.ids...), c.pick(c.ids...)
			become(user, group)
			note, err := c.call()
			note = fmt.Sprintf("as %d:%d %s: %v", user, group, note, err)
			for _, file := range c.files {
				if stat := (unix.Stat_t{}); unix.Fstat(file, &stat) == nil {
					note += "; " + describeStat(&stat)
				}
			}
			c.notes = append(c.notes, note)
		}
		become(os.Geteuid(), os.Getegid())
		for _, file := range c.files {
			if err := unix.Close(file); !errors.Is(err, syscall.EBADF) {
				c.notes = append(c.notes, fmt.Sprint("close: ", err))
			}
		}
		c.noteTree()
	}()
	<-done
}

func TestRandomCallsAgreeWithAPlainDirectory(t *testing.T) {
	const mounts, calls = 3, 500
	ids, flags := []int{os.Geteuid()}, []string{"--cache=4MiB"}
	if os.Geteuid() == 0 {
		ids, flags = []int{0, 0, 1001, 1002}, append(flags, "--allow-other")
	}
	m := newMounting(t)
	check(t, os.Chmod(filepath.Dir(m.dir), 0o755))
	rig.Need(t, setXattr(m.dir, "user.a", nil) == nil && setXattr(m.path("key"), aclNames[0], encodeACL(6, 0, 0, 0, 0)) == nil, "extended attributes and ACLs in TMPDIR")
	t.Cleanup(func() { _ = exec.Command("chmod", "-R", "u+rwx", m.path("plain")).Run() }) // so that it can be removed
	m.mount(flags...)
	pairs := make([][2]*caller, rig.Effort(3, 10))
	for seed := range pairs {
		for i, top := range []string{m.path("plain"), m.point} {
			pairs[seed][i] = &caller{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), top: fmt.Sprint(top, "/", seed), ids: ids}
			check(t, errors.Join(os.MkdirAll(pairs[seed][i].top, 0o755), os.Chmod(pairs[seed][i].top, 0o777)))
		}
	}
	for round := range mounts + 1 {
		for seed, pair := range pairs {
			for _, c := range pair {
				c.notes = nil
				c.work(calls * min(mounts-round, 1))
			}
			if plain, mount := append(pair[0].notes, "end"), append(pair[1].notes, "end"); !slices.Equal(plain, mount) {
				i := 0
				for plain[i] == mount[i] {
					i++
				}
				t.Fatalf("seed %d, mount %d, after\n%s\nthe plain directory says\n%s\nand the mount\n%s", seed, round, strings.Join(plain[max(i-12, 0):i], "\n"), plain[i], mount[i])
			}
		}
		if m.unmount(); round < mounts {
			m.mount(flags...)
		}
	}
	m.tfs(0, "check", "STORE")
}
