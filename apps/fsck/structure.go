// Package fsck checks that the inodes and directories of a volume agree with each other, and works out what a repair
// would lose.
//
// It runs unconfined in tfs, and no task links it. It holds no key and changes no data, but the user relies on its
// count before consenting to a repair. The fs server authenticates all that it shows, so any problem that this package
// finds was left by damage or by a faulty writer. Of the project it may import only ipc and fsproto.
//
// Unsupported: this package is importable only because the tests under l4linux-shim/ share it with the tfs command. Its
// recorded names keep working. Outside programs should run 'tfs check STORE --json' instead.
package fsck

import (
	"errors"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// What docs/format.md fixes.
const (
	topDirectory    fsproto.FileNumber = 1
	orphanDirectory fsproto.FileNumber = 2 // lists the open files that have no name
	firstFile       fsproto.FileNumber = 3

	kindXattrs fsproto.Mode = 0o160000
)

// A Structure is all inodes of a volume, and how directories name them.
type Structure struct {
	volume *ipc.Cap
	table  fsproto.Inodes // without its List
	files  []file         // by number

	badEntries []entry // of free inodes, or of another kind of file
	duplicates []entry // behind another of the same name, and so never found
	changed    bool    // while it was read
}

// A file is an inode, and what the directories say of it.
type file struct {
	fsproto.Inode
	names    uint32
	namedIn  fsproto.FileNumber // the directory with the last of them
	isOrphan bool

	listed, subdirectories uint64
	lacksEntries           bool // some cannot be read
}

type entry struct {
	directory fsproto.FileNumber
	fsproto.Entry
}

func (f *file) isDirectory() bool { return f.Mode.Kind() == fsproto.KindDirectory }

// file returns a free inode for a number that no file can have.
func (s *Structure) file(number fsproto.FileNumber) *file {
	if number == 0 || number >= s.end() {
		return &file{}
	}
	return &s.files[number]
}

func (s *Structure) end() fsproto.FileNumber { return fsproto.FileNumber(len(s.files)) }

// IsComplete reports whether every inode and every entry could be read.
func (s *Structure) IsComplete() bool {
	inodes, directories := s.unreadable()
	return inodes+directories == 0
}

func (s *Structure) unreadable() (inodes, directories uint64) {
	for number := topDirectory; number < s.end(); number++ {
		if f := s.file(number); f.Unreadable {
			inodes++
		} else if f.lacksEntries {
			directories++
		}
	}
	return inodes, directories
}

func (s *Structure) inUse() (count uint64) {
	for number := topDirectory; number < s.end(); number++ {
		if s.file(number).Mode != 0 {
			count++
		}
	}
	return count
}

// readOnce may see each part of a volume that is changing at another moment.
func readOnce(volume *ipc.Cap) (*Structure, error) {
	s := &Structure{volume: volume}
	if err := s.readInodes(); err != nil {
		return nil, err
	}
	for number := topDirectory; number < s.end(); number++ {
		if f := s.file(number); f.isDirectory() && f.Entries > 0 {
			if err := s.readDirectory(number); err != nil {
				return nil, err
			}
		}
	}
	var last fsproto.Inodes
	err := volume.Call(fsproto.OpInodes, &fsproto.Cursor{File: s.end()}, &last)
	s.changed = last.Changes != s.table.Changes
	return s, err
}

func (s *Structure) readInodes() error {
	for {
		var part fsproto.Inodes
		if err := s.volume.Call(fsproto.OpInodes, &fsproto.Cursor{File: s.end()}, &part); err != nil {
			return err
		}
		if s.end() == 0 {
			s.table = fsproto.Inodes{Changes: part.Changes, InUse: part.InUse, FreeLists: part.FreeLists}
		}
		for _, in := range part.List {
			s.files = append(s.files, file{Inode: in})
		}
		if len(part.List) < fsproto.InodesPerCall {
			return nil
		}
	}
}

func (s *Structure) readDirectory(number fsproto.FileNumber) error {
	directory := s.file(number)
	for position := uint64(0); position != fsproto.EndOfDirectory; {
		var listing fsproto.Listing
		err := s.volume.Call(fsproto.OpEntries, &fsproto.Cursor{File: number, Offset: position}, &listing)
		if errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, syscall.ENOTDIR) { // a writer has freed it since
			listing = fsproto.Listing{Next: fsproto.EndOfDirectory, Damage: err}
		} else if err != nil {
			return err
		}
		directory.lacksEntries = directory.lacksEntries || listing.Damage != nil
		taken := map[string]bool{} // equal names lie in one bucket
		for _, e := range listing.Entries {
			s.add(entry{number, e}, taken[e.Name])
			taken[e.Name] = true
		}
		position = listing.Next
	}
	return nil
}

func (s *Structure) add(e entry, isDuplicate bool) {
	directory, named := s.file(e.directory), s.file(e.File)
	if directory.listed++; e.Kind == fsproto.KindDirectory {
		directory.subdirectories++
	}
	if e.File < firstFile || !named.Mode.Valid() || named.Mode.Kind() != e.Kind {
		s.badEntries = append(s.badEntries, e)
	}
	switch {
	case e.directory == orphanDirectory:
		named.isOrphan = true
	case isDuplicate:
		s.duplicates = append(s.duplicates, e)
	default:
		named.names, named.namedIn = named.names+1, e.directory
	}
}
