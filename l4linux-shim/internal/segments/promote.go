package segments

import (
	"errors"
	"maps"
	"slices"
)

// Promote puts the segments of a staged store beside those of the store that it replaces, by copying
// them. The opening that adopts its state gives up the others, and cleaning then removes them.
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
	// Files that no commit leads to are garbage, and a commit without its files would pass for one that is arriving.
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
