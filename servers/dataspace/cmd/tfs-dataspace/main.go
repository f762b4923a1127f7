// Command tfs-dataspace is the dataspace provider.
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace"
	"github.com/trustedfs/trustedfs/servers/stage"
)

func main() {
	var config dataspace.Config
	config.AddFlags(flag.CommandLine)
	flag.Parse()
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	stage.UseInherited()
	server := ipc.Serve(root, dataspace.New(config), dataspace.Allowance)
	server.Wait()
	server.Stop()
}
