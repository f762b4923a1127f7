package segments

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// The key slots are needed before the layout key, so they lie in files of their own. Each change makes two new
// ones: the magic, the format's version and its complement, the slots, and the CRC-32C of all that.
const (
	keysMagic    = "tfs-store\x00"
	keysPattern  = "%08x-%016x-%x.keys"
	keysOverhead = len(keysMagic) + 2 + 4
)

type keysName struct {
	version uint32 // each change raises it
	random  uint64
	twin    uint8
}

func (n keysName) String() string { return fmt.Sprintf(keysPattern, n.version, n.random, n.twin) }

func parseKeysName(text string) (n keysName, isKeys bool) {
	_, err := fmt.Sscanf(text, keysPattern, &n.version, &n.random, &n.twin)
	return n, err == nil && n.String() == text
}

// readKeys returns the newest key slots that are whole. If there are none it returns damaged ones, for sealed memory to say so.
func readKeys(in storage.Storage, listed listing) (keys blockproto.Keys, isWhole bool, failure error) {
	names := slices.SortedFunc(slices.Values(listed.keys), func(a, b keysName) int {
		return cmp.Or(cmp.Compare(b.version, a.version), cmp.Compare(b.random, a.random), cmp.Compare(a.twin, b.twin))
	})
	keys.HasCheckpoint = len(listed.sizes) > 0
	content := make([]byte, blockproto.MaxRecord+keysOverhead)
	for i, n := range names {
		if failure != nil && n.version != names[i-1].version { // older slots are no answer to an I/O error
			break
		}
		size, err := in.ReadAt(n.String(), content, 0)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			failure = err
			continue
		}
		slots, isWhole, err := openKeys(content[:size])
		if isWhole || err != nil {
			keys.Slots = slots
			return keys, isWhole, err
		}
		if keys.HasCheckpoint && len(keys.Slots) == 0 { // without those, it is a creation that was cut short
			keys.Slots = bytes.Clone(content[:min(size, blockproto.MaxRecord)])
		}
	}
	return keys, false, failure
}

func findKeys(config Config) (*blockproto.Keys, error) {
	listed, err := listNames(config.Storage)
	if err != nil {
		return nil, err
	}
	return keysIn(config, listed)
}

// keysIn prefers those of format 1 until there are segments, since an earlier release may have changed them after an upgrade was cut short.
func keysIn(config Config, listed listing) (*blockproto.Keys, error) {
	keys, isWhole, err := readKeys(config.Storage, listed)
	hasEarlier := slices.ContainsFunc(listed.others, func(f storage.File) bool { return config.Format1.Owns(f) || config.Format1.IsMark(f.Name) })
	if err != nil || isWhole && keys.HasCheckpoint || !hasEarlier {
		return &keys, err
	}
	earlier, isEarlierWhole, err := config.Format1.Keys()
	if isEarlierWhole || len(keys.Slots) == 0 {
		keys.Slots = earlier.Slots
	}
	keys.HasCheckpoint = keys.HasCheckpoint || earlier.HasCheckpoint
	return &keys, err
}

func openKeys(content []byte) (slots []byte, isWhole bool, err error) {
	rest, hasMagic := bytes.CutPrefix(content, []byte(keysMagic))
	if !hasMagic || len(content) <= keysOverhead || rest[0] != ^rest[1] {
		return nil, false, nil
	}
	if rest[0] > formatVersion {
		return nil, false, ipc.NewerFormat("the store", rest[0], formatVersion)
	}
	end := len(content) - 4
	return rest[2 : len(rest)-4], rest[0] == formatVersion && checksumOf(content[:end]) == le.Uint32(content[end:]), nil
}

// setKeys makes new key slots durable, and then removes the older ones, which a removed passphrase would still open.
func setKeys(config Config, slots []byte) error {
	in := config.Storage
	listed, err := listNames(in)
	if err != nil {
		return err
	}
	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	next := keysName{random: le.Uint64(random[:])}
	var doomed []string
	for _, n := range listed.keys {
		next.version, doomed = max(next.version, n.version+1), append(doomed, n.String())
	}
	if config.Replaces != nil { // whose key slots a sync client may bring back
		if listed, err = listNames(config.Replaces); err != nil {
			return err
		}
		for _, n := range listed.keys {
			next.version = max(next.version, n.version+1)
		}
	}
	content := slices.Concat([]byte(keysMagic), []byte{formatVersion, ^uint8(formatVersion)}, slots)
	content = le.AppendUint32(content, checksumOf(content))
	for next.twin = range uint8(2) {
		if err := writeFile(in, next.String(), content); err != nil {
			_ = in.Remove([]string{next.String()}) // or each attempt would leave one
			return err
		}
	}
	return cmp.Or(config.Format1.Mark(), in.Remove(doomed))
}

func writeFile(in storage.Storage, name string, content []byte) error {
	file, err := in.Create(name)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Append(content); err != nil {
		return err
	}
	return file.Sync()
}
