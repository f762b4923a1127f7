package storedir

import (
	"errors"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// FanOutBits is how many of a container's last bits do not choose its directory.
const FanOutBits = 12

// ContainerName returns the file that holds a container's first GiB in a store of format 1.
func ContainerName(container blockproto.Container) string {
	return fmt.Sprintf("%03x/%x", container>>FanOutBits, container)
}

// Filled returns how many bytes of the file that [ContainerName] names are no hole.
func Filled(store string, container blockproto.Container) (bytes int64, err error) {
	fd, err := unix.Open(filepath.Join(store, ContainerName(container)), unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
	}
	for end := int64(0); err == nil; {
		var start int64
		if start, err = unix.Seek(fd, end, unix.SEEK_DATA); err == nil {
			end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
			bytes += end - start
		}
	}
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENXIO) {
		return bytes, nil
	}
	return 0, err
}
