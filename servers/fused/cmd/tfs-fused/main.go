// Command tfs-fused is the fs server and the dataspace provider in one task, as in
// the thesis. It takes the flags of both, and needs the capabilities "blocks" and "sealed".
package main

import (
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/dataspace"
	"github.com/trustedfs/trustedfs/servers/fs"
)

func main() {
	component.Main(
		component.Named{Name: "dataspace", Component: dataspace.Component()},
		component.Named{Name: "fs", Component: fs.Component()},
	)
}
