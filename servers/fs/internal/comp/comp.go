// Package comp is Oprea and Reiter's COMP-EINT. A block that compresses by a few bytes has room for its own nonce and
// tag.
//
// The fs server trusts it for the secrecy and integrity of the files that use the scheme. All blocks that it opens are
// hostile. Of this module, it may import only package crypt.
package comp

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/s2"

	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// A stored block is a nonce, a sealed text and its tag. The text is padded to fill
// the block, so the store does not learn how well it has compressed.
const (
	pageSize   = len(crypt.Page{})
	textSize   = pageSize - 12 - 16
	lengthSize = 2
)

type scheme struct{ aead cipher.AEAD }

// New returns the scheme for a key.
func New(key []byte) crypt.Scheme {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // only a wrong size fails
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // only another cipher fails
	}
	return scheme{aead}
}

// A text has room for a page that grows when it is compressed.
type text [2 * pageSize]byte

var texts = sync.Pool{New: func() any { return new(text) }}

func (s scheme) Seal(stored, page *crypt.Page, tweak crypt.Tweak) bool {
	t := texts.Get().(*text)
	defer texts.Put(t)
	length := copy(t[lengthSize:], s2.Encode(t[lengthSize:], page[:]))
	if lengthSize+length > textSize { // the quick encoder skips ahead where it finds little
		length = copy(t[lengthSize:], s2.EncodeBetter(t[lengthSize:], page[:]))
	}
	if lengthSize+length > textSize {
		return false
	}
	binary.LittleEndian.PutUint16(t[:], uint16(length))
	clear(t[lengthSize+length : textSize])
	s.aead.Seal(stored[:0], nil, t[:textSize], tweak[:])
	return true
}

// Open lets the decompressor see only what is authentic.
func (s scheme) Open(page, stored *crypt.Page, tweak crypt.Tweak) bool {
	t := texts.Get().(*text)
	defer texts.Put(t)
	if _, err := s.aead.Open(t[:0], nil, stored[:], tweak[:]); err != nil {
		return false
	}
	compressed := t[lengthSize:][:min(int(binary.LittleEndian.Uint16(t[:])), textSize-lengthSize)]
	if length, err := s2.DecodedLen(compressed); err != nil || length != pageSize {
		return false
	}
	_, err := s2.Decode(page[:], compressed)
	return err == nil
}
