// Command tfs-rm is the region mapper. Apps trust it with the files that they map, and it trusts no app. Of this
// module, it may import only rm/rmserver and servers/component.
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
