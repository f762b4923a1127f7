package segments

import (
	"errors"
	"maps"
	"slices"
)

// Promote copies the segments of a staged store into the store that it replaces. The opening that adopts the new state gives up
// the old states, and cleaning then removes their segments.
func Promote(staged, replaced Config, copyFiles func(names []string) error) error {
	incoming, err := listNames(staged.Storage)
	if err != nil {
		return err
	}
	keys, err := readKeys(staged.Storage, incoming.keys)
	if err != nil || !keys.isWhole || len(incoming.sizes) == 0 {
		return errors.Join(err, errors.New("the staged store is not whole"))
	}
	present, err := listNames(replaced.Storage)
	if err != nil {
		return err
	}
	if present.nextGeneration() >= incoming.nextGeneration() {
		return errors.New("another machine has written to the volume meanwhile")
	}
	var names []string
	for _, file := range slices.SortedFunc(maps.Keys(incoming.sizes), name.compare) {
		names = append(names, file.String())
	}
	// The files with the commit are copied last. Files without a commit are only garbage, but a commit without its files would seem
	// to be arriving.
	for part := range slices.Chunk(names, max(len(names)-len(homes{}), len(homes{}))) {
		if err := copyFiles(part); err != nil {
			return err
		}
	}
	if err := setKeys(replaced, keys.slots); err != nil {
		return err
	}
	return replaced.Format1.RemoveAll()
}
