package segments

import (
	"cmp"
	"crypto/rand"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/format1"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A Store is one open line of a store. A read may run at the same time as any other call.
type Store struct {
	// These fields describe the store as it was opened. Last is zero if the store had no state.
	Last         Label
	Checkpointed []byte
	Transactions [][]byte
	IsIncomplete bool // files of that state are missing
	Others       Others
	UnknownFiles []string // the files that are no part of a store

	reader
	config       Config
	request      blockproto.Opening
	segmentSlots index.Slot
	pages        pageCache
	views        *views
	surveyCache  surveyCache
	missing      int  // how many files the state lacks
	isAwaiting   bool // another machine has made the state, and missing files may yet arrive
	openedAt     time.Time
	listed       map[name]*atomic.Bool // the segments that the opening found, and whether [Store.checkMissingFile] has looked for each
	isMarked     bool                  // the store had the mark when it was opened
	keysNames    []keysName            // the key files that the opening found
	// syncFailure is set once a sync has failed. Only a new block server, to which the writes are sent again, can go on.
	syncFailure atomic.Pointer[error]

	// writing admits one change at a time, and guards the fields below it.
	writing sync.Mutex
	line
	writer
	diskSpace
	upgrade
	compaction     compaction
	removalFailure error // since [Store.removeDead] last began
	unlabelled     unlabelled
	isClosed       bool

	// view guards the fields that reads use. Changing those fields needs both locks.
	view  sync.RWMutex
	names map[index.SegmentID]name
	root  index.Entry
	retention
	publishedMachines []machine
	overlay           overlay
	frozen            *index.Entry // the root of the frozen checkpoint, or nil
	inMemory          memoryPages  // of an index that was rebuilt
	base              format1.Base // or nil
}

// A line is the state as of the last commit, and the segments that were begun since.
type line struct {
	last       reference
	first      generation // the generation of a line that has no commit yet
	checkpoint []byte     // the fs server's checkpoint, while no transaction follows it
	segments   map[index.SegmentID]*segment
	lastID     index.SegmentID
	history    history
	givenUp    history
	machines   []machine

	hasOthers   bool // the store has commits that are neither in the line nor given up
	isGivingUp  bool // givenUp has grown since the last checkpoint
	mayBeMerged bool // a draft has begun its last checkpoint
	isInDoubt   bool // the last commit was never acknowledged
	// lacksFiles says that the overlay or a rebuilt index is incomplete because files are missing. A checkpoint would mark those
	// files as dead.
	lacksFiles     bool
	leftovers      []index.SegmentID        // files of this session's earlier block servers that no commit needs
	needsIndexWalk map[index.SegmentID]bool // segments whose records cannot tell what is live in them
	uncleanable    map[index.SegmentID]bool // segments that cleaning has failed to empty
}

// Open opens the line that request chooses. It changes nothing in the store, and nor does closing a Store that has had no
// write.
func Open(config Config, request blockproto.Opening) (*Store, error) {
	if config.GraceTime = cmp.Or(config.GraceTime, defaultGraceTime); config.Now == nil {
		config.Now = time.Now
	}
	if !config.isView {
		if err := config.Storage.Lock(request.Writable); err != nil {
			return nil, err
		}
	}
	s := &Store{
		reader: reader{config.Storage, newCiphers(&request.Key)}, config: config, request: request, pages: newPageCache(),
		names: map[index.SegmentID]name{}, listed: map[name]*atomic.Bool{}, overlay: newOverlay(), views: cmp.Or(config.views, newViews()), openedAt: time.Now(),
		surveyCache: surveyCache{sizes: map[string]int64{}, isOld: map[string]bool{}},
		line:        line{segments: map[index.SegmentID]*segment{}, needsIndexWalk: map[index.SegmentID]bool{}, uncleanable: map[index.SegmentID]bool{}},
	}
	s.measureDisk()
	random := [8]byte(request.Session[:])
	_, _ = rand.Read(random[4:]) // never fails
	if s.id = (writerID{le.Uint64(random[:]) &^ keylessBit, config.Machine}); request.Key == (blockproto.LayoutKey{}) {
		s.id.random |= keylessBit
	}
	s.id.machine = s.maskMachine(s.id)

	v, chosen, err := s.surveyDurable()
	if err != nil {
		return nil, err
	}
	if chosen != nil {
		err = s.load(v, chosen)
	}
	if err == nil && config.Replaces != nil { // a later generation is preferred to a damaged copy of the same commit
		var replaced listing
		replaced, err = listNames(config.Replaces)
		s.first = replaced.nextGeneration()
	}
	if err == nil {
		err = s.loadBase(v.others)
	}
	if err == nil {
		err = v.checkAdoption(chosen)
	}
	if err == nil {
		s.noteOthers(v, chosen)
		err = s.checkOpening(v)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.keysNames, s.isMarked = v.keys, slices.ContainsFunc(v.others, func(f storage.File) bool { return config.Format1.IsMark(f.Name) })
	s.compareWithListing(v)
	s.publishMachines()
	return s, nil
}

// generation returns the generation of the files that are begun now.
func (l *line) generation() generation { return max(l.last.generation(), l.first) }

func (s *Store) noteOthers(v *survey, chosen *state) {
	divergent := v.divergent(chosen)
	isForeign := func(n name) bool { return s.maskMachine(n.writer) != s.config.Machine }
	files := slices.Collect(maps.Keys(v.sizes))
	s.Others = v.othersOf(divergent)
	s.Others.IsArriving = s.Others.IsArriving || slices.ContainsFunc(v.unfinished, isForeign) || s.awaitsUpgrade() && slices.ContainsFunc(files, isForeign)
	// If this machine has not seen a state whole, adopting it could give up what its missing files hold.
	s.Others.IsArriving = s.Others.IsArriving || s.request.GivesUpOthers && s.request.Choice == blockproto.Newest && s.IsIncomplete && s.Last != s.request.Wanted
	if s.hasOthers = s.Others.hasCommits() || s.request.IsDraft; s.request.GivesUpOthers && s.hasOthers {
		s.giveUp(v, divergent)
	}
	// If no state can be found, as with another layout key, the files must not be taken for garbage.
	s.hasOthers = s.hasOthers || chosen == nil && s.base == nil && slices.ContainsFunc(files, func(n name) bool { return !s.isOfSession(n) })
	s.isInDoubt = s.request.Choice == blockproto.Resumed && s.Last != s.request.Wanted
	for _, file := range v.others {
		if !s.config.Format1.Owns(file) && !s.config.Format1.IsMark(file.Name) {
			s.UnknownFiles = append(s.UnknownFiles, file.Name)
		}
	}
	for _, file := range files {
		s.listed[file] = new(atomic.Bool)
	}
}

// giveUp records commits as given up, together with their ancestors, whose files a sync client may bring back. Unless the line
// was chosen by its name, other machines' commits are left for a merge.
func (s *Store) giveUp(v *survey, commits []*state) {
	s.hasOthers = false
	for _, other := range slices.Backward(commits) {
		labels := history{other.label}
		switch {
		case s.request.Choice != blockproto.Exact && !v.isOwn(other):
			s.hasOthers = true
			continue
		case s.request.Choice != blockproto.Exact:
			s.Others.givenUp = append(s.Others.givenUp, other.label)
		case other.checkpoint != nil && !other.hasChild:
			labels = other.history()
		}
		for _, label := range labels {
			if !s.history.covers(label) {
				s.givenUp, s.isGivingUp = s.givenUp.with(label), true
			}
		}
	}
}

func (s *Store) checkOpening(v *survey) error {
	if s.request.Choice == blockproto.Resumed && s.IsIncomplete && s.Others.hasCommits() && s.request.Wanted.Writer == s.request.Session {
		return errCleanedByOther
	}
	if s.config.isUnlabelled {
		return s.checkUnlabelled(v)
	}
	return nil
}

func (s *Store) isOfSession(file name) bool {
	return uint32(file.writer.random) == uint32(s.id.random) && s.maskMachine(file.writer) == s.config.Machine
}

// add enters a segment into the table. The caller must hold both locks, or be the only user.
func (s *Store) add(added segment) *segment {
	if added.id == 0 {
		s.lastID++
		added.id = s.lastID
	}
	s.segments[added.id], s.names[added.id] = &added, added.name
	return &added
}

func (s *Store) load(v *survey, chosen *state) error {
	table := chosen.checkpoint.table
	s.root, s.lastID, s.history, s.givenUp, s.machines = table.root, table.lastID, chosen.history(), table.givenUp, table.machines
	s.baseState, s.credit, s.retention = table.base, table.credit, table.retention
	for _, known := range table.segments {
		s.add(known)
	}
	s.Last, s.Checkpointed, s.last = chosen.label, chosen.checkpoint.payload, chosen.reference
	s.missing, s.isAwaiting = v.allMissing(chosen), !chosen.hasArrived() && !v.isOwn(chosen)
	s.IsIncomplete, s.lacksFiles = chosen.missing > 0, chosen.missing > chosen.checkpoint.missing
	if chosen.isCheckpoint() {
		s.checkpoint = chosen.payload
	}
	taken := map[name]*segment{}
	for _, t := range chosen.transactions() {
		s.Transactions = append(s.Transactions, t.payload)
		by, lastSeen := s.maskMachine(t.homes[0].writer), t.time
		if by != s.config.Machine { // the other machine's clock may be wrong
			lastSeen = s.config.Now().Unix()
		}
		s.machines = withMachine(s.machines, machine{by, t.generation(), lastSeen})
		for _, n := range append(slices.Clip(t.needs), need{t.homes[0].serial, t.record.end}) {
			file := name{t.homes[0].fileGroup, n.serial}
			if taken[file] == nil {
				taken[file] = s.add(segment{name: file, isOrphaned: t.label.Writer != v.request.Session})
			}
			taken[file].slots, taken[file].size = n.slots, n.slots
		}
	}
	changes, err := changesIn(slices.Collect(maps.Values(taken)), func(in *segment) ([]*record, error) { return v.readWhole(in.name) })
	for _, c := range changes {
		if s.order = c.order + 1; c.kind <= discarded {
			s.overlay.apply(c.in, c.change)
		}
	}
	s.overlay.recorded = len(s.overlay.discards)
	return err
}

// A placedChange is a change together with its segment.
type placedChange struct {
	change
	in index.SegmentID
}

// changesIn returns, in order, the changes that count in some segments of one generation.
func changesIn(segments []*segment, read func(*segment) ([]*record, error)) (changes []placedChange, err error) {
	for _, in := range segments {
		records, err := read(in)
		if err != nil {
			return nil, err
		}
		for _, r := range records {
			for _, c := range r.changes {
				if r.end <= in.slots && (c.kind == written || c.kind == discarded || !in.isOrphaned) {
					changes = append(changes, placedChange{c, in.id})
				}
			}
		}
	}
	slices.SortFunc(changes, func(a, b placedChange) int { return cmp.Compare(a.order, b.order) })
	return changes, nil
}

// compareWithListing notes the segments that are missing. If there are no other commits, it also adds the files that the line
// does not know, so that the next checkpoint marks them as dead.
func (s *Store) compareWithListing(v *survey) {
	unknown := maps.Clone(v.sizes)
	for id, known := range s.segments {
		size, isListed := unknown[known.name]
		delete(unknown, known.name)
		if known.deadSince != 0 && !isListed {
			delete(s.segments, id)
			delete(s.names, id)
			continue
		}
		if isMissing := known.deadSince == 0 && size < known.slots; isMissing != known.isMissing {
			known.isMissing, s.needsIndexWalk[id] = isMissing, isMissing
		}
		if !s.hasOthers {
			known.size = max(known.size, size)
		}
	}
	if s.hasOthers {
		return
	}
	inDoubt := map[fileGroup]bool{}
	for r := range v.states {
		inDoubt[r.homes[0].fileGroup] = inDoubt[r.homes[0].fileGroup] || !s.history.covers(r.label)
	}
	for _, file := range slices.SortedFunc(maps.Keys(unknown), name.compare) {
		added, by := s.add(segment{name: file, size: unknown[file], isUnclaimed: true}), s.maskMachine(file.writer)
		if by != s.config.Machine {
			s.noteOtherWriter(by)
		} else if s.isOfSession(file) && !inDoubt[file.fileGroup] {
			s.leftovers = append(s.leftovers, added.id)
		}
	}
}

// Close drops the writes that no commit covers. It leaves the storage open.
func (s *Store) Close() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.isClosed = true
	s.closeFull()
	s.closeStreams()
	s.closeBase()
	if s.config.views == nil {
		s.views.close()
	}
}
