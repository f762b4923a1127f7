// Package crypt derives a volume's keys, and seals and opens what is stored. docs/format.md specifies the result.
//
// The secrecy and the integrity of the whole volume rest on it. All that it opens is hostile. Of this module, it may
// import only the protocols blockproto, fsproto and sealedproto.
package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	nonceSize = 12
	tagSize   = 16
)

// A Generation selects a set of file keys. The first is 1.
type Generation uint32

// Keys holds a volume's keys. It is safe for concurrent use.
type Keys struct {
	master      *sealedproto.Secret
	chain       []byte
	recentFiles recent[fileKey, cipher.AEAD]
	schemeKeys
}

type fileKey struct {
	file       fsproto.FileNumber
	generation Generation
}

// recent keeps ciphers, since deriving one costs more than using it once.
type recent[Name comparable, Cipher any] [256]atomic.Pointer[named[Name, Cipher]]

type named[Name comparable, Cipher any] struct {
	name   Name
	cipher Cipher
}

func (r *recent[Name, Cipher]) get(hash uint64, name Name, derive func() Cipher) Cipher {
	slot := &r[hash%uint64(len(r))]
	kept := slot.Load()
	if kept == nil || kept.name != name {
		kept = &named[Name, Cipher]{name, derive()}
		slot.Store(kept)
	}
	return kept.cipher
}

// NewKeys returns the keys that derive from master, which must outlive them.
func NewKeys(master *sealedproto.Secret, schemes Schemes) *Keys {
	k := &Keys{master: master, schemeKeys: schemeKeys{schemes: schemes}}
	k.chain = k.master.Derive("chain", nil)
	return k
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // only wrong key sizes fail, and those are constants
	}
	return value
}

func (k *Keys) aead(purpose string, context []byte) cipher.AEAD {
	return must(cipher.NewGCM(must(aes.NewCipher(k.master.Derive(purpose, context)))))
}

func fileContext(file fsproto.FileNumber, generation Generation) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(nil, uint64(file)), uint32(generation))
}

func (k *Keys) forFile(file fsproto.FileNumber, generation Generation) cipher.AEAD {
	return k.recentFiles.get(uint64(file)*31+uint64(generation), fileKey{file, generation}, func() cipher.AEAD {
		return k.aead("file", fileContext(file, generation))
	})
}

// A NameHasher places names in directories. It has a key so that nobody can
// choose names that collide. It is not safe for concurrent use.
type NameHasher struct {
	mac     hash.Hash
	scratch []byte
}

// NameHashBits is the length of a name's hash.
const NameHashBits = 63

// NameHasher returns a hasher for the volume.
func (k *Keys) NameHasher() *NameHasher {
	return &NameHasher{mac: hmac.New(sha256.New, k.master.Derive("names", nil))}
}

// Hash returns the hash of name in a directory.
func (h *NameHasher) Hash(directory fsproto.FileNumber, name string) uint64 {
	h.scratch = append(binary.LittleEndian.AppendUint64(h.scratch[:0], uint64(directory)), name...)
	h.mac.Reset()
	h.mac.Write(h.scratch)
	h.scratch = h.mac.Sum(h.scratch[:0])
	return binary.LittleEndian.Uint64(h.scratch) >> (64 - NameHashBits)
}

// Require fails if this server was built without scheme.
func (k *Keys) Require(scheme fsproto.Scheme) error {
	if scheme > fsproto.Merkle && k.schemes[scheme] == nil {
		return fmt.Errorf("%w: this fs server lacks the integrity scheme %v", syscall.EOPNOTSUPP, scheme)
	}
	return nil
}
