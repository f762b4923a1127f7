package segments

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	slotSize = blockproto.BlockSize
	// sealedSize is what a slot holds beside a nonce and a tag.
	sealedSize = slotSize - 12 - 16
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksumOf(blocks []byte) uint32 { return crc32.Checksum(blocks, castagnoli) }

type keySet struct {
	blocks, machines cipher.Block
	sealer           cipher.AEAD
}

// ciphers holds two key sets. The second is derived from the zero key, for the files of a client that gave no layout key.
type ciphers struct{ keyed, keyless *keySet }

func (c *ciphers) of(writer writerID) *keySet {
	if writer.isKeyless() {
		return c.keyless
	}
	return c.keyed
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // only wrong sizes fail, and those are constants
	}
	return value
}

func newCiphers(key *blockproto.LayoutKey) *ciphers {
	return &ciphers{newKeySet(key), newKeySet(&blockproto.LayoutKey{})}
}

func newKeySet(key *blockproto.LayoutKey) *keySet {
	derive := func(purpose string) cipher.Block {
		return must(aes.NewCipher(must(hkdf.Expand(sha256.New, key[:], "trustedfs/2 "+purpose, 32))))
	}
	return &keySet{derive("mask"), derive("machine"), must(cipher.NewGCMWithRandomNonce(derive("seal")))}
}

// mask masks or unmasks a block that is stored twice. The block is ciphertext already, but two equal copies would be
// recognisable.
func (c *ciphers) mask(out, blocks []byte, file name, slot index.Slot) {
	var counter [aes.BlockSize]byte
	le.PutUint64(counter[:], file.writer.random)
	le.PutUint32(counter[8:], file.serial)
	binary.BigEndian.PutUint32(counter[12:], uint32(slot)*(slotSize/aes.BlockSize))
	cipher.NewCTR(c.of(file.writer).blocks, counter[:]).XORKeyStream(out, blocks)
}

// maskMachine masks or unmasks the machine in a writer's ID.
func (c *ciphers) maskMachine(writer writerID) machineid.ID {
	var block [aes.BlockSize]byte
	le.PutUint64(block[:], writer.random)
	c.of(writer).machines.Encrypt(block[:], block[:])
	return writer.machine ^ machineid.ID(le.Uint32(block[:]))
}

// A slotKind is what a sealed slot holds.
type slotKind byte

const (
	recordSlot slotKind = iota + 1
	pageSlot
)

func associatedData(kind slotKind, file name, slot index.Slot) []byte {
	place := le.AppendUint32(append(make([]byte, 0, 25), byte(kind)), uint32(file.generation))
	place = le.AppendUint32(le.AppendUint64(place, file.writer.random), uint32(file.writer.machine))
	return le.AppendUint32(le.AppendUint32(place, file.serial), uint32(slot))
}

// seal appends one slot to out. The nonce is random, since a slot whose write has failed is used again.
func (c *ciphers) seal(out, text []byte, kind slotKind, file name, slot index.Slot) []byte {
	var padded [sealedSize]byte
	copy(padded[:], text)
	out = slices.Grow(out, slotSize) // otherwise Seal would copy out for each slot
	return c.of(file.writer).sealer.Seal(out, nil, padded[:], associatedData(kind, file, slot))
}

// open returns the text of a slot with its padding, or nil if the slot holds something else.
func (c *ciphers) open(sealed []byte, kind slotKind, file name, slot index.Slot) []byte {
	text, err := c.of(file.writer).sealer.Open(nil, nil, sealed, associatedData(kind, file, slot))
	if err != nil || len(text) != sealedSize {
		return nil
	}
	return text
}
