package versions

import (
	"cmp"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// counterparts finds the files of the base and of theirs in the draft.
type counterparts struct {
	// Of the inodes in which the draft and the base differ.
	byCreation map[fsproto.Time]fsproto.FileNumber
	byMark     map[uint32][]fsproto.Time // the nanoseconds of those times
	isInBase   map[fsproto.Time]bool

	known     map[identity]fsproto.FileNumber
	isCopied  map[fsproto.FileNumber]bool         // from theirs, by this merge
	changedAt map[fsproto.FileNumber]fsproto.Time // before this merge
	unified   map[fsproto.FileNumber]fsproto.FileNumber
}

func (m *Merge) indexOurs() error {
	m.counterparts = counterparts{
		map[fsproto.Time]fsproto.FileNumber{}, map[uint32][]fsproto.Time{}, map[fsproto.Time]bool{}, map[identity]fsproto.FileNumber{}, map[fsproto.FileNumber]bool{},
		map[fsproto.FileNumber]fsproto.Time{}, map[fsproto.FileNumber]fsproto.FileNumber{},
	}
	return changedFiles(m.base, m.ours, func(before, after version) error {
		if isNamed(&before.Attr) {
			m.isInBase[before.Created] = true
		}
		if isNamed(&after.Attr) && !isSameFile(&before.Attr, &after.Attr) {
			m.noteCreation(after.Created, after.File)
		}
		return nil
	})
}

func (c *counterparts) noteCreation(created fsproto.Time, file fsproto.FileNumber) {
	c.byCreation[created], c.byMark[created.Nanoseconds] = file, append(c.byMark[created.Nanoseconds], created)
}

func (c *counterparts) isTaken(created fsproto.Time) bool {
	return c.byCreation[created] != 0 || c.isInBase[created]
}

// counterpart returns 0 for a file that the draft lacks.
func (m *Merge) counterpart(v version) (fsproto.FileNumber, error) {
	number, isKnown := m.known[v.identity()]
	if !isKnown {
		ours, err := m.find(v)
		if err != nil {
			return 0, err
		}
		number, m.known[v.identity()], m.changedAt[ours.File] = ours.File, ours.File, ours.Changed
	}
	return m.resolve(number), nil
}

// resolve returns the file into which a file has been merged, or the file itself.
func (c *counterparts) resolve(number fsproto.FileNumber) fsproto.FileNumber {
	for c.unified[number] != 0 {
		number = c.unified[number]
	}
	return number
}

func (m *Merge) find(v version) (found version, err error) {
	if v.File == topDirectory {
		return m.ours.current(topDirectory)
	}
	if found, err = m.findConflictCopy(v); err != nil || found.File != 0 {
		return found, err
	}
	for _, number := range []fsproto.FileNumber{v.File, m.byCreation[v.Created]} {
		ours, err := m.ours.current(number)
		if err != nil || isNamed(&ours.Attr) && ours.Created == v.Created && ours.Mode.Kind() == v.Mode.Kind() {
			return ours, err
		}
	}
	if v.State != m.base || isDirectory(&v.Attr) {
		return version{}, nil
	}
	// Of two files that were made alike and under one name, an earlier merge has kept one.
	number, err := m.atPlaceOf(v)
	if found, err = m.versionOrNone(number, err); err != nil || found.File == 0 || m.byCreation[found.Created] != number || m.isInBase[found.Created] {
		return version{}, err
	}
	if isSame, err := isAlike(found.hasContentOf(v)); !isSame {
		return version{}, err
	}
	return found, nil
}

func (m *Merge) versionOrNone(number fsproto.FileNumber, err error) (version, error) {
	if number == 0 || err != nil {
		return version{}, err
	}
	return m.ours.current(number)
}

// findConflictCopy lets a machine that has not yet heard of a conflict go on changing its own version.
func (m *Merge) findConflictCopy(v version) (version, error) {
	if v.State != m.base || v.Mode.Kind() != fsproto.KindRegular {
		return version{}, nil
	}
	for _, created := range m.byMark[v.Created.ConflictMark(m.Theirs)] {
		if m.isInBase[created] {
			continue
		}
		copied, err := m.ours.current(m.byCreation[created])
		if err != nil {
			return version{}, err
		}
		if isSame, err := isAlike(copied.hasContentOf(v)); isSame || err != nil {
			return copied, err
		}
	}
	return version{}, nil
}

// atPlaceOf returns what the draft has under a file's name.
func (m *Merge) atPlaceOf(v version) (fsproto.FileNumber, error) {
	name, err := v.placeOf(v.File)
	parent, errParent := v.version(name.directory)
	if err := cmp.Or(err, errParent); err != nil {
		return 0, err
	}
	if name.directory, err = m.directoryCounterpart(parent); err != nil || name.directory == 0 {
		return 0, err
	}
	present, err := m.lookUp(name)
	return present.File, err
}

// directoryCounterpart is [Merge.counterpart] for a directory whose entries are to be found. One of the same name will do.
func (m *Merge) directoryCounterpart(v version) (fsproto.FileNumber, error) {
	if number, err := m.counterpart(v); number != 0 || err != nil {
		return number, err
	}
	found, err := m.versionOrNone(m.atPlaceOf(v))
	if !isDirectory(&found.Attr) {
		return 0, err
	}
	return found.File, nil
}

// placeInOurs is [State.placeOf] for the draft, which is changing.
func (m *Merge) placeInOurs(number fsproto.FileNumber) (place, error) {
	for isAgain := false; ; isAgain, m.ours.allPlaces = true, nil {
		clear(m.ours.leaves)
		clear(m.ours.places)
		name, err := m.ours.placeOf(number)
		if present, _ := m.lookUp(name); err == nil && present.File == number || isAgain {
			return name, err
		}
	}
}

func (m *Merge) lookUp(name place) (present fsproto.Attr, err error) {
	err = m.ours.with(name.directory, func(directory node) (err error) {
		present, err = directory.lookUp(name.name)
		return err
	})
	return present, err
}
