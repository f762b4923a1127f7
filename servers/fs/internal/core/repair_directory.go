//go:build !minimal

package core

import (
	"cmp"
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// entryCounts is what the buckets of one directory hold.
type entryCounts struct {
	entries        uint64
	subdirectories uint32
}

// An entrySite is where an entry lies.
type entrySite struct {
	directory fsproto.FileNumber
	hash      uint64
}

// repairDirectory replaces lost buckets by empty ones, drops the names that cannot stay, and counts the rest.
func (r *repair) repairDirectory(file fsproto.FileNumber) {
	var was fsproto.Attr
	r.withInode(file, func(t *tx, in *inode) error {
		if file == orphanDirectory { // its files have no links, which is how they are found and freed
			in.entries = 0
			return t.resize(in, 0)
		}
		was = in.Attr
		return nil
	})
	if was.Mode.Kind() != fsproto.KindDirectory {
		return
	}
	for leaf := range blocksIn(was.Size) {
		r.withInode(file, func(t *tx, directory *inode) error {
			_, err := t.excise(directory, leaf)
			return err
		})
	}
	var found entryCounts
	for position := uint64(0); was.Size > 0 && position != fsproto.EndOfDirectory && r.err == nil; {
		r.withInode(file, func(t *tx, directory *inode) error { return r.repairBucket(t, directory, &position, &found) })
	}
	r.withInode(file, func(t *tx, directory *inode) error {
		isRemoved := directory.Links == 0 && found.entries == 0 // unless a name for it turns up
		if !isRemoved && (directory.entries != found.entries || directory.Links != 2+found.subdirectories) {
			lost := directory.entries - min(found.entries, directory.entries)
			t.onCommit = append(t.onCommit, func() { r.LostNames += lost })
			t.modify(directory)
			directory.Links = 2 + found.subdirectories
		}
		if directory.entries = found.entries; found.entries == 0 {
			return t.resize(directory, 0)
		}
		return nil
	})
}

// repairBucket repairs the bucket at position, and moves position on to the next bucket.
func (r *repair) repairBucket(t *tx, directory *inode, position *uint64, found *entryCounts) error {
	b, err := t.bucketFor(directory, *position)
	width := uint64(fsproto.EndOfDirectory) >> b.depth
	t.onCommit = append(t.onCommit, func() { *position += width })
	if errors.Is(err, ipc.ErrIntegrity) { // all that was damaged is holes by now
		_, err = t.newBucket(directory, bucketIndex(*position, b.depth))
		return err
	}
	if err != nil {
		return err
	}
	kept, taken := zeroPage, map[string]bool{} // of two equal names the first stays, which is the one that lookups find
	for _, entry := range entries(b.data) {
		at := entrySite{directory.File, t.v.names.Hash(directory.File, string(entry.name()))}
		if entry.hash() != at.hash || taken[string(entry.name())] || entry.file() <= orphanDirectory || int(entry.file()) >= len(r.names) {
			continue
		}
		in, err := t.inode(entry.file())
		if err != nil {
			return err
		}
		if !in.Mode.Valid() || in.isDirectory() && !r.place(in.File, at) {
			continue
		}
		if in.isDirectory() && (in.parent != directory.File || in.Links < 2) {
			t.change(in)
			in.parent, in.Links = directory.File, max(in.Links, 2)
		}
		taken[string(entry.name())] = true
		end := used(&kept)
		appendEntry(&kept, entry)
		kept[end+entryKind] = byte(in.Mode >> kindShift)
		t.onCommit = append(t.onCommit, func() {
			r.names[in.File]++
			if found.entries++; in.isDirectory() {
				found.subdirectories++
			}
		})
	}
	if kept != *b.data {
		*t.edit(b.block) = kept
	}
	return nil
}

// place gives a directory its one name, unless it has another or would lie inside itself.
// A transaction that runs again gets the same answer.
func (r *repair) place(directory fsproto.FileNumber, at entrySite) bool {
	for above := at.directory; above != 0; above = r.sites[above].directory {
		if above == directory {
			return false
		}
	}
	r.sites[directory] = cmp.Or(r.sites[directory], at)
	return r.sites[directory] == at
}
