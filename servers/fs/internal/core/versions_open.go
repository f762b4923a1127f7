//go:build !minimal

package core

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// Each line numbers its new files by itself. So a file is identified across lines by its time of creation.

// differingLeaves calls visit for each leaf of a file that may differ in next. Below a node that v cannot read, it may
// miss leaves that next lacks, and then sets move.IsUnknown.
func (v *Volume) differingLeaves(next *Volume, of fsproto.Blocks, move *volume.Move, visit func(leaf uint64) error) error {
	ours, unread := v.Fingerprints(of)
	theirs, err := next.Fingerprints(of)
	ours, theirs = append(ours, make(fsproto.Fingerprints, fanOut-len(ours))...), append(theirs, make(fsproto.Fingerprints, fanOut-len(theirs))...)
	move.IsUnknown = move.IsUnknown || unread != nil
	for i := uint64(0); i < fanOut && err == nil; i++ {
		switch {
		case ours[i].Matches(theirs[i]):
		case of.Level == 0:
			err = visit(of.First + i)
		default:
			err = v.differingLeaves(next, fsproto.Blocks{File: of.File, Level: of.Level - 1, First: (of.First + i) * fanOut}, move, visit)
		}
	}
	return err
}

func wholeOf(file fsproto.FileNumber) fsproto.Blocks {
	return fsproto.Blocks{File: file, Level: rootLevel(blocksIn(fsproto.MaxFileSize))}
}

// A keptVersion identifies the conflict copy that holds a version of a file.
type keptVersion struct {
	mark     uint32
	modified fsproto.Time
}

// An inodeComparison collects the inodes in which two lines differ.
type inodeComparison struct {
	hadBefore  map[fsproto.Time]bool
	byCreation map[fsproto.Time]fsproto.FileNumber // of the files that are new at their numbers
	copies     map[keptVersion]fsproto.Time
	open       map[fsproto.FileNumber]openInode
}

type openInode struct {
	modified fsproto.Time
	stays    bool
}

func (c *inodeComparison) addLeaf(v, next *Volume, leaf uint64) error {
	first := fsproto.FileNumber(leaf * inodesPerBlock)
	ours, _ := v.Describe(first) // the old line's files may be gone; no open file is then taken for the loser of a conflict
	theirs, err := next.Describe(first)
	ours, theirs = append(ours, make(fsproto.Descriptions, inodesPerBlock)...), append(theirs, make(fsproto.Descriptions, inodesPerBlock)...)
	for i := range fsproto.FileNumber(inodesPerBlock) {
		was, is := &ours[i], &theirs[i]
		if *was == *is && was.Root.Matches(is.Root) && was.Mode != 0 {
			continue
		}
		if c.hadBefore[was.Created] = true; is.Mode.Valid() && is.Links > 0 && is.Created != was.Created {
			c.byCreation[is.Created], c.copies[keptVersion{is.Created.Nanoseconds, is.Modified}] = first+i, is.Created
		}
		if open, isOpen := v.opened[first+i]; isOpen {
			c.open[first+i] = openInode{was.Modified, is.Created == open.created && (is.Links > 0 || open.orphaned)}
		}
	}
	return err
}

// compareOpenFiles finds each open file in next, and gives no two files the same number. It prefers the conflict copy
// that holds this machine's version.
func (v *Volume) compareOpenFiles(next *Volume) (*volume.Move, error) {
	move := &volume.Move{To: next, Numbers: map[fsproto.FileNumber]fsproto.FileNumber{}}
	c := inodeComparison{map[fsproto.Time]bool{}, map[fsproto.Time]fsproto.FileNumber{}, map[keptVersion]fsproto.Time{}, map[fsproto.FileNumber]openInode{}}
	err := v.differingLeaves(next, wholeOf(inodeFile), move, func(leaf uint64) error { return c.addLeaf(v, next, leaf) })
	for file := range v.opened {
		if _, isSeen := c.open[file]; move.IsUnknown && !isSeen && err == nil {
			err = c.addLeaf(v, next, uint64(file/inodesPerBlock))
		}
	}
	isTaken := map[fsproto.FileNumber]bool{}
	for file, found := range c.open {
		open, number := v.opened[file], file
		if copied, isKept := c.copies[keptVersion{open.created.ConflictMark(v.store.Machine()), found.modified}]; isKept && !c.hadBefore[copied] {
			number = c.byCreation[copied]
		} else if !found.stays && file != volume.RootDirectory {
			number = c.byCreation[open.created]
		}
		if move.Numbers[file] = number; isTaken[number] {
			move.Numbers[file] = 0
		}
		if isTaken[number] = true; open.orphaned && move.Numbers[file] != file {
			err = cmp.Or(err, errNeedsMerge)
		}
	}
	for file, number := range move.Numbers {
		if move.Changes = append(move.Changes, fsproto.Change{File: file, Content: true}); err == nil && number != 0 {
			v.compareNames(next, file, number, move)
		}
	}
	return move, err
}

// compareNames notes the names in a directory that now lead to other files.
func (v *Volume) compareNames(next *Volume, file, number fsproto.FileNumber, move *volume.Move) {
	if attr, err := next.Stat(Place{Base: number}); err == nil && attr.Mode.Kind() != fsproto.KindDirectory {
		return
	}
	ranges := [][2]uint64{{0, fsproto.EndOfDirectory}}
	if file == number {
		ranges = nil
		err := v.differingLeaves(next, wholeOf(file), move, func(leaf uint64) error {
			ranges = append(ranges, bucketRange(leaf))
			return nil
		})
		move.IsUnknown = move.IsUnknown || err != nil
	}
	named := [2]map[string]fsproto.FileNumber{{}, {}}
	for side, in := range []*Volume{v, next} {
		for _, positions := range ranges {
			for position := positions[0]; position < positions[1]; {
				listing, err := in.ReadDir(Place{Base: []fsproto.FileNumber{file, number}[side]}, position)
				if position = listing.Next; cmp.Or(err, listing.Damage) != nil {
					move.IsUnknown = true
					return
				}
				for _, e := range slices.DeleteFunc(listing.Entries, func(e fsproto.Entry) bool { return e.Position >= positions[1] }) {
					named[side][e.Name] = e.File
				}
			}
		}
	}
	for name, was := range named[0] {
		if _, isOpen := v.opened[was]; named[1][name] == 0 || isOpen && move.NumberOf(was) != named[1][name] {
			move.Changes = append(move.Changes, fsproto.Change{File: file, Name: name})
		}
		delete(named[1], name)
	}
	for name := range named[1] {
		move.Changes = append(move.Changes, fsproto.Change{File: file, Name: name})
	}
}

// bucketRange returns the first hash of a leaf's bucket, and the first hash of the next bucket.
func bucketRange(index uint64) [2]uint64 {
	depth := bits.Len64(index+1) - 1
	start := (index + 1 - 1<<depth) << (crypt.NameHashBits - depth)
	return [2]uint64{start, start + 1<<(crypt.NameHashBits-depth)}
}
