package core

import (
	"errors"
	"fmt"
	"iter"
	"math/bits"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// A directory is a binary trie over the hashes of its names, laid out in a
// sparse file like a heap. Only the trie's leaves exist. Each is a bucket: one
// block with the entries whose hashes share a prefix. A full bucket is replaced by
// its two children. An entry's hash is its position, so splits move no position.

const (
	bucketHeader = 2  // the number of bytes of entries
	entryHeader  = 14 // hash, file, kind, length of the name
	entryKind    = 12 // its offset
	kindShift    = 12
)

type bucket struct {
	*block
	depth int // the length of its prefix
}

func bucketIndex(hash uint64, depth int) uint64 {
	return 1<<depth - 1 + hash>>(crypt.NameHashBits-depth)
}

// A rawEntry is an entry as stored.
type rawEntry []byte

func (e rawEntry) hash() uint64             { return le.Uint64(e) }
func (e rawEntry) file() fsproto.FileNumber { return fsproto.FileNumber(le.Uint32(e[8:])) }
func (e rawEntry) kind() fsproto.Mode       { return fsproto.Mode(e[entryKind]) << kindShift }
func (e rawEntry) name() []byte             { return e[entryHeader:] }

func used(page *crypt.Page) int { return bucketHeader + int(le.Uint16(page[:])) }

// entries yields each entry with its offset. It stays inside a page that holds something else.
func entries(page *crypt.Page) iter.Seq2[int, rawEntry] {
	return func(yield func(int, rawEntry) bool) {
		for offset, end := bucketHeader, min(used(page), blockSize); offset+entryHeader <= end; {
			next := offset + entryHeader + int(page[offset+entryHeader-1])
			if next > end || !yield(offset, page[offset:next]) {
				return
			}
			offset = next
		}
	}
}

func appendEntry(page *crypt.Page, entry rawEntry) {
	end := used(page)
	le.PutUint16(page[:], uint16(end+copy(page[end:], entry)-bucketHeader))
}

// bucketFor returns the bucket for a hash. The directory must not be empty. If it meets damage, it still returns a
// depth, which is no less than the bucket's.
func (t *tx) bucketFor(directory *inode, hash uint64) (lost bucket, damage error) {
	deepest := bits.Len64(blocksIn(directory.Size)) - 1
	for depth := deepest; depth >= 0; depth-- {
		leaf, err := t.leaf(directory, bucketIndex(hash, depth))
		if !errors.Is(err, ipc.ErrIntegrity) && (leaf != nil || err != nil) {
			return bucket{leaf, depth}, err
		}
		if err != nil && damage == nil { // it may be a node above nothing but holes
			lost.depth, damage = depth, err
		}
	}
	if damage == nil {
		lost.depth, damage = deepest, fmt.Errorf("%w: directory %x lacks a bucket", ipc.ErrIntegrity, directory.File)
	}
	return lost, damage
}

// find looks up a name. It returns a nil entry if there is no such name.
func (t *tx) find(directory *inode, name string) (b bucket, offset int, entry rawEntry, err error) {
	if directory.entries == 0 {
		return b, 0, nil, nil
	}
	hash := t.v.names.Hash(directory.File, name)
	if b, err = t.bucketFor(directory, hash); err != nil {
		return b, 0, nil, err
	}
	for offset, entry := range entries(b.data) {
		if entry.hash() == hash && string(entry.name()) == name {
			return b, offset, entry, nil
		}
	}
	return b, 0, nil, nil
}

// lookUp returns nil if there is no such name.
func (t *tx) lookUp(directory *inode, name string) (*inode, error) {
	_, _, entry, err := t.find(directory, name)
	if entry == nil {
		return nil, err
	}
	return t.liveInode(entry.file())
}

// addEntry adds a name, which the directory must not have yet.
func (t *tx) addEntry(directory *inode, name string, in *inode) error {
	hash := t.v.names.Hash(directory.File, name)
	entry := le.AppendUint32(le.AppendUint64(nil, hash), uint32(in.File))
	entry = append(append(entry, byte(in.Mode>>kindShift), byte(len(name))), name...)
	if directory.Size == 0 {
		if _, err := t.newBucket(directory, 0); err != nil {
			return err
		}
	}
	for {
		b, err := t.bucketFor(directory, hash)
		if err != nil {
			return err
		}
		if used(b.data)+len(entry) <= blockSize {
			appendEntry(t.edit(b.block), entry)
			t.modify(directory)
			directory.entries++
			if directory.File != orphanDirectory && in.home.parent != nil { // a repair also names inodes that are lost
				t.change(in)
				in.parent, in.freed = directory.File, fsproto.FileNumber(hash)
			}
			return nil
		}
		if err := t.split(directory, b); err != nil {
			return err
		}
	}
}

func (t *tx) newBucket(directory *inode, index uint64) (*crypt.Page, error) {
	if err := t.resize(directory, max(directory.Size, (index+1)*blockSize)); err != nil {
		return nil, err
	}
	leaf, err := t.fillLeaf(directory, index, true)
	if err != nil {
		return nil, err
	}
	return t.edit(leaf), nil
}

func (t *tx) split(directory *inode, full bucket) (err error) {
	var halves [2]*crypt.Page
	for half := range uint64(2) {
		if halves[half], err = t.newBucket(directory, 2*full.Index+1+half); err != nil {
			return err
		}
	}
	for _, entry := range entries(full.data) {
		appendEntry(halves[entry.hash()>>(crypt.NameHashBits-1-full.depth)&1], entry)
	}
	_, err = t.punchLeaf(directory, full.Index)
	return err
}

func (t *tx) removeEntry(directory *inode, name string) error {
	b, offset, entry, err := t.find(directory, name)
	if err != nil {
		return err
	}
	if entry == nil {
		return syscall.ENOENT
	}
	t.modify(directory)
	// The orphan directory keeps its bucket, which would otherwise be freed and made again for every unnamed file.
	if directory.entries--; directory.entries == 0 && directory.File != orphanDirectory {
		return t.resize(directory, 0)
	}
	page := t.edit(b.block)
	end := offset + copy(page[offset:], page[offset+len(entry):used(page)])
	clear(page[end:])
	le.PutUint16(page[:], uint16(end-bucketHeader))
	return nil
}

// ReadDir lists the rest of the bucket that holds a position.
func (v *Volume) ReadDir(place Place, position uint64) (listing fsproto.Listing, err error) {
	err = v.viewFile(place, func(t *tx, directory *inode) error {
		if !directory.isDirectory() {
			return syscall.ENOTDIR
		}
		if listing.Next = fsproto.EndOfDirectory; directory.entries == 0 || position >= fsproto.EndOfDirectory {
			return nil
		}
		b, err := t.bucketFor(directory, position)
		width := uint64(fsproto.EndOfDirectory) >> b.depth
		if listing.Next = (position/width + 1) * width; errors.Is(err, ipc.ErrIntegrity) {
			listing.Damage = err
			return nil
		}
		if err != nil {
			return err
		}
		for _, entry := range entries(b.data) {
			if entry.hash() >= position {
				listing.Entries = append(listing.Entries, fsproto.Entry{Name: string(entry.name()), File: entry.file(), Kind: entry.kind(), Position: entry.hash()})
			}
		}
		return nil
	})
	return listing, err
}
