package rig

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/tests/expect"
)

// Unaltered holds the programs exactly as 'make' builds them, once [Main] runs. [Binaries] differs in one thing:
// its tfs-sealed gives new key slots the lowest cost of Argon2. A slot stores its own cost, so the same code opens
// both kinds. In 'make thorough' the two folders are the same.
var Unaltered string

const lowestCost = `package keyslots

func init() { DefaultCost = Cost{Passes: 1, Kibibytes: 64, Lanes: 1} }
`

// lowerCostOfKeySlots has Go add a file to the build, so that the product needs no switch that weakens it.
func lowerCostOfKeySlots(scratch string) error {
	Unaltered = filepath.Join(scratch, "unaltered")
	err := os.Mkdir(Unaltered, 0o755) //nolint:gosec // some tests run as another user
	for _, entry := range expect.Must(os.ReadDir(Binaries)) {
		err = errors.Join(err, os.Link(filepath.Join(Binaries, entry.Name()), filepath.Join(Unaltered, entry.Name())))
	}
	source, overlay := filepath.Join(scratch, "cost.go"), filepath.Join(scratch, "overlay.json")
	added := struct{ Replace map[string]string }{map[string]string{filepath.Join(Checkout(), "servers/sealed/internal/keyslots/lowest_cost.go"): source}}
	err = errors.Join(err, os.WriteFile(source, []byte(lowestCost), 0o600), os.WriteFile(overlay, expect.Must(json.Marshal(added)), 0o600))
	if err = errors.Join(err, os.Remove(filepath.Join(Binaries, "tfs-sealed"))); err != nil {
		return err
	}
	return build("0", "-overlay", overlay, "./servers/sealed/cmd/tfs-sealed")
}
