package segments

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// maxViews bounds the views that are open at a time. An evicted view is opened again when it is read.
	maxViews = 6
	// viewTTL is how long a view is reused before the store is read again. One merge loads a state several times.
	viewTTL = time.Second
)

// views are other states of a store, which are open for reading.
type views struct {
	sync.RWMutex // is held for reading while a view is in use
	open         *simplelru.LRU[Label, *Store]
}

func newViews() *views {
	return &views{open: must(simplelru.NewLRU(maxViews, func(_ Label, s *Store) { s.Close() }))}
}

func (v *views) close() {
	v.Lock()
	defer v.Unlock()
	v.open.Purge()
}

var errLineGone = ipc.Explain(blockproto.ErrLineGone, "the files of that state have been removed, or have not arrived")

// openReadOnly opens the state that has the label line. If there is none, it opens the newest state.
func (s *Store) openReadOnly(line Label, session [16]byte, needsSync bool) (*Store, error) {
	config := s.config
	config.isView, config.needsSync, config.listed = true, needsSync, nil
	return Open(config, blockproto.Opening{LoadRequest: blockproto.LoadRequest{Session: session}, Key: s.request.Key, Wanted: line, Choice: blockproto.Exact})
}

func (s *Store) openView(line Label) (*Store, error) {
	for _, wanted := range []Label{line, s.baseState.label()} { // the fs server has its own name for the state of format 1
		if wanted.Writer == [16]byte{} {
			break
		}
		view, err := s.openReadOnly(wanted, [16]byte{}, true)
		if err != nil || view.Last == wanted && !view.isAwaiting {
			return view, err
		}
		view.Close()
		if view.Last == wanted {
			break
		}
	}
	return nil, errLineGone
}

// withView calls use with the state that has the label line. The zero label means s itself.
func (s *Store) withView(line Label, use func(*Store) error) error {
	if line == (Label{}) {
		return use(s)
	}
	s.views.RLock()
	if view, isOpen := s.views.open.Peek(line); isOpen {
		defer s.views.RUnlock()
		return use(view)
	}
	s.views.RUnlock()
	s.views.Lock()
	defer s.views.Unlock()
	view, isOpen := s.views.open.Get(line)
	if !isOpen {
		var err error
		if view, err = s.openView(line); err != nil {
			return err
		}
		s.views.open.Add(line, view)
	}
	return use(view)
}

// LoadLine is [blockproto.OpLoadLine].
func (s *Store) LoadLine(line Label) (loaded blockproto.Loaded, err error) {
	s.views.Lock()
	if view, isOpen := s.views.open.Peek(line); isOpen && time.Since(view.openedAt) > viewTTL {
		s.views.open.Remove(line)
	}
	s.views.Unlock()
	err = s.withView(line, func(view *Store) error {
		loaded = loadedOf(view)
		return nil
	})
	return loaded, err
}
