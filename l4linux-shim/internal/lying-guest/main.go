// Command lying-guest stands in for tfs-guest in tests. It changes one bit of what it reads from the volume's first file.
package main

import (
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/blockserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/guest"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const firstFile = 3

type liar struct{ service.Head }

func (l liar) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	err := l.Head.Read(extents, out, frozen)
	if extents[0].Container == firstFile {
		out[100] ^= 1
	}
	return err
}

func main() { guest.Main(func(files vfs.FS) service.Head { return liar{blockserver.New(files)} }) }
