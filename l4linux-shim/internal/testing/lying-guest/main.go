// Command lying-guest stands in for tfs-guest in tests. It changes one bit of what it reads from the volume's first file.
//
// Nobody trusts it, and it is never installed. It may import blockproto and the internal packages of l4linux-shim.
package main

import (
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/guest"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const firstFile = 3

type liar struct{ service.Store }

func (l liar) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	err := l.Store.Read(extents, out, frozen)
	if extents[0].Container == firstFile {
		out[100] ^= 1
	}
	return err
}

func main() {
	guest.Main(func(config segments.Config) service.Store { return liar{segments.NewServer(config)} })
}
