// Package keyslots wraps a volume's master secret under passphrases. The slots
// lie in the store, so whatever is read here is hostile.
package keyslots

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"runtime/debug"
	"slices"

	"golang.org/x/crypto/argon2"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	magic         = "tfs-keys"
	formatVersion = 1
	maxSlots      = 8
	kindArgon2id  = 1
)

// A Cost is the work of one Argon2id derivation.
type Cost struct {
	Passes    uint32
	Kibibytes uint32
	Lanes     uint8
}

// DefaultCost is the second recommended setting of RFC 9106.
var DefaultCost = Cost{Passes: 3, Kibibytes: 64 << 10, Lanes: 4}

// bearable bounds the work that a forged slot can cause.
func (c Cost) bearable() bool {
	return c.Passes >= 1 && c.Passes <= 8 && c.Kibibytes <= 256<<10 && c.Lanes >= 1 && c.Lanes <= 16
}

type slot struct {
	kind    uint8
	cost    Cost
	salt    [16]byte
	wrapped [len(sealedproto.Secret{}) + 16]byte
}

// Slots is the content of a store's keys file.
type Slots struct {
	Volume sealedproto.VolumeID
	slots  []slot
}

// Wire implements [ipc.Message].
func (s *Slots) Wire(c *ipc.Codec) {
	c.Array(s.Volume[:])
	ipc.List(c, &s.slots, func(s *slot, c *ipc.Codec) {
		ipc.Number(c, &s.kind)
		ipc.Number(c, &s.cost.Passes)
		ipc.Number(c, &s.cost.Kibibytes)
		ipc.Number(c, &s.cost.Lanes)
		c.Array(s.salt[:])
		c.Array(s.wrapped[:])
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // only wrong key sizes fail, and those are constants
	}
	return value
}

// VolumeOf returns the ID of the volume that has this master secret.
func VolumeOf(master sealedproto.Secret) sealedproto.VolumeID {
	return sealedproto.VolumeID(must(hkdf.Expand(sha256.New, master[:], "trustedfs/1 volume\x00", len(sealedproto.VolumeID{}))))
}

// noNonce will do, since each salt, and so each key, wraps one secret once.
var noNonce [12]byte

func (s *slot) cipher(passphrase []byte) cipher.AEAD {
	defer debug.FreeOSMemory() // Argon2's memory is most of what this task ever holds
	key := argon2.IDKey(passphrase, s.salt[:], s.cost.Passes, s.cost.Kibibytes, s.cost.Lanes, 32)
	return must(cipher.NewGCM(must(aes.NewCipher(key))))
}

// New returns one slot that opens master.
func New(master sealedproto.Secret, passphrase []byte, cost Cost) *Slots {
	volume, first := VolumeOf(master), slot{kind: kindArgon2id, cost: cost}
	_, _ = rand.Read(first.salt[:]) // never fails
	first.cipher(passphrase).Seal(first.wrapped[:0], noNonce[:], master[:], volume[:])
	return &Slots{volume, []slot{first}}
}

// Unlock returns the master secret.
func (s *Slots) Unlock(passphrase []byte) (master sealedproto.Secret, err error) {
	for i := range s.slots {
		slot := &s.slots[i]
		_, err := slot.cipher(passphrase).Open(master[:0], noNonce[:], slot.wrapped[:], s.Volume[:])
		if err == nil && VolumeOf(master) == s.Volume {
			return master, nil
		}
	}
	return sealedproto.Secret{}, fmt.Errorf("%w: wrong passphrase", ipc.ErrDenied)
}

// Encode returns the keys file. Its checksum has no key: it only keeps damage
// from being reported as a wrong passphrase.
func (s *Slots) Encode() []byte {
	encoded := append(append([]byte(magic), formatVersion), ipc.Marshal(s)...)
	checksum := sha256.Sum256(encoded)
	return append(encoded, checksum[:]...)
}

var errDamaged = fmt.Errorf("%w: the store's key slots were altered or are missing; the recovery key still opens the volume", ipc.ErrIntegrity)

// Decode reads a keys file.
func Decode(encoded []byte) (*Slots, error) {
	if len(encoded) <= len(magic)+sha256.Size || !bytes.HasPrefix(encoded, []byte(magic)) {
		return nil, errDamaged
	}
	body, checksum := encoded[:len(encoded)-sha256.Size], encoded[len(encoded)-sha256.Size:]
	if sha256.Sum256(body) != [sha256.Size]byte(checksum) {
		return nil, errDamaged
	}
	if version := body[len(magic)]; version != formatVersion {
		return nil, fmt.Errorf("the store's key slots have format %d, and this release reads format %d", version, formatVersion)
	}
	var s Slots
	if ipc.Unmarshal(body[len(magic)+1:], &s) != nil || len(s.slots) == 0 || len(s.slots) > maxSlots ||
		slices.ContainsFunc(s.slots, func(s slot) bool { return s.kind != kindArgon2id || !s.cost.bearable() }) {
		return nil, errDamaged
	}
	return &s, nil
}
