package packs

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const (
	// maxListings is how often a search follows a refresh that is moving the same blob.
	maxListings = 3
	// maxKnownTables bounds the bytes of the tables that are kept.
	maxKnownTables = 32 << 20
)

// known is what a store has found out about bundles. Any of it may be out of date.
type known struct {
	bundles    map[cover.Slot][]*Object
	parts      map[records.Pack]*Part // where a blob of each pack was last found, unless that was the pack itself
	tableBytes int64
}

func (k *known) forgetTables() {
	for _, bundles := range k.bundles {
		for _, bundle := range bundles {
			bundle.Parts = nil
		}
	}
	clear(k.parts)
	k.tableBytes = 0
}

// search looks for a blob that is not where its pack was last read.
func (s *Store) search(ref *records.Ref) ([]byte, error) {
	if s.known.parts == nil {
		s.known = known{bundles: map[cover.Slot][]*Object{}, parts: map[records.Pack]*Part{}}
	}
	if s.known.parts[ref.Pack] != nil {
		if stored, err := s.try(ref, nil); stored != nil || err != nil {
			return stored, err
		}
	}
	for listings := 0; ; listings++ {
		if stored, err := s.searchKnown(ref); stored != nil || err != nil {
			return stored, err
		}
		if hasNewBundles, err := s.listBundles(ref.Pack.Area); !hasNewBundles || err != nil || listings == maxListings {
			return nil, cmp.Or(err, s.damage(ref.Pack))
		}
	}
}

// damage names the bundle in which a search has last found the blob's place, if there is one.
func (s *Store) damage(pack records.Pack) error {
	if part := s.known.parts[pack]; part != nil {
		return damaged(part.In.Name)
	}
	if len(s.known.bundles[pack.Area]) > 0 {
		return damaged(s.Name(pack) + ", or the bundle that has taken its place,")
	}
	return damaged(s.Name(pack))
}

// searchKnown tries the newest generation first.
func (s *Store) searchKnown(ref *records.Ref) ([]byte, error) {
	for _, bundle := range s.known.bundles[ref.Pack.Area] {
		if !bundle.MayHold(ref.Pack.Number) {
			continue
		}
		if bundle.Parts == nil {
			if s.known.tableBytes > maxKnownTables {
				s.known.forgetTables()
			}
			if err := s.ReadTable(bundle); err != nil {
				return nil, err
			}
			s.known.tableBytes += min(bundle.TableSize, maxTable)
		}
		if part := bundle.part(ref.Pack.Number); part != nil && part.Cover(Extents{extentOf(*ref)}) {
			if stored, err := s.try(ref, part); stored != nil || err != nil {
				return stored, err
			}
		}
	}
	return nil, nil
}

// try reads a blob from a part, or with nil from its pack. Later reads of that pack go to the same place.
func (s *Store) try(ref *records.Ref, part *Part) ([]byte, error) {
	s.known.parts[ref.Pack] = part
	stored, err := s.fetch(ref.Pack, int(ref.Offset), int(ref.Length))
	if err != nil || sha256.Sum256(stored) != ref.Hash {
		return nil, err
	}
	return stored, nil
}

// listBundles lists an area's bundles anew. It keeps the tables of the bundles that have not changed.
func (s *Store) listBundles(area cover.Slot) (hasNewBundles bool, err error) {
	listed, err := s.List(area)
	if err != nil {
		return false, err
	}
	before := map[string]*Object{}
	for _, bundle := range s.known.bundles[area] {
		before[bundle.Name] = bundle
	}
	listed = slices.DeleteFunc(listed, func(o *Object) bool { return o.Generation == 0 })
	for i, bundle := range listed {
		if old := before[bundle.Name]; old != nil && old.Size == bundle.Size {
			listed[i] = old
		} else {
			hasNewBundles = true
		}
	}
	s.known.bundles[area] = listed
	return hasNewBundles, nil
}
