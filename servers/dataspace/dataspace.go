// Package dataspace is the dataspace provider, ready to serve on a capability. Package dsproto describes what it does.
//
// Apps trust the provider with the files that they map. It trusts the fs server, and no app. Of this module, the
// package may import only ipc, servers/component and its own internal package.
package dataspace

import (
	"flag"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/dataspace/internal/provider"
)

// Allowance is the number of capabilities that the fs server may hold. The fs server allows each of its own clients far
// fewer.
const Allowance = 4096

// Config is the settings of a provider.
type Config struct{ Resident uint64 }

// AddFlags lets flags fill c.
func (c *Config) AddFlags(flags *flag.FlagSet) {
	flags.Uint64Var(&c.Resident, "resident", 16<<20, "bytes of mapped pages to keep in memory")
}

// New returns the object for a provider's root capability.
func New(config Config) ipc.Object { return provider.New(config.Resident) }

// Component returns the provider as a component.
func Component() component.Component { return new(server) }

type server struct{ Config }

func (s *server) Run(task *component.Task) error {
	serving := task.Serve(New(s.Config), Allowance)
	serving.Wait()
	serving.Stop()
	return nil
}
