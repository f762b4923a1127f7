package versions

import (
	"errors"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Damage is a file of which some blocks fail to authenticate.
type Damage struct {
	File fsproto.FileNumber
	Path string // or what else can be said of it
}

var errDamaged = errors.New("a block is damaged")

// Verify authenticates all blocks of s that it does not share with verified, a state that was found to have the known
// damage and no other. verified may be nil, and may be changing.
func (s *State) Verify(verified *State, known []Damage) (found []Damage, err error) {
	if slices.ContainsFunc(known, func(d Damage) bool { return d.File == inodeFile }) {
		verified, known = nil, nil
	}
	isSeen := map[fsproto.FileNumber]bool{}
	note := func(number fsproto.FileNumber, err error) error {
		if !errors.Is(err, ipc.ErrIntegrity) && !errors.Is(err, errDamaged) {
			return err
		}
		if !isSeen[number] {
			isSeen[number], found = true, append(found, Damage{number, s.describe(number)})
		}
		return nil
	}
	verifyFile := func(number fsproto.FileNumber, against *State) error {
		v, err := s.version(number)
		if err != nil {
			return note(inodeFile, err)
		}
		if v.Mode == 0 || v.Links == 0 || number == orphanDirectory {
			return nil
		}
		return note(number, v.verify(against))
	}
	for _, d := range known {
		if err := verifyFile(d.File, nil); err != nil {
			return nil, err
		}
	}
	table, err := s.version(inodeFile)
	if err != nil {
		return found, note(inodeFile, err)
	}
	intact := func(level uint8, first uint64) (fsproto.Fingerprints, error) {
		some, err := table.fingerprints(level, first)
		return some, note(inodeFile, err)
	}
	err = differingLeaves(intact, verified.orHoles(inodeFile), table.leaves(), func(leaf leafPair) (err error) {
		for i := uint64(0); i < fsproto.InodesPerLeaf && leaf.isFilled[0] && err == nil; i++ {
			err = verifyFile(fsproto.FileNumber(leaf.index*fsproto.InodesPerLeaf+i), verified)
		}
		return err
	})
	return found, err
}

// orHoles returns a file's fingerprints, with holes for all that cannot be read or that no check has covered.
func (s *State) orHoles(number fsproto.FileNumber) fingerprinter {
	var v version
	if s != nil {
		if v, _ = s.version(number); v.Links == 0 && number != inodeFile {
			v.Mode = 0
		}
	}
	return func(level uint8, first uint64) (fsproto.Fingerprints, error) {
		found, _ := v.fingerprints(level, first)
		return found, nil
	}
}

func (v version) verify(against *State) error {
	if against != nil {
		if other, err := against.inode(v.File); err == nil && isUnchanged(&v.Description, &other) {
			return nil
		}
	}
	var reached uint64
	return differingLeaves(v.fingerprints, against.orHoles(v.File), v.leaves(), func(leaf leafPair) error {
		if offset := leaf.index * fsproto.BlockSize; leaf.isFilled[0] && offset >= reached {
			var next fsproto.Range
			if err := v.call(fsproto.OpFindDamage, &fsproto.Cursor{File: v.File, Offset: offset}, &next); err != nil {
				return err
			}
			if reached = next.Offset; next.Length > 0 {
				return errDamaged
			}
		}
		return nil
	})
}

// IsIntact reads all blocks of a file.
func (s *State) IsIntact(number fsproto.FileNumber) (bool, error) {
	v, err := s.version(number)
	if err == nil {
		err = v.verify(nil)
	}
	if errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, errDamaged) {
		return false, nil
	}
	return err == nil, err
}

func (s *State) describe(number fsproto.FileNumber) string {
	if number == inodeFile {
		return "(tables)"
	}
	if in, err := s.inode(number); err == nil && !in.Mode.Valid() {
		return fmt.Sprintf("(extended attributes #%d)", number)
	}
	if path, err := s.Path(number); err == nil {
		return path
	}
	return fmt.Sprintf("(file #%d)", number)
}

// Find returns the path that a file of another state has in s, if any.
func (s *State) Find(file *fsproto.Attr) (path string, isFound bool) {
	if in, err := s.inode(file.File); err != nil || !isSameFile(&in.Attr, file) {
		return "", false
	}
	path, err := s.Path(file.File)
	return path, err == nil
}
