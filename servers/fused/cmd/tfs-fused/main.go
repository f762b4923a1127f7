// Command tfs-fused is the fs server and the dataspace provider in one task, as in
// the thesis. It takes the flags of both, and needs the capabilities "blocks" and "sealed".
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace"
	"github.com/trustedfs/trustedfs/servers/fs"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	files, pages := fs.Config{Direct: true}, dataspace.Config{}
	files.AddFlags(flag.CommandLine)
	pages.AddFlags(flag.CommandLine)
	flag.Parse()
	if err := files.Inherit(); err != nil {
		return err
	}
	near, far, err := ipc.Pair()
	if err != nil {
		return err
	}
	defer ipc.ServeDirectly(far, dataspace.New(pages), dataspace.Allowance).Stop()
	provider, err := ipc.Adopt(near)
	if err == nil {
		files.Dataspaces, err = provider.Derive(ipc.All, "") // what the supervisor would grant
	}
	if err != nil {
		return err
	}
	return fs.ServeTask(files)
}
