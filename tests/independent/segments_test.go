package independent

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"
)

func crc32c(data []byte) uint32 { return crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)) }

// A writer is one run of a block server.
type writer struct{ random, machine uint64 }

type segmentName struct {
	generation uint64
	writer
	serial uint64
}

const segmentPattern = "%08x-%016x-%08x-%x.seg"

func (n segmentName) String() string {
	return fmt.Sprintf(segmentPattern, n.generation, n.random, n.machine, n.serial)
}

// segmentName reads the name that follows another in a sequence.
func (d *decoder) segmentName(before segmentName) segmentName {
	name := segmentName{generation: d.varint(), serial: d.varint(), writer: before.writer}
	if isSameWriter := d.flag(); !isSameWriter {
		name.writer = writer{d.varint(), d.varint()}
	}
	return name
}

type segment struct {
	name       segmentName
	data       []byte
	mask, seal cipher.Block
	records    []record
}

func openSegments(master secret, folder fs.FS) map[segmentName]*segment {
	segments := map[segmentName]*segment{}
	for _, file := range must(fs.Glob(folder, "*.seg")) {
		var name segmentName
		must(fmt.Sscanf(file, segmentPattern, &name.generation, &name.random, &name.machine, &name.serial))
		layoutKey := master.derive("layout")
		if name.random>>63 == 1 {
			clear(layoutKey)
		}
		key := func(purpose string) cipher.Block {
			return must(aes.NewCipher(must(hkdf.Expand(sha256.New, layoutKey, "trustedfs/2 "+purpose, 32))))
		}
		s := &segment{name: name, data: read(folder, file), mask: key("mask"), seal: key("seal")}
		s.records = s.findRecords()
		segments[name] = s
	}
	return segments
}

// slots is 0 for a segment that is missing.
func (s *segment) slots() uint64 {
	if s == nil {
		return 0
	}
	return uint64(len(s.data) / blockSize)
}

// blocks gives zeros for the slots that are missing.
func (s *segment) blocks(first, count uint64, isMasked bool) []byte {
	data := make([]byte, count*blockSize)
	if first < s.slots() {
		stored := s.data[first*blockSize : min(first+count, s.slots())*blockSize]
		counter := binary.BigEndian.AppendUint32(slices.Concat(fixed64(s.name.random), fixed32(s.name.serial)), uint32(256*first))
		if copy(data, stored); isMasked {
			cipher.NewCTR(s.mask, counter).XORKeyStream(data, stored)
		}
	}
	return data
}

type slotKind byte

const (
	recordSlot slotKind = iota + 1
	pageSlot
)

func (s *segment) unseal(kind slotKind, slot uint64) (text decoder, isAuthentic bool) {
	if slot >= s.slots() {
		return nil, false
	}
	n, stored := s.name, s.data[slot*blockSize:][:blockSize]
	associated := slices.Concat([]byte{byte(kind)}, fixed32(n.generation), fixed64(n.random), fixed32(n.machine), fixed32(n.serial), fixed32(slot))
	text, err := must(cipher.NewGCM(s.seal)).Open(nil, stored[:12], stored[12:], associated)
	return text, err == nil
}
