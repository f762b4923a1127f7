// Package cover encrypts to a set of members with Naor, Naor and Lotspiech's complete subtree method.
//
// Members are the leaves of a binary tree, and each holds the keys on the way to the root. A secret is encrypted under
// the keys of the largest subtrees whose leaves are all in the set. So leaving out one member of n takes about log₂ n
// encryptions, and no public key.
//
// The share server trusts it to keep a secret from everybody outside the set. It has no peer. Of this module, it may
// import only ipc.
package cover

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	height = 16
	slots  = 1 << height
)

// A Key is for AES-256-GCM.
type Key [32]byte

// NewKey returns a random key.
func NewKey() (k Key) {
	_, _ = rand.Read(k[:]) // never fails
	return k
}

// Overhead is what sealing adds: a random nonce and a tag.
const Overhead = 12 + 16

// Cipher returns k's cipher, which takes no nonce.
func (k *Key) Cipher() cipher.AEAD {
	block, err := aes.NewCipher(k[:])
	if err != nil {
		panic(err) // only a wrong size fails
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // only another cipher fails
	}
	return aead
}

// A node is 1 for the root, and 2n or 2n+1 for the children of n.
type node uint32

func above(slot Slot, levels int) node { return (slots + node(slot)) >> levels }

// A Tree is the owner's secret, from which the key of each node derives.
type Tree Key

func (t *Tree) key(n node) Key {
	key, err := hkdf.Expand(sha256.New, t[:], fmt.Sprint("trustedfs/1 subtree ", n), len(Key{}))
	if err != nil {
		panic(err) // only a wrong length fails
	}
	return Key(key)
}

// A Path is a member's keys, from their leaf up.
type Path [height + 1]Key

// Path returns the keys of a slot.
func (t *Tree) Path(slot Slot) (path Path) {
	for level := range path {
		path[level] = t.key(above(slot, level))
	}
	return path
}

// subtrees appends the subtrees below n that cover set. A slot that nobody has yet counts as outside the set, or a
// later member could read.
func subtrees(found []node, set Set, n node, level int) (_ []node, isWhole bool) {
	switch first := int(n)<<level - slots; {
	case first >= 8*len(set):
		return found, false
	case level == 0 && !set.Has(Slot(first)):
		return found, false
	case level == 0:
		return append(found, n), true
	}
	found, left := subtrees(found, set, 2*n, level-1)
	found, right := subtrees(found, set, 2*n+1, level-1)
	if left && right {
		return append(found[:len(found)-2], n), true
	}
	return found, false
}

type wrapping struct {
	subtree node
	sealed  [len(Key{}) + Overhead]byte
}

// A Block is one secret, encrypted to a set.
type Block []wrapping

// Wire implements [ipc.Message].
func (b *Block) Wire(c *ipc.Codec) {
	ipc.List(c, b, func(w *wrapping, c *ipc.Codec) {
		ipc.Number(c, &w.subtree)
		c.Array(w.sealed[:])
	})
}

// Wrap returns a block that only the members of set can open, and only for this purpose.
func (t *Tree) Wrap(secret Key, set Set, purpose []byte) Block {
	cover, _ := subtrees(nil, set, 1, height)
	block := make(Block, len(cover))
	for i, subtree := range cover {
		key := t.key(subtree)
		block[i].subtree = subtree
		key.Cipher().Seal(block[i].sealed[:0], nil, secret[:], purpose)
	}
	return block
}

// Unwrap undoes [Tree.Wrap] for the member who has p.
func (p *Path) Unwrap(slot Slot, block Block, purpose []byte) (secret Key, isMember bool) {
	for i := range block {
		for level := range p {
			if above(slot, level) == block[i].subtree {
				_, err := p[level].Cipher().Open(secret[:0], nil, block[i].sealed[:], purpose)
				return secret, err == nil
			}
		}
	}
	return secret, false
}
