package independent

import "math/bits"

const (
	inodeSize    = 256
	inlineSize   = 96
	topDirectory = 1
)

// An inode holds all of its file but the leaves of a regular one, which a transaction may have replaced.
type inode struct {
	attributes
	number, links, owner, group, device uint64
	nextFree, xattrFile                 uint64
	leaves                              map[uint64]link // without holes
	entries                             map[string]uint64
}

func (d *decoder) fixedTime() timestamp { return timestamp{int64(d.uint64()), d.uint32()} }

func (v *volume) loadInode(number uint64, d decoder) *inode {
	in := &inode{number: number, leaves: map[uint64]link{}, entries: map[string]uint64{}}
	root := d.link()
	in.mode, in.links, in.owner, in.group, in.size = d.uint32(), d.uint32(), d.uint32(), d.uint32(), d.uint64()
	in.accessed, in.modified, in.changed, in.created = d.fixedTime(), d.fixedTime(), d.fixedTime(), d.fixedTime()
	in.device, in.nextFree = d.uint64(), d.uint64()
	entryCount := d.uint64()
	in.xattrFile, in.xattrs = d.uint64(), map[string]string{}
	d.take(2) // the levels below
	in.scheme, in.plaintext = max(scheme(d.take(1)[0]), merkle), d.flag()
	inline := d[len(d)-inlineSize:]

	switch {
	case v.scope == namesOnly && in.kind() == kindRegular && number != 0:
	case root == foldedLink:
		v.collectFold(in, 0, inline)
	default:
		v.collectLeaves(in, levelOver(leavesIn(in.size)), 0, root)
	}
	switch {
	case in.kind() == kindDirectory:
		for index := range in.leaves {
			v.loadBucket(in, index)
		}
		require(uint64(len(in.entries)) == entryCount, "a directory miscounts its entries")
	case in.kind() == kindSymlink && in.size <= inlineSize:
		in.target = string(inline[:in.size])
	case in.kind() == kindSymlink:
		in.target = string(v.content(in))
	}
	return in
}

// loadBucket checks what a reader that looks up single names would rely on.
func (v *volume) loadBucket(directory *inode, index uint64) {
	leaf := decoder(v.leaf(directory, index))
	depth := bits.Len64(index+1) - 1
	for d := decoder(leaf.take(leaf.uint16())); len(d) > 0; {
		nameHash, file, _ := d.uint64(), d.uint32(), d.take(1)
		name := d.take(uint64(d.take(1)[0]))
		require(nameHash == le.Uint64(mac(v.master.derive("names"), fixed64(directory.number), name))>>1, "a name has another hash")
		require(index == 1<<depth-1+nameHash>>(63-depth), "a name is in the wrong bucket")
		directory.entries[string(name)] = file
	}
}

func (v *volume) loadFiles(inodeZero []byte) {
	v.files = []*inode{v.loadInode(0, inodeZero)}
	table := v.content(v.files[0])
	for number := uint64(1); number < uint64(len(table)/inodeSize); number++ {
		v.files = append(v.files, v.loadInode(number, table[number*inodeSize:][:inodeSize]))
	}
	for _, in := range v.files {
		if in.xattrFile != 0 {
			d := decoder(v.content(v.files[in.xattrFile]))
			in.xattrs = d.xattrs()
		}
	}
}
