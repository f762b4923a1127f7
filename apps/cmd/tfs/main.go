// Command tfs keeps files secret, unaltered and current on storage that nobody trusts.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/command/cli"
)

func main() { os.Exit(cli.Main()) }
