// Command tfs-dataspace is the dataspace provider. Apps trust it with the files that they map. It trusts the fs server,
// and no app. Of this module, it may import only servers/dataspace and servers/component.
package main

import (
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/dataspace"
)

func main() {
	component.Main(
		component.Named{Name: "dataspace", Component: dataspace.Component()},
	)
}
