package segments

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
)

// A generation counts the checkpoints that a line has had.
type generation uint32

// A writerID is chosen at random for each opening of a store.
type writerID struct {
	random  uint64       // its low half is the same for all block servers of a session
	machine machineid.ID // masked; see [ciphers.maskMachine]
}

// keylessBit is set in the random part of a writer that has no layout key.
const keylessBit = 1 << 63

func (w writerID) isKeyless() bool { return w.random&keylessBit != 0 }

// A fileGroup is what one writer has made between two checkpoints.
type fileGroup struct {
	generation generation
	writer     writerID
}

// A name is the file name of a segment. The zero value names none.
type name struct {
	fileGroup
	serial uint32 // of the writer, from 1
}

// String formats %08x-%016x-%08x-%x.seg without package fmt, since it runs for each read and each name of a listing.
func (n name) String() string {
	var fixed [16]byte
	binary.BigEndian.PutUint32(fixed[0:], uint32(n.generation))
	binary.BigEndian.PutUint64(fixed[4:], n.writer.random)
	binary.BigEndian.PutUint32(fixed[12:], uint32(n.writer.machine))
	text := make([]byte, 0, 48)
	for _, field := range [][]byte{fixed[:4], fixed[4:12], fixed[12:]} {
		text = append(hex.AppendEncode(text, field), '-')
	}
	return string(append(strconv.AppendUint(text, uint64(n.serial), 16), ".seg"...))
}

// parseName accepts only the canonical spelling, and so refuses a sync client's conflict copies.
func parseName(text string) (n name, isSegment bool) {
	fields := strings.Split(strings.TrimSuffix(text, ".seg"), "-")
	if len(fields) != 4 {
		return n, false
	}
	number := func(i int) uint64 {
		value, _ := strconv.ParseUint(fields[i], 16, 64) // the comparison below checks the result
		return value
	}
	n = name{fileGroup{generation(number(0)), writerID{number(1), machineid.ID(number(2))}}, uint32(number(3))}
	return n, n.serial > 0 && n.String() == text
}

func isSegmentName(text string) bool {
	_, is := parseName(text)
	return is
}

func (n name) compare(other name) int {
	return cmp.Or(cmp.Compare(n.generation, other.generation), cmp.Compare(n.writer.random, other.writer.random),
		cmp.Compare(n.writer.machine, other.writer.machine), cmp.Compare(n.serial, other.serial))
}

// wireAfter leaves out the writer if it is the same as that of the previous name.
func (n *name) wireAfter(c *ipc.Codec, before writerID) {
	isSame := n.writer == before
	ipc.Number(c, &n.generation)
	ipc.Number(c, &n.serial)
	if c.Bool(&isSame); isSame {
		n.writer = before
		return
	}
	ipc.Number(c, &n.writer.random)
	ipc.Number(c, &n.writer.machine)
}

// homes are the files that hold a commit: one for a transaction, and two for a checkpoint.
type homes [2]name

func (h *homes) wire(c *ipc.Codec) {
	h[0].wireAfter(c, writerID{})
	h[1].wireAfter(c, h[0].writer)
}

func (h homes) all() []name {
	if h[1] == (name{}) {
		return h[:1]
	}
	return h[:]
}
