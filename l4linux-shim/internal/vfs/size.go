package vfs

import (
	"errors"
	"path"

	"golang.org/x/sys/unix"
)

// Size implements [FS]. A client of a file server may show an old size, or a file that is gone, until the file is opened.
func (d Directory) Size(name string) (size int64, err error) {
	if d.Kind() != Local {
		if file, err := d.Open(name, ReadOnly); err == nil {
			defer file.Close()
			return file.Size()
		} else if !errors.Is(err, unix.EACCES) {
			return 0, err
		}
	}
	var stat unix.Stat_t
	err = retry(func() error { return unix.Fstatat(int(d), path.Base(name), &stat, unix.AT_SYMLINK_NOFOLLOW) })
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = unix.ENOENT
	}
	return stat.Size, err
}
