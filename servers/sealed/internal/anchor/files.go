package anchor

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

const maxFileSize = 1 << 10

func (d Directory) open(name string, flags int) (int, error) {
	fd, err := unix.Openat(int(d.FD), name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return -1, fmt.Errorf("%s in the state directory: %w", name, err)
	}
	return fd, nil
}

func (d Directory) readFile(name string) (string, error) {
	fd, err := d.open(name, unix.O_RDONLY)
	if err != nil {
		return "", err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize))
	return string(text), err
}

// replaceFile leaves the old or the new content after a crash.
func (d Directory) replaceFile(name, text string) error {
	temporary := name + "." + rand.Text()[:8] // readers of one volume may get here together
	fd, err := d.open(temporary, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), temporary)
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = unix.Renameat(int(d.FD), temporary, int(d.FD), name)
	}
	if err != nil {
		_ = unix.Unlinkat(int(d.FD), temporary, 0)
		return err
	}
	return unix.Fsync(int(d.FD))
}
