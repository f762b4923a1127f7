package view

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// unusedSince has the time at which each unused object was first found so, in nanoseconds. Readers,
// and writers who have yet to commit, may need it for as long as their state is fresh.
//
// The storage could alter these notes, but only to remove what it could remove anyway.
type unusedSince map[string]int64

type note struct {
	name  string
	since int64
}

type notePage []note

const (
	notesPerPage = 6000 // so many fit one small object
	maxNotePages = 1000
)

func (p *notePage) Wire(c *ipc.Codec) {
	ipc.List(c, p, func(n *note, c *ipc.Codec) {
		c.String(&n.name)
		ipc.Number(c, &n.since)
	})
}

func (s *Share) notePageName(page int) string {
	if page == 0 {
		return s.policy.Area(s.slot) + "/unused"
	}
	return fmt.Sprintf("%s/unused-%d", s.policy.Area(s.slot), page)
}

func (s *Share) readNotes() (noted unusedSince, pages int, err error) {
	for noted = (unusedSince{}); pages < maxNotePages; pages++ {
		encoded, err := s.Storage.ReadSmall(s.notePageName(pages))
		if errors.Is(err, syscall.ENOENT) {
			break
		}
		if err != nil {
			return nil, 0, err
		}
		if page := (notePage{}); ipc.Unmarshal(encoded, &page) == nil { // without the notes, the grace time begins again
			for _, n := range page {
				noted[n.name] = n.since
			}
		}
	}
	return noted, pages, nil
}

// writeNotes replaces so many pages, and returns how many there are then.
func (s *Share) writeNotes(noted unusedSince, before int) (pages int, err error) {
	for names := range slices.Chunk(slices.Sorted(maps.Keys(noted)), notesPerPage) {
		var page notePage
		for _, name := range names {
			page = append(page, note{name, noted[name]})
		}
		if err := s.Storage.Write(s.notePageName(pages), ipc.Marshal(&page)); err != nil {
			return max(pages+1, before), err
		}
		pages++
	}
	for ; before > pages && err == nil; before-- {
		err = s.Storage.Remove(s.notePageName(before - 1))
	}
	return max(pages, before), err
}
