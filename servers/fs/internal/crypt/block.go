package crypt

import (
	"crypto/rand"
	"encoding/binary"
	"sync"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Page is the content of one block.
type Page [blockproto.BlockSize]byte

// An Address says which block this is. It is authenticated with the content.
type Address struct {
	File      fsproto.FileNumber
	Index     uint64 // among the blocks of its level
	Level     uint8  // 0 for a leaf
	Plaintext bool   // stored as it is, and only authenticated
	Scheme    fsproto.Scheme
}

// HasScheme reports whether the block belongs to a file whose leaves may prove themselves.
func (a Address) HasScheme() bool { return a.Scheme > fsproto.Merkle }

const addressSize = 18

// A scratch is private memory in which to compute. Shared memory will not do,
// since the cipher may read a byte twice.
type scratch struct {
	link Link
	data [addressSize + blockproto.BlockSize + tagSize]byte
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func (s *scratch) loadAddress(at Address) (associated []byte) {
	binary.LittleEndian.PutUint64(s.data[0:], uint64(at.File))
	binary.LittleEndian.PutUint64(s.data[8:], at.Index)
	s.data[16], s.data[17] = at.Level, 0
	return s.data[:addressSize]
}

// load lays out address and content, and returns the part that GCM takes as
// associated data. For a plaintext block that is all of it, which makes it GMAC.
func (s *scratch) load(at Address, content []byte) (associated, message []byte) {
	s.loadAddress(at)
	end := addressSize + copy(s.data[addressSize:], content[:blockproto.BlockSize])
	if at.Plaintext {
		s.data[17] = 1
		return s.data[:end], s.data[end:end]
	}
	return s.data[:addressSize], s.data[addressSize:end]
}

// Seal writes the stored form of page to out, which may be shared, and returns its link.
func (k *Keys) Seal(out []byte, page *Page, at Address, generation Generation) Link {
	s := scratches.Get().(*scratch)
	defer scratches.Put(s)
	_, _ = rand.Read(s.link.nonce()) // never fails
	associated, message := s.loadAddress(at), page[:]
	if at.Plaintext {
		associated, message = s.load(at, page[:])
	}
	k.forFile(at.File, generation).Seal(s.data[len(associated):len(associated)], s.link.nonce(), message, associated)
	copy(out[:len(page)], s.data[addressSize:])
	copy(s.link.tag(), s.data[addressSize+len(page):])
	binary.LittleEndian.PutUint32(s.link[nonceSize+tagSize:], uint32(generation))
	return s.link
}

// Open reads a stored block once, from memory that may be shared, and fills page
// if it is the block that link stands for.
func (k *Keys) Open(page *Page, stored []byte, at Address, link Link) (authentic bool) {
	if hasCounter, authentic := k.openCounted(page, stored, at, link); hasCounter {
		return authentic
	}
	s := scratches.Get().(*scratch)
	defer scratches.Put(s)
	s.link = link
	associated, message := s.load(at, stored)
	message = append(message, s.link.tag()...)
	if _, err := k.forFile(at.File, link.Generation()).Open(page[:0], s.link.nonce(), message, associated); err != nil {
		return false
	}
	if at.Plaintext {
		copy(page[:], associated[addressSize:])
	}
	return true
}
