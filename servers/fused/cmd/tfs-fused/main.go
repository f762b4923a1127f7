// Command tfs-fused is the fs server and the dataspace provider in one task, as in the thesis. It takes the flags of
// both, and needs the capabilities "blocks" and "sealed".
//
// Everybody trusts it with the whole volume, and it trusts neither the block server nor any app. Of this module, it may
// import only servers/component, servers/fs and servers/dataspace.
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
