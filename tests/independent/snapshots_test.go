package independent

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"testing"
)

const (
	catalogFile = 1 << 33
	archiveFile = catalogFile + 1
)

// writer returns its last state.
func (d *decoder) writer() state {
	last, _, _, _ := d.state(), d.state(), d.varint(), d.flag()
	return last
}

func (v *volume) archived(archive *inode) (history []state) {
	for leaf := range slices.Chunk(v.content(archive), blockSize) {
		d := decoder(leaf)
		if d = d.take(d.uint16()); len(d) == 0 {
			continue
		}
		history = append(history, list(&d, (*decoder).writer)...)
		d.end()
	}
	return history
}

func (v *volume) snapshots() map[string]*volume {
	byName := map[string]*volume{}
	for place := range slices.Chunk(v.content(v.catalog), 512) {
		d := decoder(place)
		if d = d.take(d.uint16()); len(d) == 0 {
			continue
		}
		number, name, _, _, _, inodeZero := d.varint(), d.string(), d.time(), d.varint(), d.state(), d.take(inodeSize)
		d.end()
		byName[name] = &volume{master: v.master, store: &store{below: func(at address) []byte { return v.store.inSnapshot(number, at) }}}
		byName[name].loadFiles(inodeZero)
	}
	return byName
}

func (x index) blockOfSnapshot(number uint64, at address) (block []byte, isFound bool) {
	for died := number; died <= x.table.era; died++ {
		key := address{at.container<<24 + at.position/256, died<<9 + at.position%256}
		if e, isFound := x.find(x.table.retiredRoot, key); isFound && e.born < number {
			return x.blockIn(e, key), true
		}
	}
	if e, isFound := x.find(x.table.root, at); isFound && e.born < number {
		return x.blockIn(e, at), true
	}
	return nil, false
}

func TestMerged(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release fs.FS) {
		if path.Base(t.Name()) == "1" {
			t.Skip("it had no snapshots")
		}
		v := frozenVolume(release, "merged", everything)
		expectListing(t, v.listing(), release, "merged/listing")
		v.checkAnchor(readAnchor(v.master, sub(release, "merged/old-state")))
		snapshots := v.snapshots()
		if want := must(fs.ReadDir(release, "merged/snapshots")); len(snapshots) != len(want) {
			t.Errorf("the snapshots are %q", slices.Sorted(maps.Keys(snapshots)))
		}
		for name, snapshot := range snapshots {
			expectListing(t, snapshot.listing(), release, "merged/snapshots/"+name)
		}
	})
}
