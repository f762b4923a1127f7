package versions

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"math/bits"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A version is a file in one state.
type version struct {
	*State
	fsproto.Description
}

func (s *State) version(number fsproto.FileNumber) (version, error) {
	in, err := s.inode(number)
	return version{s, in}, err
}

func (v version) leaves() uint64 { return (v.Size + fsproto.BlockSize - 1) / fsproto.BlockSize }

// fingerprints returns only holes for a free inode.
func (v version) fingerprints(level uint8, first uint64) (found fsproto.Fingerprints, err error) {
	if v.Mode != 0 {
		err = v.call(fsproto.OpFingerprints, &fsproto.Blocks{File: v.File, Level: level, First: first}, &found)
	}
	return found, err
}

type fingerprinter func(level uint8, first uint64) (fsproto.Fingerprints, error)

// A leafPair is a leaf that may differ between two files with one number.
type leafPair struct {
	index    uint64
	isFilled [2]bool
}

// differingLeaves visits, in order, the leaves whose fingerprints differ between a and b.
func differingLeaves(a, b fingerprinter, leaves uint64, visit func(leafPair) error) error {
	var descend func(level uint8, first uint64) error
	descend = func(level uint8, first uint64) error {
		inA, err := a(level, first)
		inB, errB := b(level, first)
		err = cmp.Or(err, errB)
		for i := 0; i < max(len(inA), len(inB)) && err == nil; i++ {
			switch x, y, index := at(inA, i), at(inB, i), first+uint64(i); {
			case x.Matches(y):
			case level > 0:
				err = descend(level-1, index*fsproto.FanOut)
			case index < leaves:
				err = visit(leafPair{index, [2]bool{x != fsproto.Fingerprint{}, y != fsproto.Fingerprint{}}})
			}
		}
		return err
	}
	var top uint8
	for span := uint64(1); span < leaves; span *= fsproto.FanOut {
		top++
	}
	return descend(top, 0)
}

func at(list fsproto.Fingerprints, i int) (f fsproto.Fingerprint) {
	if i < len(list) {
		return list[i]
	}
	return f
}

func (v version) leavesDifferingFrom(other version, visit func(leafPair) error) error {
	if v.Size == other.Size && v.Root.Matches(other.Root) {
		return nil
	}
	return differingLeaves(v.fingerprints, other.fingerprints, max(v.leaves(), other.leaves()), visit)
}

func isUnchanged(a, b *fsproto.Description) bool { return *a == *b && a.Root.Matches(b.Root) }

// changedFiles visits the numbers whose inodes may differ, if either is a file with a name.
func changedFiles(a, b *State, visit func(before, after version) error) error {
	tableA, err := a.version(inodeFile)
	tableB, errB := b.version(inodeFile)
	if err := cmp.Or(err, errB); err != nil {
		return err
	}
	return tableA.leavesDifferingFrom(tableB, func(leaf leafPair) error {
		for i := range uint64(fsproto.InodesPerLeaf) {
			number := fsproto.FileNumber(leaf.index*fsproto.InodesPerLeaf + i)
			before, err := a.version(number)
			after, errB := b.version(number)
			if err = cmp.Or(err, errB); err == nil && (isNamed(&before.Attr) || isNamed(&after.Attr)) && !isUnchanged(&before.Description, &after.Description) {
				err = visit(before, after)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// changedEntries returns the entries that only the first of two states of a directory has, and those that only the second has.
func changedEntries(before, after version) (only [2][]fsproto.Entry, err error) {
	var found [2][]fsproto.Entry
	err = before.leavesDifferingFrom(after, func(leaf leafPair) error {
		depth := bits.Len64(leaf.index+1) - 1 // the buckets are a trie, laid out like a heap
		start := (leaf.index + 1 - 1<<depth) * (fsproto.EndOfDirectory >> depth)
		for side, v := range []version{before, after} {
			if leaf.isFilled[side] {
				entries, err := v.entriesBetween(v.File, start, start+1)
				if found[side] = append(found[side], entries...); err != nil {
					return err
				}
			}
		}
		return nil
	})
	for side := range found {
		other := map[fsproto.Entry]bool{}
		for _, e := range found[1-side] {
			other[e] = true
		}
		for _, e := range found[side] {
			// A name that was removed and made again can have got the same number.
			x, errX := before.inode(e.File)
			y, errY := after.inode(e.File)
			if err = cmp.Or(err, errX, errY); !other[e] || !isSameFile(&x.Attr, &y.Attr) {
				only[side] = append(only[side], e)
			}
		}
	}
	return only, err
}

var errDiffers = errors.New("the content differs")

// hasContentOf compares what two files hold, unless they are directories.
func (v version) hasContentOf(other version) (bool, error) {
	switch {
	case v.Mode.Kind() != other.Mode.Kind() || v.Device != other.Device || v.Size != other.Size && !isDirectory(&v.Attr):
		return false, nil
	case v.Size == 0 || isDirectory(&v.Attr) || isSameFile(&v.Attr, &other.Attr) && v.Root.Matches(other.Root):
		return true, nil
	}
	err := v.with(v.File, func(a node) error {
		return other.with(other.File, func(b node) error {
			if v.Mode.Kind() != fsproto.KindSymlink {
				return compareRegular(v, other, a, b)
			}
			x, err := a.ReadLink(".")
			y, errB := b.ReadLink(".")
			if err = cmp.Or(err, errB); err == nil && x != y {
				return errDiffers
			}
			return err
		})
	})
	if errors.Is(err, errDiffers) {
		return false, nil
	}
	return err == nil, err
}

func compareRegular(v, other version, a, b node) error {
	x, err := a.Open(".")
	if err != nil {
		return err
	}
	defer x.Close()
	y, err := b.Open(".")
	if err != nil {
		return err
	}
	defer y.Close()
	buffer := make([]byte, 2*min(v.Size, fsproto.WindowSize))
	runs, err := v.runsDifferingFrom(other)
	for i := 0; i < len(runs) && err == nil; i++ {
		err = compareRun(x, y, run{runs[i].start, min(runs[i].end, int64(v.Size))}, buffer)
	}
	return err
}

// A run is the bytes of a file from start up to end.
type run struct{ start, end int64 }

// runsDifferingFrom returns where two files may differ. Fingerprints of files with different numbers tell only where the holes are.
func (v version) runsDifferingFrom(other version) (runs []run, err error) {
	ours := v.fingerprints
	if v.File != other.File {
		ours = func(level uint8, first uint64) (fsproto.Fingerprints, error) {
			found, err := v.fingerprints(level, first)
			for i := range found {
				if found[i] != (fsproto.Fingerprint{}) {
					found[i] = fsproto.Unsettled()
				}
			}
			return found, err
		}
	}
	err = differingLeaves(ours, other.fingerprints, max(v.leaves(), other.leaves()), func(leaf leafPair) error {
		start := int64(leaf.index) * fsproto.BlockSize
		if last := len(runs) - 1; last >= 0 && runs[last].end == start {
			runs[last].end += fsproto.BlockSize
		} else {
			runs = append(runs, run{start, start + fsproto.BlockSize})
		}
		return nil
	})
	return runs, err
}

func compareRun(x, y *client.File, r run, buffer []byte) error {
	for half := int64(len(buffer) / 2); r.start < r.end; r.start += half {
		var read [2][]byte
		for side, file := range []*client.File{x, y} {
			part := buffer[int64(side)*half:][:min(half, r.end-r.start)]
			n, err := file.ReadAt(part, r.start)
			if read[side] = part[:n]; err != nil && !errors.Is(err, io.EOF) {
				return err
			}
		}
		if !bytes.Equal(read[0], read[1]) {
			return errDiffers
		}
	}
	return nil
}

func (v version) xattrs() (xattrs fsproto.Xattrs, err error) {
	if v.HasXattrs {
		err = v.with(v.File, func(n node) (err error) {
			xattrs, err = n.Xattrs(".")
			return err
		})
	}
	return xattrs, err
}

func isSameXattr(a, b fsproto.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }

// hasAttributesOf leaves out the times that a directory gets from its entries.
func (v version) hasAttributesOf(other version) (bool, error) {
	if v.Mode != other.Mode || v.UID != other.UID || v.GID != other.GID || v.Modified != other.Modified && !isDirectory(&v.Attr) ||
		v.Scheme != other.Scheme && isDirectory(&v.Attr) {
		return false, nil
	}
	ours, err := v.xattrs()
	theirs, errB := other.xattrs()
	return slices.EqualFunc(ours, theirs, isSameXattr), cmp.Or(err, errB)
}

func (v version) looksLike(other version) (bool, error) {
	if isSame, err := v.hasAttributesOf(other); !isSame || err != nil {
		return false, err
	}
	return v.hasContentOf(other)
}
