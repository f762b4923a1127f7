package view

import (
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// Storage is what a share needs of an [objects.Store]. A write that fails may have taken effect.
type Storage interface {
	packs.Objects
	ReadSmall(name string) ([]byte, error)
	List(directory string) ([]objects.Object, error)
	Remove(name string) error
	Moved() uint64
}

// slowRequest is how long one may take before the share shows as waiting, and a mount lets go of programs that are killed.
const slowRequest = 10 * time.Second

var errSilent = fmt.Errorf("%w: the storage has not finished a request for %v", syscall.EIO, slowRequest)

// A watchedStorage tells the monitor of slow requests. The share makes one at a time.
type watchedStorage struct {
	Storage
	monitor *monitor
	slow    time.Duration
}

func (w watchedStorage) watch() (end func()) {
	noted := make(chan struct{})
	timer := time.AfterFunc(w.slow, func() {
		w.monitor.change(func() { w.monitor.isSilent = true })
		close(noted)
	})
	return func() {
		if !timer.Stop() {
			<-noted
			w.monitor.change(func() { w.monitor.isSilent = false })
		}
	}
}

func (w watchedStorage) ReadSmall(name string) ([]byte, error) {
	defer w.watch()()
	return w.Storage.ReadSmall(name)
}

func (w watchedStorage) ReadAt(name string, out []byte, offset int64) (int, error) {
	defer w.watch()()
	return w.Storage.ReadAt(name, out, offset)
}

func (w watchedStorage) Write(name string, content []byte) error {
	defer w.watch()()
	return w.Storage.Write(name, content)
}

// checkStorage tells a storage that is away from one that has lost or spoilt an object.
func (s *Share) checkStorage() error {
	_, err := s.Storage.ReadSmall(headName(s.policy.Area(records.OwnerSlot)))
	return err
}
