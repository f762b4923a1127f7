package segments

import (
	"cmp"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A survey finds the commits that a store holds. It reads only the files that no checkpoint found so far accounts for.
type survey struct {
	reader
	request *blockproto.Opening
	own     machineid.ID

	listing
	groups    map[fileGroup][]name // the files of each group, the newest first
	accounted map[name]index.Slot
	records   map[name][]*record // of the files that were read whole
	states    map[reference]*state
	// unfinished has the files whose listed size exceeds their content, as while a sync client fills them.
	unfinished []name
	isThorough bool // every file is read, even if a checkpoint accounts for it
}

// A state is a commit that was found.
type state struct {
	*commit
	record *record

	isResolved bool
	parent     *state // of a transaction, or nil if that cannot be found
	checkpoint *state // the last checkpoint, or nil if the chain is broken
	hasChild   bool
	// missing counts the files that are absent or too short. inherited counts those of them that other commits have written.
	missing, inherited int
	removed            int  // the missing files that this machine has written, which nobody will deliver
	isTorn             bool // a block that was synced together with the commit does not have its checksum
	coversWanted       bool
}

func (s *state) isWhole() bool { return s.checkpoint != nil && s.missing == 0 && !s.isTorn }

// hasArrived reports whether waiting would bring no further file of the state.
func (s *state) hasArrived() bool { return s.checkpoint != nil && s.missing == s.removed && !s.isTorn }

func (s *Store) newSurvey(listed listing, isThorough bool) (*survey, error) {
	v := &survey{
		reader: s.reader, request: &s.request, own: s.config.Machine, isThorough: isThorough, listing: listed, groups: map[fileGroup][]name{},
		accounted: map[name]index.Slot{}, records: map[name][]*record{}, states: map[reference]*state{},
	}
	ordered := slices.SortedFunc(maps.Keys(v.sizes), func(a, b name) int { return b.compare(a) })
	for _, n := range ordered {
		v.groups[n.fileGroup] = append(v.groups[n.fileGroup], n)
	}
	examined := map[fileGroup]bool{}
	for _, n := range ordered {
		if size, isKnown := v.accounted[n]; examined[n.fileGroup] || isKnown && v.sizes[n] <= size {
			continue
		}
		examined[n.fileGroup] = true
		if err := v.examine(n.fileGroup); err != nil {
			return nil, err
		}
	}
	return v, v.findTorn()
}

func (v *survey) note(r *record) *state {
	if r.commit == nil {
		return nil
	}
	if v.states[r.commit.reference] == nil {
		v.states[r.commit.reference] = &state{commit: r.commit, record: r}
	}
	return v.states[r.commit.reference]
}

// readLast returns the commit with which a file ends, if any.
func (v *survey) readLast(file name) (*state, error) {
	if v.sizes[file] == 0 {
		return nil, nil
	}
	last, _, err := (&backwardReader{reader: v.reader, file: file}).recordBefore(v.sizes[file])
	if last == nil || err != nil {
		return nil, err
	}
	return v.note(last), nil
}

func (v *survey) readWhole(file name) (records []*record, err error) {
	records, isRead := v.records[file]
	if !isRead {
		records, err = v.allRecords(file, v.sizes[file])
		v.records[file] = records
		for _, r := range records {
			v.note(r)
		}
	}
	return records, err
}

// examine finds a group's commits. The commits before a checkpoint matter only if the checkpoint does not supersede them.
func (v *survey) examine(group fileGroup) error {
	files := v.groups[group]
	last, err := v.readLast(files[0])
	if err != nil && len(files) > 1 { // a checkpoint needs only one of its homes
		if otherCopy, _ := v.readLast(files[1]); otherCopy != nil && otherCopy.isCheckpoint() && slices.Contains(otherCopy.homes[:], files[0]) {
			last, err = otherCopy, nil
		}
	}
	if err != nil {
		return err
	}
	if last != nil && last.isCheckpoint() {
		if err := v.resolve(last); err != nil || v.supersedesAncestors(last) {
			return err
		}
	}
	for _, file := range files {
		if err := v.checkEnd(file); err != nil {
			return err
		}
		records, err := v.readWhole(file)
		for i := 0; err == nil && i < len(records); i++ {
			if s := v.note(records[i]); s != nil {
				err = v.resolve(s)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkEnd notes a file whose last slot is missing or all zeros. A writer leaves such a file only if it crashes.
func (v *survey) checkEnd(file name) error {
	var last [slotSize]byte
	if size, isKnown := v.accounted[file]; v.sizes[file] == 0 || isKnown && v.sizes[file] <= size {
		return nil
	}
	isThere, err := v.readSlots(last[:], file, v.sizes[file]-1)
	if !isThere || last == [slotSize]byte{} {
		v.unfinished = append(v.unfinished, file)
	}
	return err
}

// supersedesAncestors reports whether no earlier state of a checkpoint's line could be chosen in its place.
func (v *survey) supersedesAncestors(s *state) bool {
	switch wanted := v.request.Wanted; {
	case v.isOthersDraft(s):
		return false
	case wanted.Covers(s.label) && !s.isRepeat:
		return true
	case v.request.Choice != blockproto.Newest && s.coversWanted && s.label != wanted:
		return false
	}
	return s.isWhole()
}

func (v *survey) find(r reference) (_ *state, failure error) {
	for _, home := range r.homes.all() {
		if v.states[r] == nil && r.isCheckpoint() {
			_, err := v.readLast(home)
			failure = cmp.Or(failure, err)
		}
	}
	for _, home := range r.homes.all() {
		if v.states[r] == nil && failure == nil {
			_, failure = v.readWhole(home)
		}
	}
	if v.states[r] != nil {
		return v.states[r], nil
	}
	return nil, failure
}

// resolve works out which commits s descends from, and whether all files that it needs are there.
func (v *survey) resolve(s *state) (err error) {
	var chain []*state
	for ; s != nil && !s.isResolved; s = s.parent {
		if chain, s.isResolved = append(chain, s), true; !s.isCheckpoint() {
			if s.parent, err = v.find(s.commit.parent); err != nil {
				return err
			}
		}
	}
	for _, s := range slices.Backward(chain) {
		if s.isCheckpoint() {
			v.resolveCheckpoint(s)
		} else if s.parent != nil {
			s.parent.hasChild = true
			s.checkpoint, s.inherited, s.removed = s.parent.checkpoint, s.parent.missing, s.parent.removed
			s.missing, s.coversWanted = s.inherited, s.parent.coversWanted || s.label.Covers(v.request.Wanted)
			for _, n := range s.needs {
				if v.sizes[name{s.homes[0].fileGroup, n.serial}] < n.slots {
					s.missing++
				}
			}
			if s.checkpoint != nil && s.label == v.request.Wanted && !s.checkpoint.isRepeat {
				v.account(s.checkpoint)
			}
		}
	}
	return nil
}

func (v *survey) resolveCheckpoint(s *state) {
	s.checkpoint, s.coversWanted = s, s.table.history.covers(v.request.Wanted)
	for i := range s.table.segments {
		needed := &s.table.segments[i]
		if slices.Contains(s.homes[:], needed.name) { // the table was made before its own record
			needed.size += s.record.end - s.record.start
		}
		if needed.deadSince == 0 && !needed.isMissing && v.sizes[needed.name] < needed.slots {
			if s.missing++; needed.name.fileGroup != s.homes[0].fileGroup {
				s.inherited++
			}
			if v.maskMachine(needed.name.writer) == v.own && v.maskMachine(s.homes[0].writer) != v.own { // if the commit is from a clone of this machine, the clone may yet deliver the file
				s.removed++
			}
		}
	}
	if v.supersedesAncestors(s) {
		v.account(s)
	}
}

func (v *survey) account(checkpoint *state) {
	if v.isThorough {
		return
	}
	for _, known := range checkpoint.table.segments {
		v.accounted[known.name] = max(v.accounted[known.name], known.size)
	}
}

// findTorn reads the blocks of each transaction that may have been under way in a power cut.
func (v *survey) findTorn() error {
	for _, s := range v.states {
		if s.checkpoint == nil || s.isCheckpoint() || s.hasChild || v.request.Wanted.Covers(s.label) || s.isUnordered {
			continue
		}
		for _, c := range s.record.changes {
			if c.kind != written && c.kind != provisional || s.isTorn {
				continue
			}
			blocks := make([]byte, c.blocks()*slotSize)
			isThere, err := v.readBlocks(blocks, s.homes[0], c.slot, c.isShared)
			if s.isTorn = !isThere || checksumOf(blocks) != c.checksum; err != nil {
				return err
			}
		}
	}
	return nil
}

// sorted returns the states that were resolved, the newest first.
func (v *survey) sorted() []*state {
	states := slices.DeleteFunc(slices.Collect(maps.Values(v.states)), func(s *state) bool { return !s.isResolved })
	slices.SortFunc(states, func(a, b *state) int {
		return cmp.Or(cmp.Compare(b.label.Sequence, a.label.Sequence), cmp.Compare(b.generation(), a.generation()), b.homes[0].compare(a.homes[0]))
	})
	return states
}
