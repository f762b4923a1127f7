// Command tfs-fs is the trusted fs server. It needs the capabilities "blocks" and
// "sealed", and "dataspace" if files are to be mapped.
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/servers/fs"
)

func main() {
	var config fs.Config
	config.AddFlags(flag.CommandLine)
	flag.Parse()
	err := config.Inherit()
	if err == nil {
		err = fs.ServeTask(config)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
