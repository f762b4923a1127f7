// Command tfs-sealed is sealed memory. It needs the directory "state" and the input
// "credential", and "tpm" to use one. Its arguments are the paths by which the store is reached.
package main

import (
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/sealed"
)

func main() {
	component.Main(
		component.Named{Name: "sealed", Component: sealed.Component()},
	)
}
