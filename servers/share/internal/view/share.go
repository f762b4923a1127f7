// Package view is a share as one member sees it: the merge of what all its writers have committed, with this member's
// own changes on top.
//
// The owner's policy divides the tree into zones, each with keys and members of its own (zones.go). A writer's head has
// that writer's whole state of each zone. A state shares what is unchanged with the states before it, wherever those
// lie. States are merged into one tree of nodes (merge.go). Operations work on this tree, and a commit stores it as
// this member's next state (commit.go).
//
// One lock covers everything, waits for the storage included.
//
// The member trusts this package with all that they may read or write. It trusts the owner. The storage is hostile, and
// so is each member beyond their rights. Of this module, it may import only ipc and packages under servers.
package view

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"hash/maphash"
	"log"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/content"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Config is what a share is opened with.
type Config struct {
	Storage Storage
	Memory  memory.Memory
	Mode    sealedproto.Mode
	Key     ed25519.PrivateKey
	Owner   shareproto.PublicKey // if not zeros, the only one to accept
	Ignored []shareproto.PublicKey
	Terms   shareproto.Terms // of a new share

	// StorageTimeout is how long the storage may be silent.
	StorageTimeout time.Duration
	// Poll is how often to commit and to look for others' commits. With 0, both happen only on request.
	Poll time.Duration
	// CarriesGrants makes grants follow what the owner renames, and end with what the owner removes.
	CarriesGrants bool
	// ToleratesDamage lets a read-only share open in spite of damaged heads and roots. They are left out, and
	// [Share.Check] names them.
	ToleratesDamage bool
	// UID and GID own every file, since other members' numbers mean nothing here.
	UID, GID uint32
}

// A Share is safe for concurrent use.
type Share struct {
	Config
	stopping chan struct{}
	openedAt fsproto.Time
	monitor  monitor

	mu sync.Mutex
	stored
	packs packs.Store
	trees *content.Trees
	// writing is locked while this process has stored packs that no head refers to, and is otherwise nil.
	writing   *ipc.FD
	slack     int64                      // totalSlack, except in tests of small shares
	tolerated map[shareproto.Damage]bool // the damage that a check has met

	zones     []*zone // that this member can read
	top       *zone   // the top zone, or else a zone with no rights that leads to the readable ones
	zonePaths zonePaths
	opened    map[fsproto.FileNumber]*node
	numbers   fsproto.FileNumber // the last that was given out
	pruned    fsproto.FileNumber // the value of numbers when unused nodes were last dropped
	hashing   maphash.Seed
	moves     moves // of the merge under way

	lastCreated int64 // the newest file's time of creation, in nanoseconds

	written    map[*node]struct{} // the files that have dirty pages
	dirtyPages int
	sparePages []*content.Page

	origin   volume.Origin // of the operation under way
	observer func(volume.Origin, fsproto.Change)

	edited       *records.Policy // the next policy, while the owner makes it
	isRenewalDue bool            // files may have keys from before a revocation
	isCatchingUp bool            // the files to encrypt again are those that a revocation has left over
	isRemembered bool            // this machine's memory has all heads so far
	isInDoubt    bool            // a revocation may have overtaken a commit, and no check has finished since
	unconfirmed  *unconfirmedCommit
	failure      error     // of the last attempt to commit or to merge
	failedAt     time.Time // when such attempts began to fail
	lost         error     // why changes were given up
	broken       error     // why nothing works any more
}

var _ volume.Volume = (*Share)(nil)

// Open opens or creates a share.
func Open(config Config) (*Share, error) {
	s := &Share{
		Config: config, stopping: make(chan struct{}), openedAt: now(), slack: totalSlack,
		opened: map[fsproto.FileNumber]*node{}, numbers: volume.RootDirectory, hashing: maphash.MakeSeed(), written: map[*node]struct{}{},
	}
	// The share makes one call at a time.
	s.Storage.LimitSilence(cmp.Or(s.StorageTimeout, defaultTimeout), func(began bool) { s.monitor.change(func() { s.monitor.isSilent = began }) })
	s.packs.Objects, s.packs.BeforeFlush = s.Storage, s.beginWriting
	s.packs.Area = func(slot cover.Slot) string { return s.policy.Area(slot) }
	s.trees = content.New(&s.packs)
	var err error
	switch s.Mode {
	case sealedproto.ModeCreate:
		err = s.create()
	case sealedproto.ModeAdopt:
		err = s.adopt()
	default:
		err = s.refresh()
	}
	if err != nil {
		s.endWriting()
		return nil, err
	}
	if s.publishHealth(0); s.Poll > 0 {
		go s.poll()
	}
	return s, nil
}

// poll commits and merges at intervals. After a failure it goes on with the last good state, until that state expires.
func (s *Share) poll() {
	ticker, reported := time.NewTicker(s.Poll), ""
	defer ticker.Stop()
	for {
		select {
		case <-s.stopping:
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		err := cmp.Or(s.synchronize(), s.remember())
		s.mu.Unlock()
		if text := fmt.Sprint(err); text != reported {
			if reported = text; err != nil {
				log.Print(text)
			}
		}
	}
}

// view runs an operation that changes nothing.
func (s *Share) view(run func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.origin = 0
	if err := cmp.Or(s.broken, s.checkAge(&s.stored)); err != nil {
		return err
	}
	s.dropUnusedNodes()
	return run()
}

// update runs an operation that makes all its checks before its first change.
func (s *Share) update(place volume.Place, kind changeKind, run func() error) error {
	if !s.Mode.Writes() {
		return syscall.EROFS
	}
	return s.view(func() error {
		if err := s.admit(kind); err != nil {
			return err
		}
		defer s.publishHealth(1)
		s.origin = place.Origin
		return run()
	})
}

// Sync implements [volume.Volume].
func (s *Share) Sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.isInDoubt && !s.isDirty() {
		if err = s.synchronize(); len(s.zones) == 0 { // checkEnded has said whether the commit was in time
			err = nil
		}
	}
	if err == nil && s.isDirty() { // the check may have found that a commit must be made again
		err = s.synchronize()
	}
	return cmp.Or(s.lost, err)
}

// Anchor implements [volume.Volume].
func (s *Share) Anchor() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.remember()
}

// Close commits. No other call may be under way or follow.
func (s *Share) Close() error {
	if s.Poll > 0 {
		s.stopping <- struct{}{}
	}
	defer s.endWriting()
	return cmp.Or(s.Sync(), s.Anchor())
}

// Observe implements [volume.Volume].
func (s *Share) Observe(observer func(volume.Origin, fsproto.Change)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observer = observer
}

// Info implements [volume.Volume].
func (s *Share) Info() (fsproto.VolumeInfo, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fsproto.VolumeInfo{Version: s.owner().Sequence}, nil
}

// Space implements [volume.Volume]. Objects do not tell what room is left, and programs refuse to write where there seems to be none.
func (*Share) Space() (blockproto.Space, error) {
	const unknown = 1 << 38
	return blockproto.Space{Total: unknown, Free: unknown}, nil
}

// ID returns the share's ID, in hex.
func (s *Share) ID() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fmt.Sprintf("%x", s.id[:])
}
