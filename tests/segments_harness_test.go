package tests

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base32"
	byteorder "encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// These helpers find blocks and key slots in a store as docs/format.md describes it, so that tests can damage them.

var le = byteorder.LittleEndian

func (f *fixture) master() *sealedproto.Secret {
	letters := strings.ReplaceAll(strings.TrimSpace(string(must(os.ReadFile(f.path("key")))))[len("TFS1"):], "-", "")
	return (*sealedproto.Secret)(must(base32.StdEncoding.DecodeString(letters)))
}

// A placedExtent is some version of some blocks.
type placedExtent struct {
	blockproto.Extent
	segment string
	slot    int64
}

// extentsIn reads the records of a segment that may still be growing.
func extentsIn(name string, sealer cipher.AEAD) (found []placedExtent) {
	const recordSlot, discarded, headerSize = 1, 3, 12
	content, _ := os.ReadFile(name) // it may just have been removed
	var generation, machine, serial uint32
	var random uint64
	must(fmt.Sscanf(filepath.Base(name), "%08x-%016x-%08x-%x.seg", &generation, &random, &machine, &serial))
	place := le.AppendUint32(le.AppendUint32(le.AppendUint64(le.AppendUint32([]byte{recordSlot}, generation), random), machine), serial)
	var record []byte
	for slot := range len(content) / blockSize {
		part, err := sealer.Open(nil, nil, content[slot*blockSize:][:blockSize], le.AppendUint32(slices.Clip(place), uint32(slot)))
		if err != nil {
			continue
		}
		if record = append(record, part[headerSize:]...); len(record) < int(le.Uint32(part)) {
			continue
		}
		fields := bytes.NewReader(record[1:])
		next := func() uint64 { return must(byteorder.ReadUvarint(fields)) }
		for range next() {
			kind, extent, _ := next(), blockproto.Extent{Container: blockproto.Container(next()), Start: blockproto.Position(next()), End: blockproto.Position(next())}, next()
			if kind != discarded {
				found = append(found, placedExtent{extent, name, int64(next())})
				_, _ = next(), next()
			}
		}
		record = nil
	}
	return found
}

// A container is the blocks of one file of a fixture's volume.
type container struct {
	f      *fixture
	number blockproto.Container
}

func (f *fixture) container(root *client.Dir, name string) container {
	return container{f, blockproto.Container(client.AttrOf(must(root.Lstat(name))).File)}
}

func (f *fixture) inodeFile() container { return container{f, 0} }

// extents returns every version and copy that a record describes.
func (c container) extents() (found []placedExtent) {
	key := must(hkdf.Expand(sha256.New, c.f.master().Derive("layout", nil), "trustedfs/2 seal", 32))
	sealer := must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key))))
	for _, name := range segmentsOf(c.f.Store) {
		found = append(found, slices.DeleteFunc(extentsIn(name, sealer), func(e placedExtent) bool { return e.Container != c.number || e.Start == e.End })...)
	}
	return found
}

func segmentsOf(store string) []string { return must(filepath.Glob(filepath.Join(store, "*.seg"))) }

// flip changes a byte in all copies of its block. Doing so again undoes that.
func (c container) flip(offset int64) {
	c.f.t.Helper()
	at, copies := blockproto.Position(offset/blockSize), 0
	for _, e := range c.extents() {
		if e.Start <= at && at < e.End {
			flipByte(c.f.t, e.segment, (e.slot+int64(at-e.Start))*blockSize+offset%blockSize)
			copies++
		}
	}
	if copies == 0 {
		c.f.t.Errorf("container %d has no block %d", c.number, at)
	}
}

// flipAll is flip for every block.
func (c container) flipAll() {
	for _, e := range c.extents() {
		for block := range int64(e.End - e.Start) {
			flipByte(c.f.t, e.segment, (e.slot+block)*blockSize)
		}
	}
}

// positions returns those that were ever stored, in order.
func (c container) positions() (all []int64) {
	for _, e := range c.extents() {
		for at := e.Start; at < e.End; at++ {
			all = append(all, int64(at))
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// storedBytes adds up the files at the top of a store, which may come and go.
func storedBytes(store string) (total int64) {
	for _, entry := range must(os.ReadDir(store)) {
		if info, err := entry.Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

const keysHeader = "tfs-store\x00\x02\xfd"

func holdsKeySlots(name string) bool { return strings.HasSuffix(name, ".keys") }

// keySlots returns the newest.
func (s snapshot) keySlots() []byte {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(name string) bool { return !holdsKeySlots(name) })
	content := s[names[len(names)-1]]
	const editionSize = 12
	return content[len(keysHeader)+1+editionSize*int(content[len(keysHeader)]) : len(content)-crc32.Size]
}

// setKeySlots replaces all of a store's, or with nil removes them.
func (f *fixture) setKeySlots(slots []byte) {
	for _, name := range must(filepath.Glob(filepath.Join(f.Store, "*.keys"))) {
		check(f.t, os.Remove(name))
	}
	if content := append([]byte(keysHeader+"\x00"), slots...); slots != nil {
		content = le.AppendUint32(content, crc32.Checksum(content, crc32.MakeTable(crc32.Castagnoli)))
		check(f.t, os.WriteFile(filepath.Join(f.Store, "00000000-0000000000000000-0.keys"), content, 0o600))
	}
}

func (f *fixture) keySlots() []byte { return takeSnapshot(f.Store).keySlots() }

func isReserve(name string) bool { return filepath.Base(name) == ".reserve" }
