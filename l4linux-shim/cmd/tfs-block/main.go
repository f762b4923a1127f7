// Command tfs-block is the untrusted block server. It needs the directory "store".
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
