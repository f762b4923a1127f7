package bench

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/system"
)

func (b *bench) nameOf(p system.Placement) string { return cmp.Or(b.labels[p], string(p)) }

// takenNames are those of the subjects that are no placements.
var takenNames = strings.Fields("native floor cp aead bare-uffd gocryptfs securefs cryfs share private checkpoints")

// labelOwnPlacement names a manifest after its file, or after the directory that was built for it.
func (b *bench) labelOwnPlacement() {
	if slices.Contains(system.Placements(), b.Placement) {
		return
	}
	name := strings.TrimSuffix(filepath.Base(string(b.Placement)), ".toml")
	if filepath.Base(string(b.Placement)) == placement.ManifestName {
		name = filepath.Base(filepath.Dir(string(b.Placement)))
	}
	if slices.Contains(takenNames, name) || slices.Contains(system.Placements(), system.Placement(name)) {
		name = "own-" + name
	}
	b.labels[b.Placement] = name
	if written, _ := b.Placement.Manifest(); placement.LabelOf(written) != "" { // it has been read before
		b.note(fmt.Sprintf("%q is the placement %s.", name, placement.LabelOf(written)))
	}
}

// compared adds the placement that was asked for.
func (b *bench) compared(placements ...system.Placement) []system.Placement {
	if !slices.Contains(placements, b.Placement) {
		placements = append(placements, b.Placement)
	}
	return placements
}
