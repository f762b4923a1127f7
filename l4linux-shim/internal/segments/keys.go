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

// readKeys returns the newest file that is whole. If there is none it returns a damaged one, for sealed memory to say so.
func readKeys(in storage.Storage, names []keysName) (damaged keysFile, failure error) {
	names = slices.SortedFunc(slices.Values(names), func(a, b keysName) int { return cmp.Or(newestFirst(a.edition, b.edition), cmp.Compare(a.copy, b.copy)) })
	for i, n := range names {
		if failure != nil && n.version != names[i-1].version { // older slots are no answer to an I/O error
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

// keysIn prefers those of format 1 until there are segments, since an earlier release may have changed them after an upgrade was cut short.
func keysIn(config Config, listed listing) (_ *blockproto.Keys, hasConflict bool, err error) {
	file, err := readKeys(config.Storage, listed.keys)
	keys := &blockproto.Keys{HasCheckpoint: len(listed.sizes) > 0}
	if file.isWhole || keys.HasCheckpoint { // without segments, a damaged file is a creation that was cut short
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

// hasConflict reports whether another machine has changed the key slots without knowing of f, and f's writer has not known of that.
func (f *keysFile) hasConflict(in storage.Storage, names []keysName) bool {
	return slices.ContainsFunc(names, func(n keysName) bool {
		if n.edition == f.edition || f.replaces(n.edition) {
			return false
		}
		other, _ := readKeysFile(in, n)
		return other.isWhole && !bytes.Equal(other.slots, f.slots)
	})
}

// setKeys makes new key slots durable, and then removes the older ones, which a removed passphrase would still open.
func setKeys(config Config, slots []byte) error {
	next := keysFile{slots: slots}
	next.random = rand.Uint64()
	obsolete, err := next.supersede(config.Storage)
	if err == nil && config.Replaces != nil { // whose key slots a sync client may bring back
		_, err = next.supersede(config.Replaces)
	}
	for ; err == nil && next.copy < 2; next.copy++ {
		err = next.store(config.Storage)
	}
	if err != nil {
		return err
	}
	return cmp.Or(config.Format1.Mark(), config.Storage.Remove(obsolete))
}

// supersede puts f above all editions that a store has or has had, and returns the files to remove.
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
	// An edition that cannot be read may be another machine's that is still arriving. It becomes a rival.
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

// repairKeyFiles replaces a lost copy of the key slots, and removes older ones that a sync client has brought back.
// Unless it is thorough, it reads nothing while the names are as they should be.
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
		} else if file, _ := readKeysFile(s.storage, n); file.isWhole { // a damaged one stays, since it may only be arriving
			copies++
		}
	}
	// The edition stays, or it would outrank a change that another machine has made meanwhile.
	if newest.copy = rand.Uint32(); copies < 2 {
		err = newest.store(s.storage)
	}
	if err == nil && len(obsolete) > 0 {
		err = s.storage.Remove(obsolete)
	}
	return err
}
