// Command tfs-block is the block server on a directory. Its task needs the directory "store".
//
// Nobody trusts it. It may import only blockdir and servers/component.
package main

import (
	"github.com/trustedfs/trustedfs/l4linux-shim/blockdir"
	"github.com/trustedfs/trustedfs/servers/component"
)

func main() {
	component.Main(
		component.Named{Name: "block", Component: blockdir.Component()},
	)
}
