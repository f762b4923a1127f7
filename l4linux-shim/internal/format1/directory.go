package format1

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

type directory struct {
	files  vfs.FS
	pieces storage.Storage // it caches the descriptors of the containers' files
}

// InDirectory returns the store of format 1 at the top of a tree.
func InDirectory(files vfs.FS) Store { return directory{files, storage.InDirectory(files)} }

// markedKeys is the mark: a well-formed file of key slots, with a version that no release reads.
var markedKeys = func() []byte {
	content := []byte("tfs-keys" + string(rune(markedVersion)))
	checksum := sha256.Sum256(content)
	return append(content, checksum[:]...)
}()

func (d directory) Owns(file storage.File) bool {
	_, holdsContainers := storedir.Owns(file.Name)
	return holdsContainers || slices.Contains(journalAndDrafts, file.Name)
}

var journalAndDrafts = []string{storedir.KeysName + storedir.DraftSuffix, storedir.JournalName + storedir.DraftSuffix, storedir.JournalName}

func (d directory) Progress() uint64 { return d.pieces.Progress() }

func (directory) IsMark(name string) bool { return name == storedir.KeysName }

func (d directory) readKeys() ([]byte, error) {
	file, err := d.files.Open(storedir.KeysName, vfs.ReadOnly)
	if err != nil {
		return nil, ignoreMissing(err)
	}
	defer file.Close()
	return io.ReadAll(io.NewSectionReader(file, 0, blockproto.MaxRecord))
}

func (d directory) Keys() (keys blockproto.Keys, isWhole bool, err error) {
	if keys.HasCheckpoint, err = d.pieces.Has(storedir.JournalName); err != nil {
		return keys, false, err
	}
	if keys.Slots, err = d.readKeys(); bytes.HasPrefix(markedKeys, keys.Slots) { // a power cut may have left only the beginning of the mark
		keys.Slots = nil
	}
	end := max(len(keys.Slots)-sha256.Size, 0)
	checksum := sha256.Sum256(keys.Slots[:end])
	return keys, bytes.Equal(checksum[:], keys.Slots[end:]), err
}

// Mark removes the file and creates a new one, since not all storage can overwrite a file or rename over it.
func (d directory) Mark() error {
	if present, err := d.readKeys(); err != nil || bytes.Equal(present, markedKeys) {
		return err
	}
	if err := ignoreMissing(d.files.Remove(storedir.KeysName)); err != nil {
		return err
	}
	return vfs.WriteFile(d.files, storedir.KeysName, markedKeys)
}

func (d directory) Open() (Base, error) {
	base := &containers{directory: d}
	file, err := d.files.Open(storedir.JournalName, vfs.ReadOnly)
	if errors.Is(err, fs.ErrNotExist) {
		base.journal, err = readJournal(nil)
		return base, err
	}
	if err != nil {
		return nil, err
	}
	// A killed run may have left its last commit only in the page cache, and the fs server is about to anchor that commit.
	if err = cmp.Or(file.Sync(), d.files.SyncDir(".")); err == nil {
		file.DropCache(0)
		base.journal, err = readJournal(file)
	}
	if base.journalFile = file; err != nil {
		base.Close()
		return nil, err
	}
	return base, nil
}

func (d directory) RemoveAll() error {
	err := (&containers{directory: d}).Remove(index.LastKey, nil)
	for i := 0; i < len(journalAndDrafts) && err == nil; i++ {
		err = ignoreMissing(d.files.Remove(journalAndDrafts[i]))
	}
	return cmp.Or(err, d.Mark())
}
