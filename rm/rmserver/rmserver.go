// Package rmserver is the region mapper as a component. Apps use package rm.
//
// Apps trust the region mapper with the files that they map, and it trusts no app. Of this module, the package may
// import only rm/internal/mapper and servers/component.
package rmserver

import (
	"flag"

	"github.com/trustedfs/trustedfs/rm/internal/mapper"
	"github.com/trustedfs/trustedfs/servers/component"
)

// allowance is the number of address spaces that one grant may open.
const allowance = 4

// Component returns the region mapper.
func Component() component.Component { return new(server) }

type server struct{ mapper.Space }

func (s *server) AddFlags(flags *flag.FlagSet) {
	flags.BoolVar(&s.NoPoison, "no-poison", false, "fail a whole mapping for one bad page, as on Linux before 6.6")
	flags.BoolVar(&s.TakesAllFaults, "take-all-faults", false, "let no provider read faults itself")
}

func (s *server) Run(task *component.Task) error {
	task.Serve(&s.Space, allowance).Wait()
	return nil
}
