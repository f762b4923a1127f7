package crypt

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
)

const saltSize = 32

// RecordOverhead is what sealing adds to a record.
const RecordOverhead = saltSize + tagSize

// A Chain is a keyed hash of a checkpoint and the transactions after it. A
// transaction opens only after the chain that it was sealed after, and a
// checkpoint only after the zero Chain.
type Chain [sha256.Size]byte

func (k *Keys) extend(chain Chain, sealed []byte) (extended Chain) {
	mac := hmac.New(sha256.New, k.chain)
	mac.Write(chain[:])
	mac.Write(sealed)
	mac.Sum(extended[:0])
	return extended
}

// SealRecord encrypts a checkpoint or a transaction under a key of its own, drawn
// at random. So no key and nonce repeat, whatever state a crash or a restore brings back.
func (k *Keys) SealRecord(after Chain, plain []byte) ([]byte, Chain) {
	sealed := make([]byte, saltSize, len(plain)+RecordOverhead)
	_, _ = rand.Read(sealed) // never fails
	sealed = k.aead("record", sealed).Seal(sealed, make([]byte, nonceSize), plain, after[:])
	return sealed, k.extend(after, sealed)
}

// OpenRecord undoes [Keys.SealRecord]. The sealed bytes must be a private copy.
func (k *Keys) OpenRecord(after Chain, sealed []byte) (plain []byte, extended Chain, authentic bool) {
	if len(sealed) < saltSize {
		return nil, after, false
	}
	plain, err := k.aead("record", sealed[:saltSize]).Open(nil, make([]byte, nonceSize), sealed[saltSize:], after[:])
	if err != nil {
		return nil, after, false
	}
	return plain, k.extend(after, sealed), true
}
