// Command tfs-rm is the region mapper.
package main

import (
	"github.com/trustedfs/trustedfs/rm/rmserver"
	"github.com/trustedfs/trustedfs/servers/component"
)

func main() {
	component.Main(
		component.Named{Name: "rm", Component: rmserver.Component()},
	)
}
