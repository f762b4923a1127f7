package versions

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Merge is a three-way merge. It applies the changes from a base to another machine's state ("theirs") to a draft
// that has other changes ("ours"). It identifies files by their times of creation, which are the same in all lines.
// Where it is in doubt it keeps both versions.
type Merge struct {
	// Theirs is the machine whose changes are applied. Ours has made the draft's changes that Theirs did not know of.
	Ours, Theirs blockproto.Machine
	// AcceptsLoss leaves out the files of theirs that cannot be read.
	AcceptsLoss bool
	Outcome

	base, theirs, ours *State
	changes            *comparison
	counterparts
	names
}

// An Outcome is what the user is to be told.
type Outcome struct {
	Conflicts []Conflict
	Lost      []string // paths
}

// A Conflict has left two files for one.
type Conflict struct {
	Path, Copy string
	Machine    blockproto.Machine // whose version the copy has
}

// Prepare reads what has changed from base to theirs, and changes nothing. Without a base, all files count as new.
func (m *Merge) Prepare(base, theirs, ours *State) error {
	m.base, m.theirs, m.ours = cmp.Or(base, Of(nil)), theirs, Of(ours.root)
	m.changes = &comparison{states: [2]*State{m.base, theirs}}
	m.names = newNames()
	return cmp.Or(changedFiles(m.base, theirs, m.changes.note), m.indexOurs())
}

// Apply may leave the draft in any state if it fails.
func (m *Merge) Apply() error {
	for _, removed := range m.changes.names[0] {
		if err := m.moveToScratch(removed); err != nil {
			return failedAt(m.base, removed.file, err)
		}
	}
	for _, added := range m.changes.names[1] {
		if err := m.add(added.file, added.place); err != nil {
			return failedAt(m.theirs, added.file, err)
		}
	}
	for _, pair := range m.changes.kept {
		if err := m.update(pair[0], pair[1]); err != nil {
			return failedAt(m.theirs, pair[1], err)
		}
	}
	return m.finish()
}

func failedAt(in *State, file version, err error) error {
	return fmt.Errorf("%s: %w", in.describe(file.File), err)
}

// isAlike treats a damaged file as different. The blocks of an earlier state are missing if a machine has replaced and
// removed them.
func isAlike(isSame bool, err error) (bool, error) {
	if errors.Is(err, ipc.ErrIntegrity) {
		return false, nil
	}
	return isSame, err
}

// isLost reports whether a file of theirs is unreadable and is to be left out. It reads only the blocks that the file
// does not share with against, which may be nil.
func (m *Merge) isLost(theirs version, against *State) bool {
	if !m.AcceptsLoss {
		return false
	}
	_, err := theirs.xattrs()
	if err = cmp.Or(err, theirs.verify(against)); !errors.Is(err, ipc.ErrIntegrity) && !errors.Is(err, errDamaged) {
		return false
	}
	m.Lost = append(m.Lost, m.theirs.describe(theirs.File))
	return true
}

// update carries over what has changed in a file that the base has too.
func (m *Merge) update(base, theirs version) error {
	if isDirectory(&theirs.Attr) {
		return m.updateDirectory(base, theirs)
	}
	hasOldContent, err := isAlike(theirs.hasContentOf(base))
	hasOldAttributes, errAttributes := isAlike(theirs.hasAttributesOf(base))
	number, errOurs := m.counterpart(base)
	if err := cmp.Or(err, errAttributes, errOurs); err != nil || hasOldContent && hasOldAttributes || m.isCopied[number] {
		return err
	}
	if number == 0 && hasOldContent {
		if saved, err := m.replacementOf(base); err != nil {
			return err
		} else if saved.File != 0 {
			return m.mergeAttributes(base, theirs, saved, false)
		}
	}
	if number == 0 { // a change wins over a removal
		name, err := m.theirs.placeOf(theirs.File)
		if err != nil {
			return err
		}
		return m.add(theirs, name)
	}
	ours, err := m.ours.current(number)
	delete(m.untouched, number)
	if m.mustKeep[number] = true; err != nil || m.isLost(theirs, m.ours) {
		return err
	}
	if hasOldContent {
		return m.mergeAttributes(base, theirs, ours, ours.Modified == base.Modified)
	}
	return m.updateContent(base, theirs, ours)
}

// isSavedAs reports that an editor may have replaced one file by the other. A change of the attributes alone then goes to the new one.
func isSavedAs(old, saved version) bool {
	return old.Links == 1 && old.Mode.Kind() == fsproto.KindRegular && saved.Mode.Kind() == fsproto.KindRegular
}

// replacementOf returns the new file that we have put at the place of one of the base, or none.
func (m *Merge) replacementOf(base version) (version, error) {
	name, err := base.placeOf(base.File)
	parent, errParent := base.version(name.directory)
	if err := cmp.Or(err, errParent); err != nil {
		return version{}, err
	}
	if directory, err := m.counterpart(parent); err != nil || directory == 0 { // no editor replaces that too
		return version{}, err
	}
	found, err := m.versionOrNone(m.atPlaceOf(base))
	if err != nil || !isSavedAs(base, found) || m.byCreation[found.Created] != found.File || m.isInBase[found.Created] {
		return version{}, err
	}
	return found, nil
}

func (m *Merge) updateContent(base, theirs, ours version) error {
	isOld, err := isAlike(ours.hasContentOf(base))
	if err != nil {
		return err
	}
	if isOld {
		like := ours // whose blocks are known to be there
		if ours.File != theirs.File {
			like = base
		}
		return cmp.Or(m.ours.overwrite(ours.File, theirs, like), m.mergeAttributes(base, theirs, ours, true))
	}
	isSame, err := ours.hasContentOf(theirs)
	if err != nil {
		return err
	}
	if isSame {
		return m.mergeAttributes(base, theirs, ours, isLater(theirs.Modified, ours.Modified))
	}
	return m.keepBoth(theirs, ours)
}

func isLater(a, b fsproto.Time) bool { return a.Time().After(b.Time()) }

// wins reports whether one machine's version keeps the name against another's.
func wins(a *fsproto.Attr, ofA blockproto.Machine, b *fsproto.Attr, ofB blockproto.Machine) bool {
	if isDirectory(a) != isDirectory(b) {
		return isDirectory(a)
	}
	return cmp.Or(a.Modified.Time().Compare(b.Modified.Time()), cmp.Compare(ofA, ofB)) > 0
}

// keepBoth gives the file, with all its names, to the later version, and makes a conflict copy of the other version.
// The conflict copy has the same identity whichever machine makes it.
func (m *Merge) keepBoth(theirs, ours version) error {
	loser, machine := theirs, m.Theirs
	if wins(&theirs.Attr, m.Theirs, &ours.Attr, m.Ours) {
		loser, machine = ours, m.Ours
	}
	beside, err := m.placeInOurs(ours.File)
	if err != nil {
		return err
	}
	if beside.directory == m.scratch { // they have removed that name, and have another
		if beside, err = m.theirs.placeOf(theirs.File); err == nil {
			beside, err = m.placeFor(beside)
		}
		if err != nil {
			return err
		}
	}
	created, err := m.creationOfCopy(ours, loser, beside, machine)
	if err != nil {
		return err
	}
	copied, err := m.copyIn(loser, created)
	if err == nil {
		err = m.putBeside(copied, beside, machine)
	}
	if err != nil || loser.State == m.theirs {
		return err
	}
	wanted, err := theirs.xattrs()
	if err := cmp.Or(err, m.ours.overwrite(ours.File, theirs, ours)); err != nil {
		return err
	}
	return m.ours.with(ours.File, func(n node) error { return n.setAttributes(theirs.Attr, wanted) })
}

// creationOfCopy returns the time of creation for a conflict copy. Its second is that in which the version was made, or
// a later one if an earlier copy has taken it.
func (m *Merge) creationOfCopy(file, loser version, beside place, machine blockproto.Machine) (fsproto.Time, error) {
	created := fsproto.Time{Seconds: loser.Changed.Seconds, Nanoseconds: file.Created.ConflictMark(machine)}
	if loser.State == m.ours {
		created.Seconds = cmp.Or(m.changedAt[loser.File], loser.Changed).Seconds
	}
	for attempt := 1; ; attempt++ {
		earlier, err := m.lookUp(place{beside.directory, conflictName(beside.name, machine, attempt)})
		if err != nil {
			return created, err
		}
		if earlier.File == 0 {
			break
		}
		if earlier.Created.Nanoseconds == created.Nanoseconds {
			created.Seconds = max(created.Seconds, earlier.Created.Seconds+1)
		}
	}
	for m.isTaken(created) {
		created.Seconds++
	}
	return created, nil
}

func (m *Merge) updateDirectory(base, theirs version) error {
	isOld, err := isAlike(theirs.hasAttributesOf(base))
	number, errOurs := m.directoryCounterpart(base)
	if err = cmp.Or(err, errOurs); err == nil && number == 0 && !isOld {
		number, err = m.directory(theirs)
	}
	if err != nil || number == 0 || m.isCopied[number] {
		return err
	}
	ours, err := m.ours.current(number)
	if err == nil && theirs.Modified != base.Modified {
		if err = m.touch(number); m.modified[number] == base.Modified || isLater(theirs.Modified, m.modified[number]) {
			m.modified[number] = theirs.Modified
		}
	}
	if err != nil || isOld {
		return err
	}
	return m.mergeAttributes(base, theirs, ours, false)
}

// choose returns the value that one side has changed, or that of the side which has changed the file last.
func choose[T comparable](base, theirs, ours T, areTheirsLater bool) T {
	if theirs != base && (ours == base || areTheirsLater) {
		return theirs
	}
	return ours
}

// An xattrValue tells an empty attribute from none.
type xattrValue struct {
	value string
	isSet bool
}

func (m *Merge) mergeAttributes(base, theirs, ours version, takesTheirTime bool) error {
	isTheirs, merged := isLater(theirs.Changed, cmp.Or(m.changedAt[ours.File], ours.Changed)), ours.Attr
	merged.Mode, merged.Scheme = choose(base.Mode, theirs.Mode, ours.Mode, isTheirs), choose(base.Scheme, theirs.Scheme, ours.Scheme, isTheirs)
	merged.UID, merged.GID = choose(base.UID, theirs.UID, ours.UID, isTheirs), choose(base.GID, theirs.GID, ours.GID, isTheirs)
	if takesTheirTime {
		merged.Modified, merged.Accessed = theirs.Modified, theirs.Accessed
	}
	values := map[string]*[3]xattrValue{}
	for side, v := range []version{base, theirs, ours} {
		xattrs, err := v.xattrs()
		if err != nil && (side > 0 || !errors.Is(err, ipc.ErrIntegrity)) {
			return err
		}
		for _, x := range xattrs {
			values[x.Name] = cmp.Or(values[x.Name], new([3]xattrValue))
			values[x.Name][side] = xattrValue{string(x.Value), true}
		}
	}
	var wanted fsproto.Xattrs
	for name, of := range values {
		// A new value wins over a removal.
		if chosen := choose(of[0], of[1], of[2], !of[2].isSet || of[1].isSet && isTheirs); chosen.isSet {
			wanted = append(wanted, fsproto.Xattr{Name: name, Value: []byte(chosen.value)})
		}
	}
	return m.ours.with(ours.File, func(n node) error { return n.setAttributes(merged, wanted) })
}
