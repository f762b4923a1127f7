// Package packs gathers blobs into objects, and reads them back by their hashes. It is not safe for concurrent use.
//
// The share server trusts it to return only a blob that matches its reference. The storage is hostile. Of this module,
// it may import only ipc, servers/objects and the share's packages cover and records.
package packs

import (
	"crypto/cipher"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const packSize = 8 << 20

// Suffix ends the name of a pack.
const Suffix = ".pack"

// Objects is the storage that holds the packs.
type Objects interface {
	ReadAt(name string, out []byte, offset int64) (int, error)
	Write(name string, content []byte) error
	List(directory string) ([]objects.Object, error)
}

// A Store reads all areas, and writes to one.
type Store struct {
	Objects Objects
	Area    func(cover.Slot) string
	Own     cover.Slot
	// BeforeFlush comes before each write of a pack, and can prevent it.
	BeforeFlush func() error

	filling records.Pack
	filled  []byte
	// isOffered says that a write of filled has failed. The storage may have the pack, or get it late, so the pack is
	// only ever written again unchanged.
	isOffered bool
	buffer    []byte
	known     known
}

// Name returns the object of a pack.
func (s *Store) Name(pack records.Pack) string {
	return fmt.Sprintf("%s/%016x%s", s.Area(pack.Area), pack.Number, Suffix)
}

// Put adds a blob, which it encrypts unless aead is nil. It is durable after [Store.Flush].
func (s *Store) Put(aead cipher.AEAD, plain []byte) (records.Ref, error) {
	if len(s.filled) >= packSize || s.isOffered {
		if err := s.Flush(); err != nil {
			return records.Ref{}, err
		}
	}
	start := len(s.filled)
	if start == 0 {
		s.filling = records.Pack{Area: s.Own, Number: rand.Uint64()} //nolint:gosec // it need only differ
	}
	if needed := len(plain) + cover.Overhead; cap(s.filled)-start < needed { // Seal would add no room to spare
		s.filled = slices.Grow(s.filled, max(needed, min(start, packSize-start)))
	}
	if aead == nil {
		s.filled = append(s.filled, plain...)
	} else {
		s.filled = aead.Seal(s.filled, nil, plain, nil)
	}
	return records.Ref{Pack: s.filling, Offset: uint32(start), Length: uint32(len(s.filled) - start), Hash: sha256.Sum256(s.filled[start:])}, nil
}

// Flush writes the pack that is being filled. If it fails, the blobs are kept for another try.
func (s *Store) Flush() error {
	if len(s.filled) == 0 {
		return nil
	}
	if err := s.BeforeFlush(); err != nil {
		return err
	}
	if err := s.Objects.Write(s.Name(s.filling), s.filled); err != nil {
		s.isOffered = true
		return err
	}
	s.filled, s.isOffered = s.filled[:0], false
	return nil
}

func damaged(object string) error {
	return fmt.Errorf("%w: %s was altered or is missing", ipc.ErrIntegrity, object)
}

// fetch returns a private copy of as much as there is.
func (s *Store) fetch(pack records.Pack, offset, length int) ([]byte, error) {
	s.buffer = slices.Grow(s.buffer[:0], length)[:length]
	if len(s.filled) > 0 && pack == s.filling {
		return s.buffer[:copy(s.buffer, s.filled[min(offset, len(s.filled)):])], nil
	}
	if s.Area(pack.Area) == "" {
		return nil, records.ErrMalformed
	}
	if part := s.known.parts[pack]; part != nil {
		position, present := part.place(int64(offset))
		return s.readAt(part.In.Name, s.buffer[:min(int64(length), present)], position)
	}
	return s.readAt(s.Name(pack), s.buffer, int64(offset))
}

// GetAll passes blobs of at most limit bytes to use, in order, and nil for a hole. Each is valid
// until use returns, which must not read another. Neighbours take one request.
func (s *Store) GetAll(aead cipher.AEAD, refs []records.Ref, limit int, use func(plain []byte) error) error {
	var fetched []byte
	for i, end := 0, 0; i < len(refs); i++ {
		ref := &refs[i]
		if int(ref.Length) > limit+cover.Overhead {
			return records.ErrMalformed
		}
		if i == end {
			length := int(ref.Length)
			for end++; end < len(refs) && length > 0 && int(refs[end].Length) <= limit+cover.Overhead &&
				refs[end].Pack == ref.Pack && int(refs[end].Offset) == int(ref.Offset)+length; end++ {
				length += int(refs[end].Length)
			}
			if fetched = nil; length > 0 {
				var err error
				if fetched, err = s.fetch(ref.Pack, int(ref.Offset), length); err != nil {
					return err
				}
			}
		}
		stored := fetched[:min(len(fetched), int(ref.Length))]
		// The hash comes first: a tag proves nothing where readers hold the key.
		if fetched = fetched[len(stored):]; ref.Length > 0 && sha256.Sum256(stored) != ref.Hash {
			var err error
			if stored, err = s.search(ref); err != nil {
				return err
			}
			end = i + 1 // its neighbours are fetched again, from where it was found
		}
		plain, err := open(aead, stored)
		if err == nil {
			err = use(plain)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func open(aead cipher.AEAD, stored []byte) ([]byte, error) {
	switch {
	case len(stored) == 0:
		return nil, nil
	case aead == nil:
		return stored, nil
	}
	plain, err := aead.Open(stored[:0], nil, stored, nil)
	if err != nil {
		return nil, records.ErrMalformed
	}
	return plain, nil
}

// Get is [Store.GetAll] for one blob.
func (s *Store) Get(aead cipher.AEAD, ref records.Ref, limit int, use func(plain []byte) error) error {
	return s.GetAll(aead, []records.Ref{ref}, limit, use)
}
