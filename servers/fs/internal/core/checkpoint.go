package core

import (
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// formatVersion is the version of transactions, and of an earlier release's checkpoints.
const formatVersion, extendedVersion = 1, 2

// A checkpointRecord authenticates one state of the whole volume.
type checkpointRecord struct {
	generation crypt.Generation
	inodeTable [inodeSize]byte
	history    history
	marks      fsproto.Marks

	version      uint8
	ownFiles     [2 * inodeSize]byte // the inodes of the catalog and the archive
	lastSnapshot blockproto.Snapshot
	purpose      purpose
}

func (r *checkpointRecord) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.version)
	ipc.Number(c, &r.generation)
	c.Array(r.inodeTable[:])
	ipc.List(c, &r.history, func(w *fsproto.Writer, c *ipc.Codec) {
		if r.version == extendedVersion {
			w.Wire(c)
		} else {
			w.Last.Wire(c)
		}
	})
	if r.marks.Wire(c); r.version == extendedVersion {
		c.Array(r.ownFiles[:])
		r.lastSnapshot.Wire(c)
		ipc.Number(c, &r.purpose)
	}
}

func (v *Volume) loadCheckpoint(sealed []byte) error {
	plain, chain, authentic := v.keys.OpenRecord(crypt.Chain{}, sealed)
	if !authentic || len(plain) == 0 {
		return fmt.Errorf("%w: the store's checkpoint was altered or is missing", ipc.ErrIntegrity)
	}
	if plain[0] != formatVersion && plain[0] != extendedVersion {
		return ipc.NewerFormat("the volume", plain[0], extendedVersion)
	}
	var record checkpointRecord
	if err := ipc.Unmarshal(plain, &record); err != nil || len(record.history) == 0 {
		return fmt.Errorf("%w: the store's checkpoint is malformed", ipc.ErrIntegrity)
	}
	for i := 0; i < len(record.history) && record.version == formatVersion; i++ {
		record.history[i].ChangedAt, record.history[i].Parent = record.history[i].Last.Sequence, record.history[max(i-1, 0)].Last
	}
	v.checkpoint.version, v.checkpoint.purpose = record.version, record.purpose
	v.chain, v.generation, v.history, v.marks, v.catalog.last = chain, record.generation, record.history, record.marks, record.lastSnapshot
	copy(v.cache.top.data[copy(v.cache.top.data[:], record.inodeTable[:]):], record.ownFiles[:])
	return nil
}

// record describes the present state, all of which must be flushed.
func (v *Volume) record(version uint8) *checkpointRecord {
	v.mu.Lock()
	defer v.mu.Unlock()
	top := v.cache.top.data
	return &checkpointRecord{v.generation, [inodeSize]byte(top[:]), v.history, v.marks, version, [2 * inodeSize]byte(top[inodeSize:]), v.catalog.last, v.purpose()}
}

func (v *Volume) flushEverything() error {
	for f := v.prepareBatch(flushAll); !f.empty() || f.folded; f = v.prepareBatch(flushAll) {
		if err := v.send(f); err != nil {
			return err
		}
	}
	return nil
}

// commitCheckpoint flushes every block, and starts a new journal. It keeps writers out until it is known to which
// journal their changes belong. The caller must hold the flushing lock.
func (v *Volume) commitCheckpoint() error {
	if err := v.store.Unavailable(); err != nil {
		return err
	}
	v.changes.Lock()
	defer v.changes.Unlock()
	if err := v.writeArchive(); err != nil {
		return err
	}
	if err := v.flushEverything(); err != nil {
		return err
	}
	kept, err := v.writeCatalog()
	if err != nil {
		return err
	}
	state := v.history.advance(kept != nil || v.testCache(func(*cache) bool { return v.changed > max(v.committed, v.idleChanges) }))
	record := v.record(map[bool]uint8{false: formatVersion, true: extendedVersion}[v.isExtended()])
	var table inode
	if table.decode(record.inodeTable[:]); table.parent == 0 { // no replay will read the freed files again
		table.parent, table.freed = table.freed, 0
		table.encode(record.inodeTable[:])
	}

	sealed, chain := v.keys.SealRecord(crypt.Chain{}, ipc.Marshal(record))
	if err := v.store.Checkpoint(state, sealed, kept, v.merge); err != nil {
		return err
	}
	v.checkpoint, v.catalog.isChanged = *record, false
	v.anchor.follow(v.history.latest())
	v.mu.Lock()
	defer v.mu.Unlock()
	copy(v.cache.top.data[:], record.inodeTable[:])
	v.chain, v.journal, v.journalBytes, v.heldBlocks = chain, journal{}, 0, 0
	v.committed, v.savedAt, v.cache.capacity = v.changed, time.Now(), v.cache.configured
	return nil
}
