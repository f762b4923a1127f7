package keyslots

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/hex"
	"runtime"
	"runtime/debug"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A Cost is the work of one Argon2id derivation. It is zero for a slot without a passphrase.
type Cost struct {
	Passes    uint32
	Kibibytes uint32
	Lanes     uint8
}

// isWithinLimits bounds the work that a forged slot can cause.
func (c Cost) isWithinLimits() bool {
	return c.Passes >= 1 && c.Passes <= 8 && c.Kibibytes <= 256<<10 && c.Lanes >= 1 && c.Lanes <= 16
}

const wrappedSize = len(sealedproto.Secret{}) + 16

type slot struct {
	cost Cost
	salt [16]byte
	// escrow is the stretched passphrase under the master secret, so that a slot can be sealed anew without its passphrase.
	escrow  [wrappedSize]byte
	wrapped []byte   // without policies: the master secret under the stretched passphrase
	objects []object // with policies: the wrapped master secret, sealed under each policy
}

// A stretched passphrase gives the key that wraps the master secret, and the TPM's authorisation.
type stretched = sealedproto.Secret

func (s *slot) id() string { return hex.EncodeToString(s.salt[:4]) }

func (s *slot) isUnattended() bool { return s.cost == Cost{} }

func (s *slot) fits(policies int) bool {
	if policies == 0 {
		return s.cost.isWithinLimits() && len(s.wrapped) == wrappedSize && len(s.objects) == 0
	}
	return (s.cost.isWithinLimits() || s.isUnattended()) && len(s.wrapped) == 0 && len(s.objects) == policies
}

func (s *slot) stretch(passphrase []byte) *stretched {
	if s.isUnattended() {
		var public stretched
		copy(public[:], s.salt[:])
		return &public
	}
	defer debug.FreeOSMemory() // Argon2's memory is most of what this task ever holds
	preallocateHugePages(int(s.cost.Kibibytes) << 10)
	return (*stretched)(argon2.IDKey(passphrase, s.salt[:], s.cost.Passes, s.cost.Kibibytes, s.cost.Lanes, uint32(len(stretched{}))))
}

// preallocateHugePages leaves the heap a free range that Linux backs with huge pages. Page faults otherwise take as
// long as Argon2 itself.
func preallocateHugePages(bytes int) {
	_ = unix.Madvise(make([]byte, bytes+4<<20), unix.MADV_HUGEPAGE) // without them it is only slower
	runtime.GC()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // only wrong key sizes fail, and those are constants
	}
	return value
}

// noNonce is a zero nonce. It is safe, since each salt, and so each key, only ever wraps one secret.
var noNonce [12]byte

func unwrap(into *sealedproto.Secret, key, wrapped []byte, volume sealedproto.VolumeID) bool {
	if len(wrapped) != wrappedSize {
		return false
	}
	_, err := must(cipher.NewGCM(must(aes.NewCipher(key)))).Open(into[:0], noNonce[:], wrapped, volume[:])
	return err == nil
}
