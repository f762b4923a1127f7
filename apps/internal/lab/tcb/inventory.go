package tcb

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
)

// InventoryName is the file beside binaries that [WriteInventory] makes.
const InventoryName = "inventory.json"

// An inventory lies beside the binaries, and holds what only the machine that built them
// could know. Its keys name what was counted, so an old one lacks entries and has no wrong ones.
type inventory struct {
	Packages map[string]countedPackage `json:"packages"` // by [binary.key]
	Sources  map[string]string         `json:"sources"`  // by a binary's SHA-256, that of its own source
}

type countedPackage struct {
	Measure   *Measure  `json:"measure"`
	Imports   []string  `json:"imports"`
	Functions functions `json:"declared"`
}

func newInventory() *inventory {
	return &inventory{map[string]countedPackage{}, map[string]string{}}
}

// key names the text of a package that is not TrustedFS's. One without an edition is known only by the binary.
func (b *binary) key(importPath string) string {
	if edition := b.edition(importPath); edition != "" {
		return edition
	}
	return importPath + " " + b.digest
}

// read adds the inventory in a directory, if there is one.
func (v *inventory) read(directory string) error {
	name := filepath.Join(directory, InventoryName)
	var found inventory
	encoded, err := os.ReadFile(name)
	if err == nil {
		err = json.Unmarshal(encoded, &found)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", name, err)
	}
	maps.DeleteFunc(found.Packages, func(_ string, p countedPackage) bool { return p.Functions == nil }) // an earlier release's
	maps.Copy(v.Packages, found.Packages)
	maps.Copy(v.Sources, found.Sources)
	return nil
}
