package cli

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/ipc"
)

// pathLockTimeout is as long as commands wait for a volume's lock.
const pathLockTimeout = 3 * time.Second

// A pathLock is a lock on one byte of a file in the state directory. A hash of the path chooses the byte. The lock ends
// with the process.
type pathLock struct {
	file   ipc.FD
	offset int64
	what   string
}

// lockStore keeps other commands out of a store while one command puts another volume or state there. The volume's own
// lock cannot do this, because a command finds that lock through the store's content.
func lockStore(state, resolved string, exclusive bool) (pathLock, error) {
	return lockPath(state, "the store", resolved, exclusive)
}

// lockMountPoint keeps two commands from both finding a mount point free.
func lockMountPoint(state string, point mount.Point) (release func(), err error) {
	lock, err := lockPath(state, "the mount point", string(point), true)
	if err != nil {
		return nil, err
	}
	if point.IsMounted() {
		lock.file.Close()
		return nil, fmt.Errorf("another command has just mounted a volume at %s", point)
	}
	return sync.OnceFunc(lock.file.Close), nil
}

func lockPath(state, what, resolved string, exclusive bool) (pathLock, error) {
	file, err := unix.Open(filepath.Join(state, "paths.lock"), unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return pathLock{}, fmt.Errorf("paths.lock in the state directory: %w", err)
	}
	digest := sha256.Sum256([]byte(what + resolved))
	lock := pathLock{ipc.FD(file), int64(binary.BigEndian.Uint64(digest[:]) >> 2), what}
	if err := lock.take(exclusive); err != nil {
		lock.file.Close()
		return pathLock{}, err
	}
	return lock, nil
}

// take also turns a shared lock into an exclusive one.
func (l pathLock) take(exclusive bool) error {
	wanted := unix.Flock_t{Type: unix.F_RDLCK, Start: l.offset, Len: 1}
	if exclusive {
		wanted.Type = unix.F_WRLCK
	}
	for deadline := time.Now().Add(pathLockTimeout); ; time.Sleep(10 * time.Millisecond) {
		switch err := unix.FcntlFlock(uintptr(l.file), unix.F_OFD_SETLK, &wanted); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES):
			return fmt.Errorf("locking paths.lock in the state directory: %w", err)
		case time.Now().After(deadline):
			return ipc.Explain(unix.EBUSY, l.what+" is in use by another command")
		}
	}
}
