package versions

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// names is the state of a merge's changes to directories.
//
// A merge first moves each name that they have removed into a scratch directory, which frees the name for any file that
// they have put there. Their new names then take files out of the scratch directory again. The files that are left at
// the end are removed, unless we have changed them.

type names struct {
	scratch fsproto.FileNumber // 0 until it is needed
	serial  int
	staged  map[fsproto.FileNumber][]scratchEntry
	// redirected has the names whose file an earlier merge has moved aside. What replaces that file goes there too.
	redirected map[place]string
	mustKeep   map[fsproto.FileNumber]bool
	// untouched has the base's version of each file in the scratch directory of which we have changed only the
	// attributes.
	untouched map[fsproto.FileNumber]version
	modified  map[fsproto.FileNumber]fsproto.Time // that each directory is to have in the end
	conflicts []placedConflict
}

// A scratchEntry is a name in the scratch directory, with the place that the file came from.
type scratchEntry struct {
	place
	file   fsproto.FileNumber
	origin place
}

type placedConflict struct {
	name, copied place
	machine      blockproto.Machine
}

func newNames() names {
	return names{
		staged: map[fsproto.FileNumber][]scratchEntry{}, redirected: map[place]string{}, mustKeep: map[fsproto.FileNumber]bool{},
		untouched: map[fsproto.FileNumber]version{}, modified: map[fsproto.FileNumber]fsproto.Time{},
	}
}

// touch remembers a directory's modification time. It must be called before the directory's entries change.
func (m *Merge) touch(directory fsproto.FileNumber) error {
	if _, isKnown := m.modified[directory]; isKnown || directory == m.scratch {
		return nil
	}
	v, err := m.ours.current(directory)
	m.modified[directory] = v.Modified
	return err
}

func (m *Merge) in(directory fsproto.FileNumber, change func(node) error) error {
	if err := m.touch(directory); err != nil {
		return err
	}
	return m.ours.with(directory, change)
}

func (m *Merge) rename(from, to place) error {
	return m.in(from.directory, func(source node) error {
		return m.in(to.directory, func(target node) error {
			request := fsproto.MoveRequest{From: fsproto.Place{Handle: source.Handle, Path: from.name}, To: fsproto.Place{Handle: target.Handle, Path: to.name}}
			return m.ours.call(fsproto.OpRename, &request, nil)
		})
	})
}

func (m *Merge) remove(name place) error {
	return m.in(name.directory, func(directory node) error { return directory.Remove(name.name) })
}

func (m *Merge) scratchName() (place, error) {
	var err error
	if m.scratch == 0 {
		name := place{topDirectory, ".tfs-" + rand.Text()}
		if err = m.in(topDirectory, func(top node) error { return top.Mkdir(name.name, 0o700) }); err == nil {
			var made fsproto.Attr
			made, err = m.lookUp(name)
			m.scratch = made.File
		}
	}
	m.serial++
	return place{m.scratch, fmt.Sprint(m.serial)}, err
}

// moveToScratch moves a name that they have removed into the scratch directory. It leaves the file alone if we have
// moved it.
func (m *Merge) moveToScratch(removed name) error {
	parent, err := m.base.version(removed.directory)
	if err != nil {
		return err
	}
	directory, err := m.directoryCounterpart(parent)
	number, errFile := m.counterpart(removed.file)
	if err := cmp.Or(err, errFile); err != nil || directory == 0 || number == 0 {
		return err
	}
	origin := place{directory, removed.name}
	if present, err := m.lookUp(origin); err != nil {
		return err
	} else if present.File != number {
		aside, err := m.placeInOurs(number)
		if err != nil || aside.directory != directory || conflictName(aside.name, 0, 1) != conflictName(origin.name, 0, 1) || !conflictSuffix.MatchString(aside.name) {
			return err
		}
		m.redirected[origin], origin = aside.name, aside
	}
	ours, err := m.ours.current(number)
	if err != nil {
		return err
	}
	isOld, err := isAlike(ours.looksLike(removed.file))
	if err == nil && !isOld && !isDirectory(&ours.Attr) {
		var hasOldContent bool
		if hasOldContent, err = isAlike(ours.hasContentOf(removed.file)); hasOldContent {
			m.untouched[number] = removed.file
		}
	}
	to, errScratch := m.scratchName()
	if err := cmp.Or(err, errScratch); err != nil {
		return err
	}
	m.mustKeep[number], m.staged[number] = m.mustKeep[number] || !isOld, append(m.staged[number], scratchEntry{to, number, origin})
	return m.rename(origin, to)
}

func (m *Merge) takeFromScratch(number fsproto.FileNumber) (staged scratchEntry, isStaged bool) {
	all := m.staged[number]
	if len(all) == 0 {
		return staged, false
	}
	if m.staged[number] = all[1:]; len(all) == 1 {
		delete(m.staged, number)
	}
	return all[0], true
}

// add gives one of their files, in the draft, a name that it has in their state.
func (m *Merge) add(theirs version, name place) error {
	if isDirectory(&theirs.Attr) {
		_, err := m.directory(theirs)
		return err
	}
	number, err := m.counterpartOfTheirs(theirs)
	if err != nil || number == 0 && m.isLost(theirs, nil) {
		return err
	}
	to, err := m.placeFor(name)
	if err != nil {
		return err
	}
	staged, isStaged := m.takeFromScratch(number)
	switch {
	case isStaged:
	case number == 0:
		staged, err = m.copyIn(theirs, theirs.Created)
		m.known[theirs.identity()], m.isCopied[staged.file] = staged.file, true
	default:
		staged, err = m.linkIn(number)
	}
	if err != nil {
		return err
	}
	return m.put(staged, to, m.Theirs)
}

// counterpartOfTheirs goes by the base's version if there is one, since that is what the draft can have.
func (m *Merge) counterpartOfTheirs(theirs version) (fsproto.FileNumber, error) {
	base, err := m.base.version(theirs.File)
	if err != nil {
		return 0, err
	}
	if isSameFile(&base.Attr, &theirs.Attr) {
		return m.counterpart(base)
	}
	number, err := m.counterpart(theirs)
	if err != nil || number == 0 || m.isCopied[number] || isDirectory(&theirs.Attr) {
		return number, err
	}
	// The draft has it from elsewhere, and no base tells who has changed it.
	m.isCopied[number] = true
	ours, err := m.ours.current(number)
	if err != nil || m.isLost(theirs, m.ours) {
		return number, err
	}
	if isSame, err := ours.hasContentOf(theirs); isSame || err != nil {
		return number, err
	}
	return number, m.keepBoth(theirs, ours)
}

// placeFor returns where a name of theirs belongs, and makes the directories that lead there.
func (m *Merge) placeFor(name place) (place, error) {
	parent, err := m.theirs.version(name.directory)
	if err == nil {
		name.directory, err = m.directory(parent)
	}
	name.name = cmp.Or(m.redirected[name], name.name)
	return name, err
}

// directory returns the counterpart of one of theirs, once it has its place.
func (m *Merge) directory(theirs version) (fsproto.FileNumber, error) {
	number, err := m.counterpartOfTheirs(theirs)
	if err != nil || number != 0 && len(m.staged[number]) == 0 {
		return number, err
	}
	name, err := m.theirs.placeOf(theirs.File)
	if err == nil {
		name, err = m.placeFor(name)
	}
	if err != nil {
		return 0, err
	}
	staged, isStaged := m.takeFromScratch(number)
	if !isStaged {
		if staged, err = m.copyIn(theirs, theirs.Created); err != nil {
			return 0, err
		}
		m.known[theirs.identity()], m.isCopied[staged.file], m.modified[staged.file] = staged.file, true, theirs.Modified
	}
	err = m.putWithFallback(staged, name, m.Theirs)
	return m.resolve(staged.file), err
}

// putWithFallback leaves a directory where we had it if it would lie inside itself, or too deep. The last resort is the top.
func (m *Merge) putWithFallback(staged scratchEntry, to place, machine blockproto.Machine) (err error) {
	for _, name := range []place{to, {m.resolve(staged.origin.directory), staged.origin.name}, {topDirectory, to.name}} {
		if name.directory == 0 {
			continue
		}
		if err = m.put(staged, name, machine); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.ENAMETOOLONG) {
			break
		}
	}
	return err
}

// put moves a machine's file to a name that may be taken.
func (m *Merge) put(staged scratchEntry, to place, machine blockproto.Machine) error {
	present, err := m.versionOrNone(m.numberAt(to))
	coming, errComing := m.ours.current(staged.file)
	switch err = cmp.Or(err, errComing); {
	case err != nil:
		return err
	case present.File == 0:
		return m.rename(staged.place, to)
	case present.File == coming.File:
		return m.remove(staged.place)
	case isDirectory(&present.Attr) && isDirectory(&coming.Attr):
		return m.unify(staged, coming, present, machine)
	}
	if isSame, err := m.dropIfAlike(staged, coming, present); isSame || err != nil {
		return err
	}
	other := map[bool]blockproto.Machine{true: m.Ours, false: m.Theirs}[machine == m.Theirs]
	if !wins(&coming.Attr, machine, &present.Attr, other) {
		return m.putBeside(staged, to, machine)
	}
	if isDirectory(&coming.Attr) { // first find out whether it can lie there
		aside := place{to.directory, ".tfs-" + rand.Text()}
		if err := m.rename(staged.place, aside); err != nil {
			return err
		}
		staged.place = aside
	}
	if err := m.putBeside(scratchEntry{place: to, file: present.File}, to, other); err != nil {
		return err
	}
	return m.rename(staged.place, to)
}

func (m *Merge) numberAt(name place) (fsproto.FileNumber, error) {
	present, err := m.lookUp(name)
	return present.File, err
}

// dropIfAlike keeps one of two files with the same content. It gets the later attributes.
func (m *Merge) dropIfAlike(staged scratchEntry, coming, present version) (bool, error) {
	if isSame, err := coming.hasContentOf(present); !isSame || err != nil {
		return false, err
	}
	if coming.Links == 1 {
		m.unified[coming.File] = present.File
	}
	if err := m.mergeAttributes(version{State: m.base}, coming, present, isLater(coming.Modified, present.Modified)); err != nil {
		return false, err
	}
	return true, m.remove(staged.place)
}

// putBeside gives a machine's version the name of a conflict copy.
func (m *Merge) putBeside(staged scratchEntry, name place, machine blockproto.Machine) error {
	for attempt := 1; ; attempt++ {
		copied := place{name.directory, conflictName(name.name, machine, attempt)}
		present, err := m.versionOrNone(m.numberAt(copied))
		coming, errComing := m.ours.current(staged.file)
		if err := cmp.Or(err, errComing); err != nil {
			return err
		}
		if present.File == 0 {
			m.conflicts = append(m.conflicts, placedConflict{name, copied, machine})
			return m.rename(staged.place, copied)
		}
		if copied == name || isDirectory(&coming.Attr) {
			continue
		}
		if present.File == coming.File {
			return m.remove(staged.place)
		}
		if isSame, err := m.dropIfAlike(staged, coming, present); isSame || err != nil {
			return err
		}
	}
}

// unify makes one directory of two with one name.
func (m *Merge) unify(staged scratchEntry, coming, present version, machine blockproto.Machine) error {
	for above := present; above.File != topDirectory; {
		var err error
		if above, err = m.ours.current(above.Parent); err != nil || above.File == coming.File {
			return cmp.Or(err, error(syscall.EINVAL))
		}
	}
	entries, err := m.ours.entries(coming.File)
	for i := 0; i < len(entries) && err == nil; i++ {
		child := scratchEntry{place: place{coming.File, entries[i].Name}, file: entries[i].File}
		err = m.putWithFallback(child, place{present.File, entries[i].Name}, machine)
	}
	if err := cmp.Or(err, m.touch(present.File), m.mergeAttributes(version{State: m.base}, coming, present, false)); err != nil {
		return err
	}
	if theirs := cmp.Or(m.modified[coming.File], coming.Modified); isLater(theirs, m.modified[present.File]) {
		m.modified[present.File] = theirs
	}
	m.unified[coming.File] = present.File
	return m.remove(staged.place)
}

// finish empties the scratch directory, and gives the directories their times.
func (m *Merge) finish() error {
	below := map[fsproto.FileNumber][]fsproto.FileNumber{}
	for number, all := range m.staged {
		for _, staged := range all {
			below[m.resolve(staged.origin.directory)] = append(below[m.resolve(staged.origin.directory)], number)
		}
	}
	for _, number := range slices.Sorted(maps.Keys(m.staged)) {
		if err := m.finishRemoval(number, below); err != nil {
			return err
		}
	}
	if m.scratch != 0 {
		name, err := m.placeInOurs(m.scratch)
		if err := cmp.Or(err, m.remove(name)); err != nil {
			return err
		}
	}
	for directory, modified := range m.modified {
		if v, err := m.ours.current(directory); err != nil {
			return err
		} else if m.unified[directory] != 0 || !isDirectory(&v.Attr) {
			continue
		}
		if err := m.ours.with(directory, func(n node) error { return n.SetAttr(".", fsproto.SetModified, fsproto.Attr{Modified: modified}) }); err != nil {
			return err
		}
	}
	return m.describeConflicts()
}

// finishRemoval removes the names that they have removed, a directory's after those that were in it. What we have changed keeps a name.
func (m *Merge) finishRemoval(number fsproto.FileNumber, below map[fsproto.FileNumber][]fsproto.FileNumber) error {
	all := m.staged[number]
	delete(m.staged, number)
	for i := 0; i < len(below[number]) && len(all) > 0; i++ {
		if err := m.finishRemoval(below[number][i], below); err != nil {
			return err
		}
	}
	for _, staged := range all {
		v, err := m.ours.current(number)
		mustKeep := m.mustKeep[number] && (v.Links == 1 || isDirectory(&v.Attr))
		if err == nil && mustKeep {
			mustKeep, err = m.outlivesReplacement(v, staged.origin)
		}
		if err == nil && !mustKeep {
			err = m.remove(staged.place)
		}
		if err == nil && mustKeep || errors.Is(err, syscall.ENOTEMPTY) {
			err = m.putWithFallback(staged, m.existing(staged.origin), m.Ours)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// outlivesReplacement is false once our change of a file's attributes has gone to the new file that they have put at its place.
func (m *Merge) outlivesReplacement(ours version, origin place) (bool, error) {
	base, isUntouched := m.untouched[ours.File]
	if !isUntouched {
		return true, nil
	}
	saved, err := m.versionOrNone(m.numberAt(m.existing(origin)))
	if err != nil || !m.isCopied[saved.File] || m.isInBase[saved.Created] || !isSavedAs(base, saved) {
		return true, err
	}
	ours.Changed = m.changedAt[ours.File]
	return false, m.mergeAttributes(base, ours, saved, false)
}

// existing returns a name at the top for one whose directory is gone.
func (m *Merge) existing(name place) place {
	name.directory = m.resolve(name.directory)
	if v, err := m.ours.current(name.directory); err != nil || !isDirectory(&v.Attr) {
		name.directory = topDirectory
	}
	return name
}

func (m *Merge) describeConflicts() error {
	m.ours = Of(m.ours.root)
	for _, c := range m.conflicts {
		directory, err := m.ours.Path(m.existing(c.name).directory)
		if err != nil {
			return err
		}
		m.Conflicts = append(m.Conflicts, Conflict{path.Join(directory, c.name.name), path.Join(directory, c.copied.name), c.machine})
	}
	return nil
}
