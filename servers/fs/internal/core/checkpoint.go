package core

import (
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const formatVersion = 1

// A checkpointRecord authenticates one state of the whole volume.
type checkpointRecord struct {
	generation crypt.Generation
	inodeTable [inodeSize]byte
	history    history
	marks      fsproto.Marks

	sealed blockproto.Record // all the above, once it is committed
}

func (r *checkpointRecord) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.generation)
	c.Array(r.inodeTable[:])
	ipc.List(c, &r.history, (*sealedproto.State).Wire)
	r.marks.Wire(c)
}

func (v *Volume) loadCheckpoint(sealed []byte) error {
	plain, chain, authentic := v.keys.OpenRecord(crypt.Chain{}, sealed)
	if !authentic || len(plain) == 0 {
		return fmt.Errorf("%w: the store's checkpoint was altered or is missing", ipc.ErrIntegrity)
	}
	if plain[0] != formatVersion {
		return ipc.NewerFormat("the volume", plain[0], formatVersion)
	}
	var record checkpointRecord
	if err := ipc.Unmarshal(plain[1:], &record); err != nil || len(record.history) == 0 {
		return fmt.Errorf("%w: the store's checkpoint is malformed", ipc.ErrIntegrity)
	}
	v.chain, v.generation, v.history, v.marks = chain, record.generation, record.history, record.marks
	copy(v.cache.top.data[:], record.inodeTable[:])
	return nil
}

// commitCheckpoint flushes every block, and starts a new journal. It needs the
// flushing lock, and keeps writers out until it is known which journal theirs is.
func (v *Volume) commitCheckpoint() error {
	if err := v.store.Unavailable(); err != nil {
		return err
	}
	v.changes.Lock()
	defer v.changes.Unlock()
	for f := v.takeOff(everything); !f.empty() || f.folded; f = v.takeOff(everything) {
		if err := v.send(f); err != nil {
			return err
		}
	}
	state := v.history.advance()
	v.mu.Lock()
	record := checkpointRecord{generation: v.generation, inodeTable: [inodeSize]byte(v.cache.top.data[:]), history: v.history, marks: v.marks}
	v.mu.Unlock()
	var table inode
	if table.decode(record.inodeTable[:]); table.parent == 0 { // no replay will read the freed files again
		table.parent, table.freed = table.freed, 0
		table.encode(record.inodeTable[:])
	}

	sealed, chain := v.keys.SealRecord(crypt.Chain{}, append([]byte{formatVersion}, ipc.Marshal(&record)...))
	if err := v.store.Checkpoint(state, sealed); err != nil {
		return err
	}
	v.checkpoint, v.checkpoint.sealed = record, sealed
	v.anchor.follow(v.history.latest())
	v.mu.Lock()
	defer v.mu.Unlock()
	copy(v.cache.top.data[:], record.inodeTable[:])
	v.chain, v.journal, v.journalBytes, v.heldBlocks = chain, journal{}, 0, 0
	v.committed, v.savedAt, v.cache.capacity = v.changed, time.Now(), v.cache.configured
	return nil
}
