// Command tfs-kernel is the supervisor, which package boot starts. Every task trusts it with everything. It trusts the
// holder of its control capability, and no task. Of this module, it may import only ipc and packages under kernel.
package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/sandbox"
	"github.com/trustedfs/trustedfs/kernel/internal/supervisor"
)

func main() {
	sandbox.RunLoaderIfAsked()
	if slices.Contains(os.Args[1:], control.SystemCallsFlag) {
		if err := sandbox.Describe(os.Stdin, os.Stdout); err != nil {
			fmt.Fprintln(os.Stderr, "tfs-kernel:", err)
			os.Exit(1)
		}
		return
	}
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		fmt.Fprintln(os.Stderr, "tfs-kernel is started by tfs; try 'tfs boot MANIFEST'")
		os.Exit(2)
	}
	// Returning kills whatever tasks are left: each dies with its parent.
	supervisor.Serve(root, !slices.Contains(os.Args[1:], control.NoSandboxFlag))
}
