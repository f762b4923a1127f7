// Command tfs-dataspace is the dataspace provider.
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/internal/provider"
)

// allowance is for the fs server, which holds each of its own clients to far fewer.
const allowance = 4096

func main() {
	resident := flag.Uint64("resident", 16<<20, "bytes of mapped pages to keep in memory")
	flag.Parse()
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	server := ipc.Serve(root, provider.New(*resident), allowance)
	server.Wait()
	server.Stop()
}
