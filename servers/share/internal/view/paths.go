package view

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

type site = volume.Site[*node]

// names shows the nodes to package volume.
type names struct{ *Share }

func (names) Kind(n *node) fsproto.Mode         { return n.Mode.Kind() }
func (names) Number(n *node) fsproto.FileNumber { return n.fileNumber() }
func (names) IsRemoved(n *node) bool            { return !n.isNamed() }
func (names) Target(link *node) (string, error) { return link.Target, nil }

func (s names) Parent(n *node) (*node, error) {
	if !n.parent.isHolder() {
		return n.parent, nil
	}
	directory, _ := split(n.path())
	return s.at(directory)
}

// LookUp gives one answer for all that this member may not read, whether it exists or not.
func (s names) LookUp(directory *node, name string) (*node, error) {
	if err := s.moves.checkResolved(directory); err != nil {
		return nil, err
	}
	at, err := s.find(directory, name)
	if err != nil {
		return nil, err
	}
	if at.node() == nil && !at.parent.owningZone().Readers.Has(s.slot) {
		return nil, errNotReadable
	}
	return at.node(), nil
}

// at returns the node at a path that has no links or dots in it.
func (s *Share) at(inShare string) (n *node, err error) {
	n, err = s.file(volume.RootDirectory)
	for name := range strings.SplitSeq(inShare, "/") {
		if name != "" && err == nil {
			var found site
			if found, err = volume.Step(names{s}, nil, n, name); err == nil && found.File == nil {
				err = syscall.ENOENT
			}
			n = found.File
		}
	}
	return n, err
}

// file returns an open file.
func (s *Share) file(number fsproto.FileNumber) (*node, error) {
	n := s.opened[number]
	if number == volume.RootDirectory {
		n = s.top.holder.children[""]
	}
	if n == nil {
		return nil, syscall.ESTALE
	}
	if z := n.owningZone(); z != nil && z.isGone {
		return nil, errNotReadable
	}
	return n, nil
}

func (s *Share) resolve(place volume.Place) (site, error) {
	base, err := s.file(place.Base)
	if err := cmp.Or(err, s.moves.checkResolved(base)); err != nil {
		return site{}, err
	}
	at, err := volume.Resolve(names{s}, place, base)
	return at, cmp.Or(err, s.moves.checkResolved(at.File))
}

func (s *Share) existing(place volume.Place) (*node, error) {
	at, err := s.resolve(place)
	if err != nil || at.File == nil {
		return nil, cmp.Or(err, error(syscall.ENOENT))
	}
	return at.File, nil
}

// A name is one that this member may make, move or remove.
type name struct {
	site
	dentry
}

func (n name) path() string { return n.parent.pathOf(n.key) }

func (s *Share) writableName(place volume.Place) (name, error) {
	place.Follow = false
	at, err := s.resolve(place)
	if err != nil || at.Directory == nil {
		return name{}, cmp.Or(err, error(syscall.EINVAL))
	}
	found := name{at, s.dentryOf(at.Directory, at.Name)}
	return found, found.parent.owningZone().checkWritable()
}

// list returns the entries of a directory, by position.
func (s *Share) list(directory *node) ([]fsproto.Entry, error) {
	if err := s.load(directory); err != nil || directory.listing != nil {
		return directory.listing, err
	}
	listing := []fsproto.Entry{}
	add := func(name string, n *node) {
		position := maphash.String(s.hashing, name) >> 1
		listing = append(listing, fsproto.Entry{Name: name, File: n.number, Kind: n.Mode.Kind(), Position: position})
	}
	for name, z := range s.zonePathsIn(directory) {
		if _, err := s.find(directory, name); err != nil {
			return nil, err
		}
		if z != nil {
			for key, n := range z.holder.children {
				add(name+key, n)
			}
		}
	}
	for name, n := range directory.children {
		if s.dentryOf(directory, name).parent == directory {
			add(name, n)
		}
	}
	slices.SortFunc(listing, func(a, b fsproto.Entry) int { return cmp.Compare(a.Position, b.Position) })
	directory.listing = listing
	return listing, nil
}

// ReadDir implements [volume.Volume].
func (s *Share) ReadDir(place volume.Place, position uint64) (page fsproto.Listing, err error) {
	const pageSize = 200 // entries with the longest names fit a message
	err = s.view(func() error {
		directory, err := s.existing(place)
		if err != nil || !directory.IsDirectory() {
			return cmp.Or(err, error(syscall.ENOTDIR))
		}
		listing, err := s.list(directory)
		if err != nil {
			return fmt.Errorf("the directory: %w", err)
		}
		first, _ := slices.BinarySearchFunc(listing, position, func(e fsproto.Entry, position uint64) int { return cmp.Compare(e.Position, position) })
		if page.Entries, page.Next = listing[first:], fsproto.EndOfDirectory; len(page.Entries) > pageSize {
			page.Entries, page.Next = page.Entries[:pageSize], page.Entries[pageSize].Position
		}
		return nil
	})
	return page, err
}

// ReadLink implements [volume.Volume].
func (s *Share) ReadLink(place volume.Place) (target string, err error) {
	err = s.view(func() error {
		link, err := s.existing(place)
		if err != nil || link.Mode.Kind() != fsproto.KindSymlink {
			return cmp.Or(err, error(syscall.EINVAL))
		}
		target = link.Target
		return nil
	})
	return target, err
}
