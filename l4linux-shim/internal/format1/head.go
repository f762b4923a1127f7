package format1

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// objectMagic is followed by the format's version.
	objectMagic = "tfs-bucket\x00"
	headName    = "head"
	dataPrefix  = "data/"
	dataPattern = dataPrefix + "%08x-%08x-%08x"
)

// An objectID names a pack or a log.
type objectID struct{ epoch, writer, serial uint32 }

func (id *objectID) Wire(c *ipc.Codec) {
	ipc.Number(c, &id.epoch)
	ipc.Number(c, &id.writer)
	ipc.Number(c, &id.serial)
}

func (id objectID) name() string { return fmt.Sprintf(dataPattern, id.epoch, id.writer, id.serial) }

func parseObjectID(name string) (id objectID, isOurs bool) {
	_, _ = fmt.Sscanf(name, dataPattern, &id.epoch, &id.writer, &id.serial) // the comparison below checks the result
	return id, id.name() == name
}

type entryKind uint8

const (
	writeEntry       entryKind = iota + 1
	provisionalEntry           // a write that counts only if a checkpoint follows before the next session
	discardEntry
	transactionEntry
	checkpointEntry
	sessionEntry
	packEntry // the run holds the pack's size
)

// An entry is one step of a bucket's history.
type entry struct {
	kind    entryKind
	run     run
	end     blockproto.Position // of a discard, which begins where its run does
	payload []byte
}

func (e *entry) Wire(c *ipc.Codec) {
	switch ipc.Number(c, &e.kind); e.kind {
	case writeEntry, provisionalEntry:
		ipc.Number(c, &e.run.container)
		ipc.Number(c, &e.run.start)
		ipc.Number(c, &e.run.offset)
		fallthrough
	case packEntry:
		ipc.Number(c, &e.run.blocks)
		e.run.pack.Wire(c)
	case discardEntry:
		ipc.Number(c, &e.run.container)
		ipc.Number(c, &e.run.start)
		ipc.Number(c, &e.end)
	case transactionEntry, checkpointEntry:
		c.Bytes(&e.payload)
	case sessionEntry:
	}
}

type entries []entry

func (l *entries) Wire(c *ipc.Codec) { ipc.List(c, l, (*entry).Wire) }

// A head leads to the history, which is the entries of its logs and then its own entries. A marked head has no keys.
type head struct {
	by, replaces objectID
	keys         blockproto.Record
	logs         []objectID
	tail         entries
}

func (h *head) Wire(c *ipc.Codec) {
	h.by.Wire(c)
	h.replaces.Wire(c)
	h.keys.Wire(c)
	ipc.List(c, &h.logs, (*objectID).Wire)
	h.tail.Wire(c)
}

// marked encodes h as the mark.
func (h head) marked() []byte {
	h.keys = nil
	encoded := ipc.Append(append([]byte(objectMagic), markedVersion), &h)
	return le.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

var errDamaged = errors.New("the bucket's record of the volume is damaged")

func decodeObject(encoded []byte, m ipc.Message) (isMarked bool, err error) {
	end := len(encoded) - crc32.Size
	if end <= len(objectMagic) || crc32.ChecksumIEEE(encoded[:end]) != le.Uint32(encoded[end:]) || !bytes.HasPrefix(encoded, []byte(objectMagic)) {
		return false, errDamaged
	}
	version := encoded[len(objectMagic)]
	if version > markedVersion {
		return false, refuseNewer("the bucket", version)
	}
	if ipc.Unmarshal(encoded[len(objectMagic)+1:end], m) != nil {
		return false, errDamaged
	}
	return version == markedVersion, nil
}
