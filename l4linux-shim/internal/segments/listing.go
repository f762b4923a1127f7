package segments

import (
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
)

// A listing is what a store holds at one time.
type listing struct {
	sizes  map[name]index.Slot
	keys   []keysName
	others []storage.File
}

func list(in storage.Storage) (listing, error) {
	files, err := in.List(isSegmentName)
	return classify(files), err
}

// listNames is [list] without the sizes, unless the storage gives them for free.
func listNames(in storage.Storage) (listing, error) {
	files, err := in.List(func(string) bool { return false })
	return classify(files), err
}

func classify(files []storage.File) listing {
	l := listing{sizes: map[name]index.Slot{}}
	for _, file := range files {
		if n, isSegment := parseName(file.Name); isSegment {
			l.sizes[n] = index.Slot(min(max(file.Size, 0), 2*maxRecord) / slotSize) // the limit bounds the reading that a hostile store can cause
		} else if n, isKeys := parseKeysName(file.Name); isKeys {
			l.keys = append(l.keys, n)
		} else {
			l.others = append(l.others, file)
		}
	}
	return l
}

// hasSizes reports whether [listNames] has got the sizes for free.
func (l listing) hasSizes() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(l.sizes)), func(size index.Slot) bool { return size > 0 })
}

// nextGeneration returns a generation above that of every segment.
func (l listing) nextGeneration() (next generation) {
	for n := range l.sizes {
		next = max(next, n.generation+1)
	}
	return next
}
