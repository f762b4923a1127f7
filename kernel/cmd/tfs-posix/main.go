// Command tfs-posix builds the sandbox of an unmodified program, and is process 1 there. The user trusts it to confine
// the program, and it does not trust the program. It imports only package posixinit; package posix describes its use.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/kernel/internal/posixinit"
)

func main() { os.Exit(posixinit.Main()) }
