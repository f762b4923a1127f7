// Command tfs-posix builds the sandbox of an unmodified program, and is its process 1. See package posix.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/kernel/internal/posixinit"
)

func main() { os.Exit(posixinit.Main()) }
