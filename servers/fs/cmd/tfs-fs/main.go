// Command tfs-fs is the trusted fs server. It needs the capabilities "blocks" and
// "sealed", and "dataspace" if files are to be mapped.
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
