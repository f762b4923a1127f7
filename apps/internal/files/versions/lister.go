package versions

import (
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxListed bounds the files in one listing, and those that are listed ahead.
const maxListed = 1 << 16

// A directoryID tells a directory from a later one with its number. The zero value is none.
type directoryID struct {
	number  fsproto.FileNumber
	created fsproto.Time
}

func idOf(directory *fsproto.Attr) directoryID { return directoryID{directory.File, directory.Created} }

// A Lister describes the files of a directory with far fewer calls than one for each, and lists the directories
// below it while its caller does other work. It leaves out what it cannot read, and misses later changes.
type Lister struct {
	state   *State
	running sync.WaitGroup

	mutex    sync.Mutex
	changed  sync.Cond
	awaited  directoryID
	ahead    []directoryID // a stack
	isBegun  map[directoryID]bool
	listings map[directoryID]map[string]*fsproto.Attr
	listed   int // files in listings
	isClosed bool
}

// NewLister takes a capability as [Of] does.
func NewLister(root *client.Dir) *Lister {
	l := &Lister{state: Of(root), isBegun: map[directoryID]bool{}, listings: map[directoryID]map[string]*fsproto.Attr{}}
	l.changed.L = &l.mutex
	l.running.Go(l.run)
	return l
}

// Close returns once no call is under way.
func (l *Lister) Close() {
	l.mutex.Lock()
	l.isClosed = true
	l.changed.Broadcast()
	l.mutex.Unlock()
	l.running.Wait()
}

// List is for one goroutine.
func (l *Lister) List(of *fsproto.Attr) map[string]*fsproto.Attr {
	directory := idOf(of)
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.awaited = directory
	for l.changed.Broadcast(); l.listings[directory] == nil; {
		l.changed.Wait()
	}
	listing := l.listings[directory]
	delete(l.listings, directory)
	l.awaited, l.listed = directoryID{}, l.listed-len(listing)
	return listing
}

func (l *Lister) run() {
	var waiter ipc.Waiter // the servers then stay on this CPU, and leave the caller another
	defer waiter.Leave()
	for directory := l.next(&waiter); directory.number != inodeFile; directory = l.next(&waiter) {
		waiter.Stay()
		listing, below := l.state.list(directory.number)
		l.mutex.Lock()
		l.listings[directory], l.listed, l.ahead = listing, l.listed+len(listing), append(l.ahead, below...)
		l.changed.Broadcast()
		l.mutex.Unlock()
	}
}

// next returns none once the lister is closed.
func (l *Lister) next(waiter *ipc.Waiter) (directory directoryID) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for !l.isClosed {
		switch last := len(l.ahead) - 1; {
		case l.awaited.number != inodeFile && l.listings[l.awaited] == nil:
			directory = l.awaited
		case last >= 0 && l.listed < maxListed:
			if directory, l.ahead = l.ahead[last], l.ahead[:last]; l.isBegun[directory] {
				continue
			}
		default:
			waiter.Leave()
			l.changed.Wait()
			continue
		}
		l.isBegun[directory] = true
		return directory
	}
	return directoryID{}
}

func (s *State) list(directory fsproto.FileNumber) (listing map[string]*fsproto.Attr, below []directoryID) {
	listing = map[string]*fsproto.Attr{}
	for page := range s.pages(directory, 0, fsproto.EndOfDirectory) {
		for _, entry := range page.Entries {
			leaf, _ := s.leafOf(entry.File)
			if attr := &inodeIn(leaf, entry.File).Attr; isNamed(attr) {
				if listing[entry.Name] = attr; isDirectory(attr) {
					below = append(below, idOf(attr))
				}
			}
		}
		if len(listing) >= maxListed {
			break
		}
	}
	return listing, below
}
