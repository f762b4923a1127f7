package s3store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"log"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	magic = "tfs-bucket\x00\x01" // ends in the format version

	headName = "head"
	// stagedName is the head of a store that is to replace this one.
	stagedName = "head.restoring"
	// keptFormat names a head that was replaced, by the first epoch after its objects. While it is there, they stay.
	keptFormat = "head.replaced-%08x"
)

// An objectID names a pack or a log. Each writer has an epoch above those of all that have
// committed before it, and a random number, which is that of its session, in case another has drawn the same.
type objectID struct{ epoch, writer, serial uint32 }

func (id *objectID) Wire(c *ipc.Codec) {
	ipc.Number(c, &id.epoch)
	ipc.Number(c, &id.writer)
	ipc.Number(c, &id.serial)
}

func (id objectID) name() string {
	return fmt.Sprintf("data/%08x-%08x-%08x", id.epoch, id.writer, id.serial)
}

// hasWriterOf includes the earlier block servers of one session.
func (id objectID) hasWriterOf(other objectID) bool { return id.writer == other.writer }

func parseName(name string) (id objectID, isOurs bool) {
	_, _ = fmt.Sscanf(name, "data/%08x-%08x-%08x", &id.epoch, &id.writer, &id.serial) // checked by writing it again
	return id, id.name() == name
}

type kind uint8

const (
	kindWrite       kind = iota + 1
	kindProvisional      // a write that counts only if a checkpoint follows before the next session
	kindDiscard
	kindTransaction
	kindCheckpoint
	kindSession
	kindPack // its size, in the run
)

// An entry is one step of a store's history.
type entry struct {
	kind    kind
	run     run
	end     blockproto.Position // of a discard, which begins where its run does
	payload []byte
}

func (e *entry) discarded() blockproto.Extent {
	return blockproto.Extent{Container: e.run.container, Start: blockproto.Position(e.run.start), End: e.end}
}

func (e *entry) Wire(c *ipc.Codec) {
	switch ipc.Number(c, &e.kind); e.kind {
	case kindWrite, kindProvisional:
		ipc.Number(c, &e.run.container)
		ipc.Number(c, &e.run.start)
		ipc.Number(c, &e.run.offset)
		fallthrough
	case kindPack:
		ipc.Number(c, &e.run.blocks)
		e.run.pack.Wire(c)
	case kindDiscard:
		ipc.Number(c, &e.run.container)
		ipc.Number(c, &e.run.start)
		ipc.Number(c, &e.end)
	case kindTransaction, kindCheckpoint:
		c.Bytes(&e.payload)
	case kindSession:
	}
}

type entries []entry

func (l *entries) Wire(c *ipc.Codec) { ipc.List(c, l, (*entry).Wire) }

// weight counts entries, and a record as so many as would take its room.
func (l entries) weight() (weight int) {
	const usualSize = 20
	for i := range l {
		weight += 1 + len(l[i].payload)/usualSize
	}
	return weight
}

// A head is the one object that changes. The history is the entries of its logs, and then its own.
type head struct {
	by       objectID // the writer, and a number that makes each head differ
	replaces objectID // in a staged store: the head that it was begun beside
	keys     blockproto.Record
	logs     []objectID
	tail     entries
}

func (h *head) Wire(c *ipc.Codec) {
	h.by.Wire(c)
	h.replaces.Wire(c)
	h.keys.Wire(c)
	ipc.List(c, &h.logs, (*objectID).Wire)
	h.tail.Wire(c)
}

var errDamaged = fmt.Errorf("%w: the bucket's record of the volume is damaged", syscall.EIO)

// encode ends in a checksum, which is against accidents only.
func encode(m ipc.Message) []byte {
	encoded := ipc.Append([]byte(magic), m)
	return binary.LittleEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

func decode(encoded []byte, m ipc.Message) error {
	end := len(encoded) - crc32.Size
	if end < len(magic) || crc32.ChecksumIEEE(encoded[:end]) != binary.LittleEndian.Uint32(encoded[end:]) {
		return errDamaged
	}
	if !bytes.HasPrefix(encoded, []byte(magic)) {
		err := ipc.NewerFormat("the bucket", encoded[len(magic)-1], magic[len(magic)-1])
		log.Print(err) // the fs server shows none of this task's words
		return err
	}
	if ipc.Unmarshal(encoded[len(magic):end], m) != nil {
		return errDamaged
	}
	return nil
}
