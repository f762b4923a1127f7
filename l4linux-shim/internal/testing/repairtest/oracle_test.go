package repairtest

import (
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const fanOut = 128

// containerLength is length(n) of docs/format.md.
func containerLength(leaves uint64) (total uint64) {
	for total = leaves; leaves > 1; total += leaves {
		leaves = (leaves + fanOut - 1) / fanOut
	}
	return total
}

// inodeLeaf returns the block that holds an inode.
func inodeLeaf(file fsproto.FileNumber) block {
	return block{0, blockproto.Position(containerLength(uint64(file)/inodesPerLeaf+1) - 1)}
}

// leavesBelow inverts the table of positions in docs/format.md.
func leavesBelow(position blockproto.Position) span {
	leaf := uint64(sort.Search(1<<32, func(n int) bool { return containerLength(uint64(n)+1) > uint64(position) }))
	if uint64(position) == containerLength(leaf+1)-1 {
		return span{leaf, leaf + 1}
	}
	width := uint64(fanOut)
	for range uint64(position) - containerLength(leaf) {
		width *= fanOut
	}
	return span{leaf / width * width, leaf/width*width + width}
}

// An oracle knows a volume as it would be without damage, and works out from the format alone what the damage covers.
type oracle struct {
	whole        inventory
	checkpointed []fsproto.Inode
	topEntries   []fsproto.Entry               // at the checkpoint
	covered      map[fsproto.FileNumber][]span // leaves
}

func (o *oracle) hasScheme(file fsproto.FileNumber) bool {
	it := o.whole[file]
	return it != nil && it.Mode.Kind() == fsproto.KindRegular && it.Scheme > fsproto.Merkle
}

// cover returns the file that a block belongs to, and the leaves that depend on the block.
func (o *oracle) cover(b block) (fsproto.FileNumber, span) {
	file, leaves := fsproto.FileNumber(b.container%blockproto.NodeContainers), leavesBelow(b.position)
	switch {
	case b.container >= blockproto.NodeContainers:
		return file, span{leaves.first * fanOut, leaves.end * fanOut}
	case o.hasScheme(file):
		return file, span{uint64(b.position), uint64(b.position) + 1}
	}
	return file, leaves
}

func (o *oracle) coversLeaf(file fsproto.FileNumber, leaf uint64) bool {
	return slices.ContainsFunc(o.covered[file], func(s span) bool { return s.has(leaf) })
}

// coversInode is false for a file that was made after the checkpoint, since the journal has all of it.
func (o *oracle) coversInode(file fsproto.FileNumber) bool {
	return o.coversLeaf(0, uint64(file/inodesPerLeaf)) && int(file) < len(o.checkpointed) && o.checkpointed[file].Mode != 0
}

// coversName looks at each bucket that the name can lie in.
func (o *oracle) coversName(n name) bool {
	for depth := range 16 {
		if o.coversLeaf(n.directory, 1<<depth-1+n.hash>>(63-depth)) {
			return true
		}
	}
	return o.coversInode(n.directory)
}

// coversXattrs includes the checkpoint's, from which a replay computes the later ones.
func (o *oracle) coversXattrs(file fsproto.FileNumber) bool {
	if int(file) >= len(o.checkpointed) {
		return false
	}
	holder := o.checkpointed[file].Xattrs
	return holder != 0 && (o.coversInode(holder) || len(o.covered[holder]) > 0)
}

// judge returns all that a repair has lost, changed or made up beyond the damage.
func (o *oracle) judge(repaired inventory) (faults []string) {
	shelter := fsproto.FileNumber(0)
	for number, it := range repaired {
		if it.names[0].directory == top && it.names[0].text == "lost+found" {
			shelter = number
		} else if o.whole[number] == nil {
			faults = append(faults, fmt.Sprintf("#%d has come from nowhere, as %.30v", number, it.names))
		}
	}
	for _, number := range slices.Sorted(maps.Keys(o.whole)) {
		for _, fault := range o.judgeFile(o.whole[number], repaired[number], shelter) {
			faults = append(faults, fmt.Sprintf("#%d (%o) %s", number, o.whole[number].Mode, fault))
		}
	}
	return faults
}

func (o *oracle) judgeFile(want, got *item, shelter fsproto.FileNumber) (faults []string) {
	switch {
	case o.coversInode(want.File) && (got == nil || want.File == top):
		return nil
	case got == nil && want.Mode.Kind() == fsproto.KindSymlink && len(o.covered[want.File]) > 0:
		return nil
	case got == nil:
		return []string{"is lost"}
	}
	if got.Mode != want.Mode || got.Created != want.Created || got.target != want.target ||
		want.Mode.Kind() != fsproto.KindDirectory && (got.Size != want.Size || got.Modified != want.Modified) {
		faults = append(faults, fmt.Sprintf("is %+v, and was %+v", got.Attr, want.Attr))
	}
	if got.xattrs != want.xattrs && (got.xattrs != "" || !o.coversXattrs(want.File)) {
		faults = append(faults, "has other extended attributes")
	}
	for _, n := range want.names {
		if !slices.Contains(got.names, n) && !o.coversName(n) {
			faults = append(faults, fmt.Sprintf("has lost its name %.30v", n))
		}
	}
	for _, n := range got.names {
		if !slices.Contains(want.names, n) && (n.directory != shelter || n.text != fmt.Sprint("#", want.File) || len(got.names) > 1) {
			faults = append(faults, fmt.Sprintf("has gained the name %.30v", n))
		}
	}
	return append(faults, o.judgeContent(want, got)...)
}

func (o *oracle) judgeContent(want, got *item) (faults []string) {
	for _, lost := range got.givenUp {
		if !slices.ContainsFunc(o.covered[want.File], func(s span) bool { return s.has(lost.first) && s.has(lost.end-1) }) {
			faults = append(faults, fmt.Sprintf("has lost the leaves %v", lost))
		}
	}
	for leaf, checksum := range got.leaves {
		if want.leaves[leaf] != checksum {
			faults = append(faults, fmt.Sprintf("has wrong data in leaf %d", leaf))
		}
	}
	for leaf := range want.leaves {
		if _, kept := got.leaves[leaf]; !kept && !slices.ContainsFunc(got.givenUp, func(s span) bool { return s.has(leaf) }) {
			faults = append(faults, fmt.Sprintf("has lost leaf %d without a word", leaf))
		}
	}
	return faults
}
