package core

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// Each line numbers its new files by itself. What tells a file in all of them is its time of creation.

// maxConflictCopies of one file and one machine are looked for.
const maxConflictCopies = 16

// differingLeaves visits those of a file that next may have otherwise. What v cannot read differs.
func (v *Volume) differingLeaves(next *Volume, of fsproto.Blocks, visit func(leaf uint64) error) error {
	ours, _ := v.Fingerprints(of)
	theirs, err := next.Fingerprints(of)
	ours, theirs = append(ours, make(fsproto.Fingerprints, fanOut-len(ours))...), append(theirs, make(fsproto.Fingerprints, fanOut-len(theirs))...)
	for i := uint64(0); i < fanOut && err == nil; i++ {
		switch {
		case ours[i].Matches(theirs[i]):
		case of.Level == 0:
			err = visit(of.First + i)
		default:
			err = v.differingLeaves(next, fsproto.Blocks{File: of.File, Level: of.Level - 1, First: (of.First + i) * fanOut}, visit)
		}
	}
	return err
}

func wholeOf(file fsproto.FileNumber) fsproto.Blocks {
	return fsproto.Blocks{File: file, Level: rootLevel(blocksIn(fsproto.MaxFileSize))}
}

// compareOpenFiles finds each in next. It prefers the conflict copy that has got this machine's version of it.
func (v *Volume) compareOpenFiles(next *Volume) (*volume.Move, error) {
	move := &volume.Move{To: next, Numbers: map[fsproto.FileNumber]fsproto.FileNumber{}}
	hadBefore, changed, stays := map[fsproto.Time]bool{}, map[fsproto.Time]fsproto.FileNumber{}, map[fsproto.FileNumber]bool{}
	err := v.differingLeaves(next, wholeOf(inodeFile), func(leaf uint64) error {
		first := fsproto.FileNumber(leaf * inodesPerBlock)
		ours, _ := v.Describe(first)
		theirs, err := next.Describe(first)
		ours, theirs = append(ours, make(fsproto.Descriptions, inodesPerBlock)...), append(theirs, make(fsproto.Descriptions, inodesPerBlock)...)
		for i := range fsproto.FileNumber(inodesPerBlock) {
			if ours[i] == theirs[i] && ours[i].Root.Matches(theirs[i].Root) && ours[i].Mode != 0 {
				continue
			}
			open, isOpen := v.opened[first+i]
			if hadBefore[ours[i].Created] = true; theirs[i].Mode.Valid() && theirs[i].Links > 0 && theirs[i].Created != ours[i].Created {
				changed[theirs[i].Created] = first + i
			}
			if isOpen {
				move.Numbers[first+i], stays[first+i] = 0, theirs[i].Created == open.created && (theirs[i].Links > 0 || open.orphaned)
			}
		}
		return err
	})
	for file := range move.Numbers {
		open := v.opened[file]
		if move.Numbers[file] = changed[open.created]; stays[file] || file == volume.RootDirectory {
			move.Numbers[file] = file
		}
		for i, copied := 0, open.created; i < maxConflictCopies && file != volume.RootDirectory; i++ {
			if copied = copied.OfConflictCopy(v.store.Machine()); changed[copied] != 0 && !hadBefore[copied] {
				move.Numbers[file] = changed[copied]
			}
		}
		if open.orphaned && move.Numbers[file] != file {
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

// compareNames notes those that lead elsewhere now, if the file is a directory.
func (v *Volume) compareNames(next *Volume, file, number fsproto.FileNumber, move *volume.Move) {
	if attr, err := next.Stat(Place{Base: number}); err == nil && attr.Mode.Kind() != fsproto.KindDirectory {
		return
	}
	ranges := [][2]uint64{{0, fsproto.EndOfDirectory}}
	if file == number {
		ranges = nil
		move.IsUnknown = v.differingLeaves(next, wholeOf(file), func(leaf uint64) error {
			ranges = append(ranges, bucketRange(leaf))
			return nil
		}) != nil || move.IsUnknown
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
