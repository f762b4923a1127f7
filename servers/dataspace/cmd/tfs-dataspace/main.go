// Command tfs-dataspace is the dataspace provider.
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
