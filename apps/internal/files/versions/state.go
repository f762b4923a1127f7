// Package versions compares two states of a volume, and restores or merges one into the other. Its work is proportional
// to the differences: the fs server gives it fingerprints of subtrees, and it skips those that are equal.
//
// It runs unconfined, in tfs and in other programs that boot a system. It holds no key, but is trusted with the whole
// volume, and to copy all of another machine's changes. Of the project it may import only ipc, the fs client, the
// protocols, and the packages retention, transfer and text.
package versions

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// What docs/format.md fixes.
const (
	inodeFile       fsproto.FileNumber = 0
	topDirectory    fsproto.FileNumber = 1
	orphanDirectory fsproto.FileNumber = 2
)

// maxCachedLeaves holds the inodes of 64,000 files.
const maxCachedLeaves = 4096

// A State is a whole volume, or one of its snapshots. It caches inodes, and so assumes that nobody changes them.
type State struct {
	root   *client.Dir
	leaves map[fsproto.FileNumber]fsproto.Descriptions // by their first inode
	places map[fsproto.FileNumber]place                // as far as they were asked for
	// allPlaces is nil until a file's inode has failed to tell its name.
	allPlaces map[fsproto.FileNumber]place
}

// A place is a name in a directory.
type place struct {
	directory fsproto.FileNumber
	name      string
}

// Of takes a capability for all of a state, with the rights to read and to manage it. Without one, the state has no files.
func Of(root *client.Dir) *State {
	return &State{root: root, leaves: map[fsproto.FileNumber]fsproto.Descriptions{}, places: map[fsproto.FileNumber]place{}}
}

func (s *State) call(op ipc.Op, request, reply ipc.Message) error {
	return s.root.Capability().Call(op, request, reply)
}

func (s *State) leafOf(number fsproto.FileNumber) (fsproto.Descriptions, error) {
	first := number - number%fsproto.InodesPerLeaf
	leaf, isCached := s.leaves[first]
	if isCached || s.root == nil {
		return leaf, nil
	}
	if err := s.call(fsproto.OpDescribe, &fsproto.Cursor{File: first}, &leaf); err != nil {
		return nil, err
	}
	if len(s.leaves) == maxCachedLeaves {
		clear(s.leaves)
	}
	s.leaves[first] = leaf
	return leaf, nil
}

// inode returns a free inode for a number past the last one.
func (s *State) inode(number fsproto.FileNumber) (fsproto.Description, error) {
	leaf, err := s.leafOf(number)
	return *inodeIn(leaf, number), err
}

func inodeIn(leaf fsproto.Descriptions, number fsproto.FileNumber) *fsproto.Description {
	if i := int(number % fsproto.InodesPerLeaf); i < len(leaf) && leaf[i].Mode != 0 {
		return &leaf[i]
	}
	return &fsproto.Description{Attr: fsproto.Attr{File: number}}
}

func isDirectory(attr *fsproto.Attr) bool { return attr.Mode.Kind() == fsproto.KindDirectory }

// isNamed is false for a free inode, and for the files that the volume keeps for itself.
func isNamed(attr *fsproto.Attr) bool {
	return attr.Mode.Valid() && attr.Links > 0 && attr.File != inodeFile && attr.File != orphanDirectory
}

// isSameFile tells a file from a later one with its number.
func isSameFile(a, b *fsproto.Attr) bool {
	return isNamed(a) && isNamed(b) && a.File == b.File && a.Created == b.Created && a.Mode.Kind() == b.Mode.Kind()
}

// pages yields a directory's entries, one reply at a time, from one position up to another or a little further.
// A call that fails ends the sequence. Damage inside a page does not.
func (s *State) pages(directory fsproto.FileNumber, start, end uint64) iter.Seq2[fsproto.Listing, error] {
	return func(yield func(fsproto.Listing, error) bool) {
		for at := (fsproto.Cursor{File: directory, Offset: start}); at.Offset < end; {
			var page fsproto.Listing
			if err := s.call(fsproto.OpEntries, &at, &page); err != nil {
				yield(fsproto.Listing{}, err)
				return
			}
			if at.Offset = page.Next; !yield(page, nil) {
				return
			}
		}
	}
}

// entriesBetween lists a directory from one position up to another, or a little further.
func (s *State) entriesBetween(directory fsproto.FileNumber, start, end uint64) (entries []fsproto.Entry, err error) {
	for page, err := range s.pages(directory, start, end) {
		if err := errors.Join(err, page.Damage); err != nil {
			return entries, err
		}
		entries = append(entries, page.Entries...)
	}
	return entries, nil
}

func (s *State) entries(directory fsproto.FileNumber) ([]fsproto.Entry, error) {
	return s.entriesBetween(directory, 0, fsproto.EndOfDirectory)
}

// placeOf returns one of a file's names.
func (s *State) placeOf(number fsproto.FileNumber) (place, error) {
	if at, isKnown := s.places[number]; isKnown {
		return at, nil
	}
	in, err := s.inode(number)
	if err != nil {
		return place{}, err
	}
	if parent, err := s.inode(in.Parent); err == nil && isDirectory(&parent.Attr) {
		near, _ := s.entriesBetween(in.Parent, in.Position, in.Position+1) // the search meets a failure again
		if !hasFile(near, number) && isDirectory(&in.Attr) {
			near, _ = s.entries(in.Parent)
		}
		for _, e := range near {
			s.places[e.File] = place{in.Parent, e.Name}
		}
	}
	if at, isKnown := s.places[number]; isKnown {
		return at, nil
	}
	return s.search(number)
}

func hasFile(entries []fsproto.Entry, number fsproto.FileNumber) bool {
	return slices.ContainsFunc(entries, func(e fsproto.Entry) bool { return e.File == number })
}

// search finds a file's name by listing all directories. It lists them only once.
func (s *State) search(number fsproto.FileNumber) (at place, failure error) {
	if s.allPlaces == nil {
		s.allPlaces = map[fsproto.FileNumber]place{}
		for pending := []fsproto.FileNumber{topDirectory}; len(pending) > 0; pending = pending[1:] {
			entries, err := s.entries(pending[0])
			if failure == nil {
				failure = err
			}
			for _, e := range entries {
				if _, isKnown := s.allPlaces[e.File]; !isKnown && e.Kind == fsproto.KindDirectory {
					pending = append(pending, e.File)
				}
				s.allPlaces[e.File] = place{pending[0], e.Name}
			}
		}
	}
	if at, isKnown := s.allPlaces[number]; isKnown {
		return at, nil
	}
	return at, errors.Join(failure, fmt.Errorf("the name of file #%d: %w", number, fs.ErrNotExist))
}

// Path returns one of a file's paths.
func (s *State) Path(number fsproto.FileNumber) (string, error) {
	var names []string
	for number != topDirectory && len(names) <= fsproto.MaxDepth+1 {
		at, err := s.placeOf(number)
		if err != nil {
			return "", err
		}
		names, number = append(names, at.name), at.directory
	}
	slices.Reverse(names)
	return "/" + path.Join(names...), nil
}

func (s *State) pathOf(at place) (string, error) {
	directory, err := s.Path(at.directory)
	return path.Join(directory, at.name), err
}

// A node is an open file of any kind. Its methods take "." for itself.
type node struct {
	*client.Dir
	fsproto.Opened
}

func (s *State) open(number fsproto.FileNumber) (n node, err error) {
	err = s.call(fsproto.OpOpenNumber, &fsproto.Cursor{File: number}, &n.Opened)
	n.Dir = s.root.At(n.Handle)
	return n, err
}

// with runs use on an open file.
func (s *State) with(number fsproto.FileNumber, use func(node) error) error {
	n, err := s.open(number)
	if err != nil {
		return err
	}
	defer n.Close()
	return use(n)
}

// link gives the file another name.
func (n node) link(directory node, name string, onConflict fsproto.OnConflict) error {
	request := fsproto.MoveRequest{From: fsproto.Place{Handle: n.Handle}, To: fsproto.Place{Handle: directory.Handle, Path: name}, OnConflict: onConflict}
	return n.Capability().Call(fsproto.OpLink, &request, nil)
}

// lookUp returns no mode for a name that is free.
func (n node) lookUp(name string) (fsproto.Attr, error) {
	info, err := n.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return fsproto.Attr{}, nil
	}
	if err != nil {
		return fsproto.Attr{}, err
	}
	return *client.AttrOf(info), nil
}
