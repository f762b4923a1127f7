// Command tfs-guest is the block server as the init process of a Linux VM.
//
// Nobody trusts it. It may import only the internal packages of l4linux-shim.
package main

import (
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/guest"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
)

func main() { guest.Main(segments.NewServer) }
