// Command inventory is a step of the build. It counts, for 'tfs tcb', the
// code whose source an installed copy lacks.
//
// It runs unconfined on the machine that builds TrustedFS, is not installed, and imports only package tcb.
package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: inventory GO BINARIES")
		os.Exit(2)
	}
	goTool, directory := os.Args[1], os.Args[2]
	binaries, _ := filepath.Glob(filepath.Join(directory, "tfs-*")) // with none, it fails below
	if err := tcb.WriteInventory(func(args ...string) *exec.Cmd { return exec.Command(goTool, args...) }, binaries, directory, directory); err != nil {
		fmt.Fprintln(os.Stderr, "inventory:", err)
		os.Exit(1)
	}
}
