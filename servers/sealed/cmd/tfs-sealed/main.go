// Command tfs-sealed is sealed memory. It needs the directory "state" and the input "credential", and the input "tpm"
// to use a TPM. Its arguments are the paths by which the store is reached.
//
// Everybody trusts it with the master secret and the anchor. It trusts the supervisor and the fs server. Of this
// module, it may import only servers/sealed and servers/component.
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
