// Command tfs-rm is the region mapper.
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/mapper"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// allowance is the address spaces that one grant may open.
const allowance = 4

func main() {
	var space mapper.Space
	flag.BoolVar(&space.NoPoison, "no-poison", false, "fail a whole mapping for one bad page, as on Linux before 6.6")
	flag.BoolVar(&space.TakesAllFaults, "take-all-faults", false, "let no provider read faults itself")
	flag.Parse()
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	stage.UseInherited()
	ipc.Serve(root, &space, allowance).Wait()
}
