package tcb

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

const inventoryName = "inventory.json"

// An inventory lies beside the binaries, and holds what only the machine that built them
// could know. Its keys name what was counted, so an old one lacks entries and has no wrong ones.
type inventory struct {
	Packages map[string]countedPackage `json:"packages"` // by [binary.edition]
	Sources  map[string]string         `json:"sources"`  // by a binary's SHA-256, that of its own source
}

type countedPackage struct {
	Measure *Measure `json:"measure"`
	Imports []string `json:"imports"`
}

// readInventory returns an empty one if there is none.
func readInventory(binaries string) (*inventory, error) {
	name := filepath.Join(binaries, inventoryName)
	var known inventory
	encoded, err := os.ReadFile(name)
	if err == nil {
		err = json.Unmarshal(encoded, &known)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &inventory{}, fmt.Errorf("%s: %w", name, err)
	}
	return &known, nil
}
