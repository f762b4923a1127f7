package versions

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A ChangeKind says what has become of a path.
type ChangeKind string

// The kinds of change.
const (
	Added    ChangeKind = "added"
	Removed  ChangeKind = "removed"
	Modified ChangeKind = "modified" // in its content, mode, owner, time of modification or extended attributes
	Renamed  ChangeKind = "renamed"
)

// A Change is one difference between two states.
type Change struct {
	Kind        ChangeKind
	Path        string
	From        string // if it was renamed
	IsDirectory bool
}

// A name is a directory entry that only one of two states has.
type name struct {
	place
	file version
}

// A comparison holds the differences between two states while they are paired into changes.
type comparison struct {
	states  [2]*State
	names   [2][]name
	kept    [][2]version // the files that both have, and that may differ
	changes []Change
}

// Diff returns the changes in the order of their paths. A file with several names is modified under one of them.
func Diff(before, after *State) ([]Change, error) {
	c := &comparison{states: [2]*State{before, after}, changes: []Change{}}
	err := changedFiles(before, after, c.note)
	if err == nil {
		err = c.pairByFile()
	}
	for _, pair := range c.kept {
		if err == nil {
			err = c.compare(pair[0], pair[1], func() (string, error) { return after.Path(pair[1].File) })
		}
	}
	if err == nil {
		err = c.pairByPath()
	}
	slices.SortStableFunc(c.changes, func(a, b Change) int { return cmp.Compare(a.Path, b.Path) })
	return slices.Compact(c.changes), err
}

func (c *comparison) note(before, after version) error {
	if isSameFile(&before.Attr, &after.Attr) {
		c.kept = append(c.kept, [2]version{before, after})
	}
	only, err := ownEntries(before, after)
	for side, entries := range only {
		for i := 0; i < len(entries) && err == nil; i++ {
			var file version
			file, err = c.states[side].version(entries[i].File)
			c.names[side] = append(c.names[side], name{place{before.File, entries[i].Name}, file})
		}
	}
	return err
}

// ownEntries is [changedEntries] for any two inodes with one number.
func ownEntries(before, after version) (only [2][]fsproto.Entry, err error) {
	if isSameFile(&before.Attr, &after.Attr) && isDirectory(&before.Attr) {
		return changedEntries(before, after)
	}
	for side, v := range []version{before, after} {
		if isNamed(&v.Attr) && isDirectory(&v.Attr) && err == nil {
			only[side], err = v.entries(v.File)
		}
	}
	return only, err
}

func (c *comparison) compare(before, after version, path func() (string, error)) error {
	isSame, err := before.looksLike(after)
	if isSame || err != nil {
		return err
	}
	found, err := path()
	c.changes = append(c.changes, Change{Kind: Modified, Path: found, IsDirectory: isDirectory(&after.Attr)})
	return err
}

// pair takes the names that have a key in common out of both lists, and passes them to use.
func pair[Key comparable](names *[2][]name, keyOf func(side int, n name) (Key, error), use func(before, after name) error) error {
	waiting, isPaired := map[Key][]int{}, map[int]bool{}
	for i, n := range names[0] {
		key, err := keyOf(0, n)
		if waiting[key] = append(waiting[key], i); err != nil {
			return err
		}
	}
	var left [2][]name
	for _, n := range names[1] {
		key, err := keyOf(1, n)
		if candidates := waiting[key]; len(candidates) == 0 {
			left[1] = append(left[1], n)
		} else if waiting[key], isPaired[candidates[0]] = candidates[1:], true; err == nil {
			err = use(names[0][candidates[0]], n)
		}
		if err != nil {
			return err
		}
	}
	for i, n := range names[0] {
		if !isPaired[i] {
			left[0] = append(left[0], n)
		}
	}
	*names = left
	return nil
}

// An identity lasts as long as its file.
type identity struct {
	number  fsproto.FileNumber
	created fsproto.Time
}

func (v version) identity() identity { return identity{v.File, v.Created} }

func (c *comparison) pairByFile() error {
	return pair(&c.names, func(_ int, n name) (identity, error) { return n.file.identity(), nil }, func(before, after name) error {
		from, err := c.states[0].pathOf(before.place)
		to, errTo := c.states[1].pathOf(after.place)
		if from != to {
			c.changes = append(c.changes, Change{Kind: Renamed, Path: to, From: from, IsDirectory: isDirectory(&after.file.Attr)})
		}
		return cmp.Or(err, errTo)
	})
}

// pairByPath treats a file that has replaced another as a modification, even if their directory has moved.
func (c *comparison) pairByPath() error {
	type key struct {
		directory identity
		path      string
		kind      fsproto.Mode
	}
	byDirectory := func(side int, n name) (key, error) {
		directory, err := c.states[side].version(n.directory)
		return key{directory.identity(), n.name, n.file.Mode.Kind()}, err
	}
	byPath := func(side int, n name) (key, error) {
		path, err := c.states[side].pathOf(n.place)
		return key{path: path, kind: n.file.Mode.Kind()}, err
	}
	for _, keyOf := range []func(int, name) (key, error){byDirectory, byPath} {
		if err := pair(&c.names, keyOf, func(before, after name) error {
			return c.compare(before.file, after.file, func() (string, error) { return c.states[1].pathOf(after.place) })
		}); err != nil {
			return err
		}
	}
	for side, kind := range []ChangeKind{Removed, Added} {
		for _, n := range c.names[side] {
			path, err := c.states[side].pathOf(n.place)
			if c.changes = append(c.changes, Change{Kind: kind, Path: path, IsDirectory: isDirectory(&n.file.Attr)}); err != nil {
				return err
			}
		}
	}
	return nil
}

// BytesChanged returns about how much was written between two states, as far as they can be read.
func BytesChanged(before, after *State) (bytes uint64) {
	_ = changedFiles(before, after, func(old, file version) error {
		if bytes += fsproto.BlockSize; !isSameFile(&old.Attr, &file.Attr) {
			bytes += file.Blocks * fsproto.BlockSize
			return nil
		}
		return file.leavesDifferingFrom(old, func(leafPair) error {
			bytes += fsproto.BlockSize
			return nil
		})
	})
	return bytes
}
