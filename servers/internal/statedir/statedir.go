// Package statedir keeps small files in the state directory of the trusted machine, durably.
//
// Sealed memory and the share server trust it with the records that prove freshness. It trusts the directory to keep
// what was synced. Of this module, it may import only ipc.
package statedir

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	maxFileSize   = 4 << 20
	formatVersion = 1 // ends the first line of each file
)

// A Directory is a state directory that the task was given.
type Directory struct{ FD ipc.FD }

// Lock creates a file if need be, and locks it until the result is closed. It fails with EWOULDBLOCK after the timeout.
func (d Directory) Lock(name string, exclusive bool, timeout time.Duration) (ipc.FD, error) {
	lock, err := d.open(name, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return -1, err
	}
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	for deadline := time.Now().Add(timeout); ; time.Sleep(10 * time.Millisecond) {
		if err = unix.Flock(lock, how|unix.LOCK_NB); err == nil {
			return ipc.FD(lock), nil
		}
		if !errors.Is(err, unix.EWOULDBLOCK) || time.Now().After(deadline) {
			ipc.FD(lock).Close()
			return -1, fmt.Errorf("locking %s in the state directory: %w", name, err)
		}
	}
}

// NameFor returns the name of a file about a store's location.
func NameFor(location string) string {
	return fmt.Sprintf("%.16x.location", sha256.Sum256([]byte(location)))
}

func (d Directory) open(name string, flags int) (int, error) {
	fd, err := unix.Openat(int(d.FD), name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return -1, fmt.Errorf("%s in the state directory: %w", name, err)
	}
	return fd, nil
}

// ReadFile returns what [Directory.ReplaceFile] has written.
func (d Directory) ReadFile(name string) (string, error) {
	fd, err := d.open(name, unix.O_RDONLY)
	if err != nil {
		return "", err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize))
	first, _, _ := strings.Cut(string(text), "\n")
	if version, _ := strconv.ParseUint(first[strings.LastIndexByte(first, ' ')+1:], 10, 8); version > formatVersion && strings.HasPrefix(first, "trustedfs ") {
		return "", ipc.NewerFormat(name+" in the state directory", uint8(version), formatVersion)
	}
	return string(text), err
}

// ReplaceFile replaces a file atomically and durably. A crash leaves the old or the new content.
func (d Directory) ReplaceFile(name, text string) error {
	temporary := name + "." + rand.Text()[:8] // readers of one volume may get here together
	fd, err := d.open(temporary, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), temporary)
	_, err = file.WriteString(text)
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = unix.Renameat(int(d.FD), temporary, int(d.FD), name)
	}
	if err != nil {
		_ = unix.Unlinkat(int(d.FD), temporary, 0)
		return fmt.Errorf("%s in the state directory: %w", name, err)
	}
	return d.Sync()
}

// RemoveFile removes a file durably, if it is there.
func (d Directory) RemoveFile(name string) error {
	if err := unix.Unlinkat(int(d.FD), name, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("%s in the state directory: %w", name, err)
	}
	return d.Sync()
}

// Sync makes the directory's entries durable, including those that a killed or failed command has left.
func (d Directory) Sync() error { return unix.Fsync(int(d.FD)) }
