package view

import (
	"time"

	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// Storage is what a share needs of an objects.Store. A write that fails may have taken effect.
type Storage interface {
	packs.Objects
	ReadSmall(name string) ([]byte, error)
	Remove(name string) error
	Moved() uint64
	LimitSilence(timeout time.Duration, onStall func(began bool))
}

// checkStorage tells a storage that is unavailable from one that has lost or damaged an object.
func (s *Share) checkStorage() error {
	_, err := s.Storage.ReadSmall(headName(s.policy.Area(records.OwnerSlot)))
	return err
}
