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

// mendDirectory replaces lost buckets by empty ones, drops the names of lost inodes, and counts the rest.
func (r *repair) mendDirectory(file fsproto.FileNumber) {
	var leaves uint64
	isDirectory := false
	r.withInode(file, func(t *tx, in *inode) error {
		if file == orphanage { // its files have no links, which is how they are found and freed
			in.entries = 0
			return t.resize(in, 0)
		}
		isDirectory, leaves = in.isDirectory() && in.Links > 0, blocksIn(in.Size)
		return nil
	})
	if !isDirectory {
		return
	}
	for leaf := range leaves {
		r.withInode(file, func(t *tx, directory *inode) error {
			_, _, err := t.excise(directory, leaf)
			return err
		})
	}
	var found tally
	for position := uint64(0); leaves > 0 && position != fsproto.EndOfDirectory && r.err == nil; {
		r.withInode(file, func(t *tx, directory *inode) error { return r.mendBucket(t, directory, &position, &found) })
	}
	r.withInode(file, func(t *tx, directory *inode) error {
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
	kept := zeroPage
	for _, entry := range entries(b.data) {
		in, err := t.inode(entry.file())
		if err != nil {
			return err
		}
		if in.Mode == 0 {
			continue
		}
		appendEntry(&kept, entry)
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
