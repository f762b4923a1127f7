// Command inventory is a step of the build. It counts, for 'tfs tcb', the
// code whose source an installed copy lacks.
package main

import (
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/tcb"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: inventory GO BINARIES")
		os.Exit(2)
	}
	if err := tcb.WriteInventory(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, "inventory:", err)
		os.Exit(1)
	}
}
