// Package core is the trusted file system, as a library.
//
// All of a volume is one tree of blocks. The checkpoint holds the inode of the
// inode file; the inode file's leaves hold the other inodes, and each inode links
// to the root of its file's tree. A block is read only through its parent's link,
// so whatever is in the cache is authentic and current.
//
// Operations run as transactions on the cache (tx.go), under a lock that is
// never held while a block is sealed, opened, read or written. Locks are taken in
// the order flushing, changes, mu.
//
// A commit stores the dirty leaves of regular files, and the journal's record of
// the operations so far. All other blocks wait for a checkpoint (commit.go).
//
// The build tag "minimal" leaves out repair, scans, the other schemes, versions and the
// support for mounts. parts.go is where those join the rest, and minimal.go stands in for them.
//
// Everybody trusts this package with the whole volume. It trusts its caller and the anchor, and nothing that the store
// returns. Of this module, it may import only ipc and packages under servers.
package core

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The files that every volume has, beside its top directory.
const (
	inodeFile = volume.InodeFile
	// orphanDirectory lists the files that are open but have no name, so that they are found and freed after a crash.
	orphanDirectory = volume.OrphanDirectory
)

const (
	// MinCacheSize holds the largest single read or write.
	MinCacheSize = 512 << 10
	// maxTransactions bounds what transactions in progress can hold beyond the cache's size.
	maxTransactions = 16
)

// Config is what a volume is opened with.
type Config struct {
	Store          *store.Store
	Master         *sealedproto.Secret
	Schemes        crypt.Schemes
	Mode           sealedproto.Mode
	Anchor         sealedproto.State
	Expected       sealedproto.State                 // if not zero, the only state that may be found
	ExpectedReplay string                            // if not empty, the only [Volume.ReplayDigest] that may result
	Advance        func(sealedproto.State) error     // moves the anchor
	Reread         func() (sealedproto.State, error) // returns the anchor, which another reader may have moved
	CacheSize      uint64
	NoJournal      bool // make every commit a checkpoint
}

// A Volume is an open file system. It is safe for concurrent use.
type Volume struct {
	store     *store.Store
	keys      *crypt.Keys
	mode      sealedproto.Mode
	noJournal bool
	idleTxs   ipc.Lanes[*tx]
	replaying bool
	salvaging bool               // the replay has met damage (repair_replay.go)
	recovery  fsproto.VolumeInfo // the fields that describe the replay

	hasReclaimed atomic.Bool

	// flushing admits one writer to the store, and guards the fields below it.
	flushing     sync.Mutex
	history      history
	marks        fsproto.Marks
	checkpoint   checkpointRecord // the last checkpoint that this writer has made
	chain        crypt.Chain
	generation   crypt.Generation
	sealed       uint64 // how many blocks were sealed in this generation
	heldBlocks   uint64 // an upper bound of the blocks written since the last checkpoint
	journalBytes uint64
	committed    uint64 // the value of changed at the last commit; written under mu too, as is savedAt
	savedAt      time.Time
	idleChanges  uint64 // how many of the first changes only force a commit

	// changes is held for reading by every transaction that writes, so that a
	// commit can wait for a moment with no dirty leaf.
	changes sync.RWMutex

	mu       sync.Mutex
	cache    cache
	journal  journal
	lastTime time.Time // of a transaction
	changed  uint64    // counts the transactions that wrote
	names    *crypt.NameHasher
	opened   map[fsproto.FileNumber]openFile

	parts
	background
	anchor anchor
}

func newVolume(blocks *store.Store, keys *crypt.Keys, mode sealedproto.Mode, cacheSize uint64) *Volume {
	v := &Volume{
		store: blocks, keys: keys, mode: mode, names: keys.NameHasher(), opened: map[fsproto.FileNumber]openFile{},
		parts: newParts(), background: newBackground(), savedAt: time.Now(),
	}
	v.cache.init(max(cacheSize, MinCacheSize))
	for range maxTransactions {
		v.idleTxs.Put(newTx(v))
	}
	return v
}

// Open opens, recovers or creates a volume, and moves the anchor up to it.
func Open(config Config) (*Volume, error) {
	v := newVolume(config.Store, crypt.NewKeys(config.Master, config.Schemes), config.Mode, config.CacheSize)
	v.noJournal, v.anchor.advance, v.anchor.reread, v.anchor.anchored = config.NoJournal, config.Advance, config.Reread, config.Anchor
	loaded, err := v.store.Load()
	switch {
	case err != nil:
	case v.mode == sealedproto.ModeCreate:
		err = v.create()
	default:
		err = v.recover(loaded, config)
	}
	if err == nil && (v.mode == sealedproto.ModeRead || v.mode == sealedproto.ModeWrite) {
		v.anchor.follow(v.history.latest())
	}
	if err == nil && v.mode.Writes() {
		err = v.beginWriting(config.Anchor, config.Expected)
	}
	if err == nil {
		err = v.anchor.catchUp()
	}
	if err != nil {
		v.anchor.stop()
		return nil, err
	}
	if v.mode.Salvages() {
		_ = v.admit(ordinary, 0) // so that a check meets no orphans
	}
	go v.work()
	return v, nil
}

// Info describes the volume, apart from its ID.
func (v *Volume) Info() (info fsproto.VolumeInfo, err error) {
	err = v.view(func(t *tx) error {
		info = v.recovery
		info.Files = t.inodeTable().entries - 1 // the orphan directory is no file of the user's
		return nil
	})
	durable, anchored := v.anchor.states()
	info.Version, info.Anchored = max(info.Version, durable.Sequence), anchored.Sequence
	return info, err
}

// Close makes all changes durable and anchors them. No other call may be under way or follow.
func (v *Volume) Close() error {
	v.stopWork()
	defer v.anchor.stop()
	if v.changed == 0 {
		return v.anchor.catchUp()
	}
	err := v.lockAndSave(wantCheckpoint)
	if err == nil && v.rekey() { // only now, so that it takes no room from the user's own changes
		_ = v.lockAndSave(wantCheckpoint)
	}
	return cmp.Or(err, v.anchor.catchUp())
}
