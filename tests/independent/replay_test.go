package independent

import (
	"cmp"
	"maps"
	"time"
)

const (
	recordCreate = iota + 1
	recordCreateNameless
	recordLink
	recordRename
	recordRemove
	recordFree
	recordSetAttributes
	recordSetXattr
	recordRemoveXattr
	recordResize
	recordLinkLeaves
	recordPunch
)

type place struct {
	file uint64
	name string
}

func (d *decoder) place() place { return place{d.varint(), d.string()} }

// at returns nil for a name that is free.
func (v *volume) at(p place) *inode {
	if p.name == "" {
		return v.files[p.file]
	}
	if number, exists := v.files[p.file].entries[p.name]; exists {
		return v.files[number]
	}
	return nil
}

// A change is one record being carried out. It does not keep file 2 or the second free list, which no name leads to.
type change struct {
	*volume
	now timestamp
}

func (v *volume) replay(d decoder, start uint64) {
	kind, now, at := d.varint(), time.Unix(0, int64(start+d.varint())), d.place()
	c, in := change{v, timestamp{now.Unix(), uint64(now.Nanosecond())}}, v.at(at)
	switch kind {
	case recordCreate:
		c.attach(at, c.create(v.files[at.file], &d))
	case recordCreateNameless:
		c.create(in, &d)
	case recordLink, recordRename:
		c.linkOrRename(at, kind == recordRename, &d)
	case recordRemove:
		c.remove(at, &d)
	case recordFree:
	case recordSetAttributes:
		c.setAttributes(in, &d)
	case recordSetXattr, recordRemoveXattr:
		name, value := d.string(), d.string()
		if in.xattrs[name], in.changed = value, c.now; kind == recordRemoveXattr {
			delete(in.xattrs, name)
		}
		if len(in.xattrs) > 0 {
			c.allocate() // the file that holds them uses up a number
		}
	case recordResize:
		in.size = d.varint()
		maps.DeleteFunc(in.leaves, func(index uint64, _ link) bool { return index >= leavesIn(in.size) })
		if timesStay := d.flag(); !timesStay {
			c.modify(in)
		}
	case recordLinkLeaves:
		first, end, links := d.varint(), d.varint(), list(&d, (*decoder).link)
		for i := range end - first {
			in.leaves[first+i] = links[min(int(i), len(links)-1)]
		}
	case recordPunch:
		first, end := d.varint(), d.varint()
		maps.DeleteFunc(in.leaves, func(index uint64, _ link) bool { return first <= index && index < end })
		c.modify(in)
	default:
		panic(refusal("a record is unknown"))
	}
	d.end()
}

func (c change) modify(in *inode) { in.modified, in.changed = c.now, c.now }

func (c change) allocate() *inode {
	in := &inode{number: c.files[0].nextFree, leaves: map[uint64]link{}, entries: map[string]uint64{}}
	if in.number == 0 {
		in.number, c.files = uint64(len(c.files)), append(c.files, in)
	} else {
		c.files[0].nextFree, c.files[in.number] = c.files[in.number].nextFree, in
	}
	return in
}

func (c change) create(directory *inode, d *decoder) *inode {
	const setGroupID = 0o2000
	in := c.allocate()
	in.accessed, in.modified, in.changed, in.created = c.now, c.now, c.now, c.now
	in.mode, in.xattrs = d.varint(), map[string]string{}
	if device := d.varint(); in.kind() == kindCharacterDevice || in.kind() == kindBlockDevice {
		in.device = device
	}
	in.target, in.plaintext, in.scheme = d.string(), d.flag(), max(scheme(d.varint()), merkle)
	in.owner, in.group = directory.owner, directory.group
	if hasOwner := d.flag(); hasOwner {
		if in.owner, in.group = d.varint(), d.varint(); directory.mode&setGroupID != 0 {
			if in.group = directory.group; in.kind() == kindDirectory {
				in.mode |= setGroupID
			}
		}
	}
	if in.kind() == kindDirectory {
		in.links = 2
	}
	require(in.number == d.varint(), "a new file has another number")
	return in
}

// counting returns the file whose link count includes the name of in.
func (c change) counting(at place, in *inode) *inode {
	if in.kind() == kindDirectory {
		return c.files[at.file]
	}
	return in
}

func (c change) attach(at place, in *inode) {
	c.files[at.file].entries[at.name], in.changed = in.number, c.now
	c.counting(at, in).links++
	c.modify(c.files[at.file])
}

func (c change) detach(at place) *inode {
	in := c.at(at)
	delete(c.files[at.file].entries, at.name)
	in.changed = c.now
	c.counting(at, in).links--
	c.modify(c.files[at.file])
	return in
}

// remove returns the file that has lost the name, if any.
func (c change) remove(at place, d *decoder) *inode {
	number, _ := d.varint(), d.flag()
	if number == 0 {
		return nil
	}
	in := c.detach(at)
	require(in.number == number, "another file loses the name")
	return in
}

func (c change) linkOrRename(from place, isRename bool, d *decoder) {
	const exchange = 2
	in, to, onConflict, _ := c.at(from), d.place(), d.varint(), d.varint()
	displaced := c.remove(to, d)
	if c.at(to) == in {
		return
	}
	if c.attach(to, in); isRename {
		c.detach(from)
	}
	if onConflict == exchange {
		c.attach(from, displaced)
	}
}

func (c change) setAttributes(in *inode, d *decoder) {
	mask := d.varint()
	has := func(bit int) bool { return mask>>bit&1 == 1 }
	setIf(has(0), &in.mode, in.kind()|d.varint()&0o7777)
	setIf(has(1), &in.owner, d.varint())
	setIf(has(2), &in.group, d.varint())
	setIf(has(3), &in.accessed, d.time())
	setIf(has(4), &in.modified, d.time())
	if in.changed = c.now; has(5) {
		in.changed = d.time()
	}
	if has(7) {
		in.created = d.time()
	}
	if has(6) {
		in.scheme = cmp.Or(scheme(d.varint()), merkle)
	}
}

func setIf[T any](condition bool, field *T, value T) {
	if condition {
		*field = value
	}
}
