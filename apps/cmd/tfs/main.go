// Command tfs keeps files secret, unaltered and current on storage that nobody trusts.
//
// It runs unconfined, and the user trusts it with everything. It imports only package cli, which holds all of its code.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/command/cli"
)

func main() { os.Exit(cli.Main()) }
