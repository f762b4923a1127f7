package segments

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// The key slots are needed before the layout key is known, so they lie in files of their own. Such a file holds the magic, the
// format's version and its complement, the editions that it replaces, the slots, and the CRC-32C of all that.
const (
	keysMagic   = "tfs-store\x00"
	keysPattern = "%08x-%016x-%x.keys"
	editionSize = 4 + 8
	maxReplaced = 64
	maxKeysFile = len(keysMagic) + 3 + maxReplaced*editionSize + blockproto.MaxRecord + 4
)

// An edition is one change of the key slots.
type edition struct {
	version uint32 // each change raises it
	random  uint64
}

func newestFirst(a, b edition) int {
	return cmp.Or(cmp.Compare(b.version, a.version), cmp.Compare(b.random, a.random))
}

type keysName struct {
	edition
	copy uint32
}

func (n keysName) String() string { return fmt.Sprintf(keysPattern, n.version, n.random, n.copy) }

func parseKeysName(text string) (n keysName, isKeys bool) {
	_, err := fmt.Sscanf(text, keysPattern, &n.version, &n.random, &n.copy)
	return n, err == nil && n.String() == text
}

type keysFile struct {
	keysName
	replaced []edition // the newest first
	slots    []byte    // if the file is damaged, its first bytes
	isWhole  bool
}

// replaces reports whether f replaces an edition. That includes any edition that is too old for the list.
func (f *keysFile) replaces(other edition) bool {
	return slices.Contains(f.replaced, other) || len(f.replaced) == maxReplaced && other.version <= f.replaced[maxReplaced-1].version
}

func (f *keysFile) encode() []byte {
	content := append([]byte(keysMagic), formatVersion, ^uint8(formatVersion), uint8(len(f.replaced)))
	for _, e := range f.replaced {
		content = le.AppendUint64(le.AppendUint32(content, e.version), e.random)
	}
	content = append(content, f.slots...)
	return le.AppendUint32(content, checksumOf(content))
}

func (f *keysFile) decode(content []byte) error {
	f.slots = content[:min(len(content), blockproto.MaxRecord)]
	rest, hasMagic := bytes.CutPrefix(content, []byte(keysMagic))
	if !hasMagic || len(rest) < 3+4 || rest[0] != ^rest[1] {
		return nil
	}
	if rest[0] > formatVersion {
		return ipc.NewerFormat("the store", rest[0], formatVersion)
	}
	count, body, end := int(rest[2]), rest[3:len(rest)-4], len(content)-4
	if size := len(body) - count*editionSize; rest[0] != formatVersion || count > maxReplaced || size <= 0 || size > blockproto.MaxRecord || checksumOf(content[:end]) != le.Uint32(content[end:]) {
		return nil
	}
	for e := range slices.Chunk(body[:count*editionSize], editionSize) {
		f.replaced = append(f.replaced, edition{le.Uint32(e), le.Uint64(e[4:])})
	}
	f.slots, f.isWhole = body[count*editionSize:], true
	return nil
}

// readKeysFile treats a missing file as an empty file.
func readKeysFile(in storage.Storage, name keysName) (keysFile, error) {
	file, content := keysFile{keysName: name}, make([]byte, maxKeysFile)
	size, err := in.ReadAt(name.String(), content, 0)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = file.decode(content[:size])
	}
	return file, err
}

// store writes the file durably. After a failure it removes the file, since otherwise each attempt would leave one behind.
func (f *keysFile) store(in storage.Storage) error {
	file, err := in.Create(f.String())
	if err != nil {
		return err
	}
	if _, err = file.Append(f.encode()); err == nil {
		err = file.Sync()
	}
	if file.Close(); err != nil {
		_ = in.Remove([]string{f.String()})
	}
	return err
}
