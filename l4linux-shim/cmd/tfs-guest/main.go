// Command tfs-guest is the block server as the init of a Linux VM.
package main

import (
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/guest"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
)

func main() { guest.Main(segments.NewServer) }
