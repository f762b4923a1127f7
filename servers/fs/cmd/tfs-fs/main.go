// Command tfs-fs is the fs server. It needs the capabilities "blocks" and "sealed", and "dataspace" if files are to be
// mapped.
//
// Everybody trusts it with the whole volume, and it trusts neither the block server nor any app. Of this module, it may
// import only servers/fs and servers/component.
package main

import (
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/fs"
)

func main() {
	component.Main(
		component.Named{Name: "fs", Component: fs.Component()},
	)
}
