package core

import (
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A tally is what the buckets of one directory hold.
type tally struct {
	entries        uint64
	subdirectories uint32
}

// An entrySite is where an entry lies.
type entrySite struct {
	directory fsproto.FileNumber
	hash      uint64
}

// mendDirectory replaces lost buckets by empty ones, drops the names that cannot stay, and counts the rest.
func (r *repair) mendDirectory(file fsproto.FileNumber) {
	var leaves uint64
	isDirectory := false
	r.withInode(file, func(t *tx, in *inode) error {
		if file == orphanage { // its files have no links, which is how they are found and freed
			in.entries = 0
			return t.resize(in, 0)
		}
		isDirectory, leaves = in.isDirectory(), blocksIn(in.Size)
		return nil
	})
	if !isDirectory {
		return
	}
	for leaf := range leaves {
		r.withInode(file, func(t *tx, directory *inode) error {
			_, err := t.excise(directory, leaf)
			return err
		})
	}
	var found tally
	for position := uint64(0); leaves > 0 && position != fsproto.EndOfDirectory && r.err == nil; {
		r.withInode(file, func(t *tx, directory *inode) error { return r.mendBucket(t, directory, &position, &found) })
	}
	r.withInode(file, func(t *tx, directory *inode) error {
		if directory.Links == 0 && found.entries == 0 { // it was removed, unless a name for it turns up
			directory.entries = 0
			return t.resize(directory, 0)
		}
		if directory.entries == found.entries && directory.Links == 2+found.subdirectories {
			return nil
		}
		lost := directory.entries - min(found.entries, directory.entries)
		t.onCommit = append(t.onCommit, func() { r.LostNames += lost })
		t.modify(directory)
		if directory.entries, directory.Links = found.entries, 2+found.subdirectories; found.entries == 0 {
			return t.resize(directory, 0)
		}
		return nil
	})
}

// mendBucket moves position on to the next bucket.
func (r *repair) mendBucket(t *tx, directory *inode, position *uint64, found *tally) error {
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
		if entry.hash() != at.hash || taken[string(entry.name())] || entry.file() <= orphanage || int(entry.file()) >= len(r.names) {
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
	if _, named := r.sites[directory]; !named {
		r.sites[directory] = at
	}
	return r.sites[directory] == at
}
