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
package core

import (
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The files that every volume has.
const (
	inodeFile fsproto.FileNumber = iota
	// RootDirectory is the top of the volume.
	RootDirectory
	// orphanage lists the files that are open but have no name, so that they are
	// found and freed after a crash.
	orphanage
)

const (
	// MinCacheSize holds the largest single read or write.
	MinCacheSize = 512 << 10
	// maxTransactions bounds what transactions in progress can hold beyond the cache's size.
	maxTransactions = 16
)

// Config is what a volume is opened with.
type Config struct {
	Store      *store.Store
	Checkpoint []byte // as the store presents it
	Master     sealedproto.Secret
	Mode       sealedproto.Mode
	Anchor     sealedproto.State
	Advance    func(sealedproto.State) error // moves the anchor
	CacheSize  uint64
}

// A Volume is an open file system. It is safe for concurrent use.
type Volume struct {
	store    *store.Store
	keys     *crypt.Keys
	advance  func(sealedproto.State) error
	writable bool
	idleTxs  chan *tx

	// flushing admits one writer to the store, and guards the fields below it.
	flushing    sync.Mutex
	history     history
	generation  crypt.Generation
	sealed      uint64 // blocks, in this generation
	uncommitted uint64 // blocks, since the last checkpoint

	// changes is held for reading by every transaction that writes, so that a
	// checkpoint can wait for a moment with no dirty block.
	changes sync.RWMutex

	mu       sync.Mutex
	cache    cache
	names    *crypt.NameHasher
	opened   map[fsproto.FileNumber]openFile
	unsaved  bool // there are changes that no anchored checkpoint holds
	version  uint64
	anchored uint64

	background
}

// Open opens or creates a volume, and moves the anchor up to it.
func Open(config Config) (*Volume, error) {
	v := &Volume{
		store: config.Store, keys: crypt.NewKeys(config.Master), advance: config.Advance,
		writable: config.Mode.Writes(), idleTxs: make(chan *tx, maxTransactions),
		opened: map[fsproto.FileNumber]openFile{}, anchored: config.Anchor.Sequence,
	}
	v.names = v.keys.NameHasher()
	v.cache.init(max(config.CacheSize, MinCacheSize))
	v.background = newBackground()
	for range maxTransactions {
		v.idleTxs <- newTx(v)
	}
	var err error
	if config.Mode == sealedproto.ModeCreate {
		err = v.update((*tx).format)
	} else {
		err = v.loadCheckpoint(config)
	}
	switch {
	case err != nil:
	case v.writable:
		err = v.beginWriting(config.Anchor)
	case config.Mode != sealedproto.ModeStale:
		err = v.anchor(v.history.latest())
	}
	if err != nil {
		return nil, err
	}
	go v.work()
	return v, nil
}

func (t *tx) format() error {
	table := t.inodeTable()
	t.change(table)
	table.Mode = fsproto.KindRegular
	if err := t.resize(table, inodeSize); err != nil { // its own place in itself stays empty
		return err
	}
	for range []fsproto.FileNumber{RootDirectory, orphanage} {
		directory, err := t.allocate(fsproto.KindDirectory | 0o755)
		if err != nil {
			return err
		}
		directory.Links, directory.parent = 2, RootDirectory
	}
	return nil
}

// reclaimOrphans frees the files that were open and nameless at a crash.
func (v *Volume) reclaimOrphans() error {
	for position := uint64(0); position != fsproto.EndOfDirectory; {
		listing, err := v.ReadDir(Place{Base: orphanage}, position)
		if err != nil {
			return err
		}
		for _, entry := range listing.Entries {
			if err := v.reclaim(entry.File); err != nil {
				return err
			}
		}
		position = listing.Next
	}
	return nil
}

func orphanName(file fsproto.FileNumber) string { return strconv.FormatUint(uint64(file), 16) }

// Info describes the volume, apart from its ID.
func (v *Volume) Info() (info fsproto.VolumeInfo, err error) {
	err = v.view(func(t *tx) error {
		// The orphanage is no file of the user's.
		info = fsproto.VolumeInfo{Version: v.version, Anchored: v.anchored, Files: t.inodeTable().entries - 1}
		return nil
	})
	return info, err
}

// VerifyTables reads the files that no path leads to.
func (v *Volume) VerifyTables() error {
	for _, file := range []fsproto.FileNumber{inodeFile, orphanage} {
		for index, more := uint64(0), true; more; index++ {
			if err := v.view(func(t *tx) error {
				in, err := t.inode(file)
				if more = err == nil && index < blocksIn(in.Size); more {
					_, err = t.leaf(in, index)
				}
				return err
			}); err != nil {
				return fmt.Errorf("the volume's own tables: %w", err)
			}
		}
	}
	return nil
}

// Close makes all changes durable. No other call may be under way or follow.
func (v *Volume) Close() error {
	v.stopWork()
	return v.Sync()
}

func now() fsproto.Time { return fsproto.TimeOf(time.Now()) }
