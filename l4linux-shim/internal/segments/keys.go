package segments

import (
	"bytes"
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// readKeys returns the newest file that is intact. If there is none, it returns a damaged file, so that sealed memory reports
// the damage.
func readKeys(in storage.Storage, names []keysName) (damaged keysFile, failure error) {
	names = slices.SortedFunc(slices.Values(names), func(a, b keysName) int { return cmp.Or(newestFirst(a.edition, b.edition), cmp.Compare(a.copy, b.copy)) })
	for i, n := range names {
		if failure != nil && n.version != names[i-1].version { // an I/O error must not bring older slots back
			break
		}
		file, err := readKeysFile(in, n)
		if file.isWhole || errors.Is(err, ipc.ErrFormat) {
			return file, err
		}
		if failure = cmp.Or(failure, err); len(damaged.slots) == 0 {
			damaged = file
		}
	}
	return damaged, failure
}

func findKeys(config Config) (*blockproto.Keys, error) {
	listed, err := listNames(config.Storage)
	if err != nil {
		return nil, err
	}
	keys, _, err := keysIn(config, listed)
	return keys, err
}

// keysIn returns the store's key slots. Until there are segments it prefers the slots of format 1, since an earlier release may
// have changed those after an interrupted upgrade.
func keysIn(config Config, listed listing) (_ *blockproto.Keys, hasConflict bool, err error) {
	file, err := readKeys(config.Storage, listed.keys)
	keys := &blockproto.Keys{HasCheckpoint: len(listed.sizes) > 0}
	if file.isWhole || keys.HasCheckpoint { // without segments, a damaged file is the trace of an interrupted creation
		keys.Slots = file.slots
	}
	hasEarlier := slices.ContainsFunc(listed.others, func(f storage.File) bool { return config.Format1.Owns(f) || config.Format1.IsMark(f.Name) })
	if err != nil || file.isWhole && keys.HasCheckpoint || !hasEarlier {
		return keys, file.isWhole && file.hasConflict(config.Storage, listed.keys), err
	}
	earlier, isEarlierWhole, err := config.Format1.Keys()
	if isEarlierWhole || len(keys.Slots) == 0 {
		keys.Slots = earlier.Slots
	}
	keys.HasCheckpoint = keys.HasCheckpoint || earlier.HasCheckpoint
	return keys, false, err
}

// hasConflict reports whether the store holds other key slots that f does not replace. Two machines have then changed the slots
// independently.
func (f *keysFile) hasConflict(in storage.Storage, names []keysName) bool {
	return slices.ContainsFunc(names, func(n keysName) bool {
		if n.edition == f.edition || f.replaces(n.edition) {
			return false
		}
		other, _ := readKeysFile(in, n)
		return other.isWhole && !bytes.Equal(other.slots, f.slots)
	})
}

// setKeys makes new key slots durable. It then removes the older files, which a removed passphrase would still open.
func setKeys(config Config, slots []byte) error {
	next := keysFile{slots: slots}
	next.random = rand.Uint64()
	obsolete, err := next.supersede(config.Storage)
	if err == nil && config.Replaces != nil { // a sync client may bring back the key slots of the replaced store
		_, err = next.supersede(config.Replaces)
	}
	for ; err == nil && next.copy < 2; next.copy++ {
		err = next.store(config.Storage)
	}
	if err != nil {
		return err
	}
	return cmp.Or(config.Format1.Mark(), notRemoved(config.Storage.Remove(obsolete)))
}

// supersede gives f a version above all editions that a store has or has had, and returns the files to remove.
func (f *keysFile) supersede(in storage.Storage) (names []string, err error) {
	listed, err := listNames(in)
	if err != nil {
		return nil, err
	}
	for _, n := range listed.keys {
		if f.version = max(f.version, n.version+1); !slices.Contains(f.replaced, n.edition) {
			if earlier, _ := readKeysFile(in, n); earlier.isWhole {
				f.replaced = append(append(f.replaced, n.edition), earlier.replaced...)
			}
		}
	}
	// An unreadable edition may be another machine's, and still be arriving. It stays, and later shows as a conflict.
	for _, n := range listed.keys {
		if len(f.replaced) == 0 || slices.Contains(f.replaced, n.edition) {
			names = append(names, n.String())
		}
	}
	slices.SortFunc(f.replaced, newestFirst)
	f.replaced = slices.Compact(f.replaced)
	f.replaced = f.replaced[:min(len(f.replaced), maxReplaced)]
	return names, nil
}

// repairKeyFiles replaces a lost copy of the key slots, and removes older files that a sync client has brought back. Unless
// isThorough is set, it reads no file while the listing shows two copies of one edition.
func (s *Store) repairKeyFiles(names []keysName, isThorough bool) error {
	if len(names) == 0 || !isThorough && len(names) == 2 && names[0].edition == names[1].edition {
		return nil
	}
	newest, err := readKeys(s.storage, names)
	if err != nil || !newest.isWhole {
		return err
	}
	if s.request.GivesUpOthers && newest.hasConflict(s.storage, names) {
		return setKeys(s.config, newest.slots)
	}
	var copies int
	var obsolete []string
	for _, n := range names {
		if n.edition != newest.edition {
			if newest.replaces(n.edition) {
				obsolete = append(obsolete, n.String())
			}
		} else if file, _ := readKeysFile(s.storage, n); file.isWhole { // a damaged file stays, since it may still be arriving
			copies++
		}
	}
	// The new copy keeps the edition. A new edition would outrank a change that another machine has made meanwhile.
	if newest.copy = rand.Uint32(); copies < 2 {
		err = newest.store(s.storage)
	}
	if err == nil && len(obsolete) > 0 {
		err = notRemoved(s.storage.Remove(obsolete))
	}
	return err
}
