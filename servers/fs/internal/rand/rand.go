// Package rand is Oprea and Reiter's RAND-EINT. Under a wide-block cipher, a block that was altered, moved or replaced
// by an older one decrypts to noise. So one that decrypts to anything else is authentic.
//
// The fs server trusts it for the secrecy and integrity of the files that use the scheme. All blocks that it opens are
// hostile. Of this module, it may import only package crypt.
package rand

import (
	"lukechampine.com/adiantum"
	"lukechampine.com/adiantum/hbsh"

	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// The methods take a copy, since the cipher keeps a buffer in itself.
type scheme struct{ cipher hbsh.HBSH }

// New returns the scheme for a key.
func New(key []byte) crypt.Scheme { return scheme{*adiantum.New(key)} }

func (s scheme) Seal(stored, page *crypt.Page, tweak crypt.Tweak) bool {
	if looksRandom(page) {
		return false
	}
	*stored = *page
	*stored = crypt.Page(s.cipher.Encrypt(stored[:], tweak[:]))
	return true
}

func (s scheme) Open(page, stored *crypt.Page, tweak crypt.Tweak) bool {
	decrypted := (*crypt.Page)(s.cipher.Decrypt(stored[:], tweak[:]))
	if looksRandom(decrypted) {
		return false
	}
	*page = *decrypted
	return true
}
