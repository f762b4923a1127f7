package segments

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// watchedFiles is how many of a line's newest segments an ordinary poll checks for growth.
	watchedFiles = 64
	// fullPollInterval is the number of polls after which the sizes of all segments are checked.
	fullPollInterval = 64
)

// A surveyCache keeps the last survey, for as long as other writers' files stay as they are.
type surveyCache struct {
	sync.Mutex
	sizes     map[string]int64 // of the other writers' files
	isOld     map[string]bool
	polls     int
	delivered uint64
	survey    *blockproto.Survey
}

// Survey is [blockproto.OpSurvey].
func (s *Store) Survey() (*blockproto.Survey, error) {
	w := &s.surveyCache
	w.Lock()
	defer w.Unlock()
	isThorough := w.survey == nil || w.polls%fullPollInterval == 0
	w.polls++
	isWatched := func(file string) bool { return isThorough || !w.isOld[file] }
	files, err := s.storage.List(isWatched)
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(f storage.File) bool {
		if size, isKnown := w.sizes[f.Name]; isKnown {
			return size == f.Size || !isWatched(f.Name)
		}
		n, isSegment := parseName(f.Name)
		return !isSegment || s.isOfSession(n)
	})
	if len(files) > 0 || w.survey == nil || w.survey.IsArriving { // a file may be filled without growing
		if w.survey, err = s.rescan(); err != nil {
			return nil, err
		}
	}
	for _, f := range files {
		if n, _ := parseName(f.Name); s.maskMachine(n.writer) != s.config.Machine {
			w.delivered += uint64(f.Size - w.sizes[f.Name])
		}
		w.sizes[f.Name] = f.Size
	}
	w.survey.Delivered = w.delivered
	return s.withMachines(*w.survey), nil
}

func (s *Store) rescan() (*blockproto.Survey, error) {
	s.writing.Lock()
	own := s.last.label
	if s.awaitsUpgrade() {
		own = s.Last
	}
	ids := slices.Sorted(maps.Keys(s.segments))
	clear(s.surveyCache.isOld)
	for _, id := range ids[:max(len(ids)-watchedFiles, 0)] {
		s.surveyCache.isOld[s.segments[id].name.String()] = true
	}
	givenUp, base := s.givenUp, s.baseState.label()
	s.writing.Unlock()

	now, err := s.openReadOnly(own, s.request.Session, false)
	if err != nil {
		return nil, err
	}
	defer now.Close()
	survey := &blockproto.Survey{Missing: blockproto.Count(now.missing), IsArriving: now.Others.IsArriving, Machines: now.Others.heard}
	if now.Last != own && now.Last.Writer != own.Writer { // the files of this machine's line are gone
		survey.Lines, survey.Missing = append(survey.Lines, blockproto.Line{Label: now.Last, Missing: survey.Missing}), ^blockproto.Count(0)
	}
	for _, line := range now.Others.Lines {
		survey.Lines = append(survey.Lines, blockproto.Line{Label: line, Missing: blockproto.Count(now.Others.missing[line])})
	}
	survey.Lines = slices.DeleteFunc(survey.Lines, func(l blockproto.Line) bool { return givenUp.covers(l.Label) || l.Label == base || l.Label == Label{} })
	survey.Lines = survey.Lines[:min(len(survey.Lines), blockproto.MaxLines)]
	return survey, nil
}

// withMachines adds this line's machines to the machines that only other lines know.
func (s *Store) withMachines(survey blockproto.Survey) *blockproto.Survey {
	s.view.RLock()
	defer s.view.RUnlock()
	survey.Machines = heardOf(s.publishedMachines, survey.Machines)
	return &survey
}

func heardOf(machines []machine, others []blockproto.Heard) (all []blockproto.Heard) {
	for _, other := range others {
		machines = withMachine(machines, machine{id: machineid.ID(other.Machine), lastSeen: other.At})
	}
	for _, m := range machines {
		if m.builtOn != forgotten || slices.ContainsFunc(others, func(h blockproto.Heard) bool { return machineid.ID(h.Machine) == m.id }) {
			all = append(all, blockproto.Heard{Machine: blockproto.Machine(m.id), At: m.lastSeen})
		}
	}
	return all[:min(len(all), maxMachines)]
}

// publishMachines lets a survey read the list of machines while a checkpoint is under way.
func (s *Store) publishMachines() {
	s.view.Lock()
	defer s.view.Unlock()
	s.publishedMachines = s.machines
}

// Vanished is [blockproto.OpVanished].
func (s *Store) Vanished() (count blockproto.Count, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	now, err := list(s.storage)
	for _, known := range s.segments {
		size, isListed := now.sizes[known.name]
		wasThere := s.listed[known.name] != nil || s.isOfSession(known.name) && known.slots > 0 && !s.isBeingWritten(known)
		if err != nil || !wasThere || known.deadSince != 0 || known.isMissing || isListed && (size >= known.slots || s.IsIncomplete) {
			continue
		}
		if err = s.checkMissingFile(known.name); errors.Is(err, errCleanedByOther) {
			return 0, nil
		}
		count++
	}
	return count, err
}

func (w *writer) isBeingWritten(known *segment) bool {
	return slices.ContainsFunc(append([]*stream{&w.streams[0], &w.streams[1]}, w.full...), func(st *stream) bool { return st.segment == known && st.synced < st.slots })
}
