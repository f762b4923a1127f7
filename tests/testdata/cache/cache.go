// Package cache is a component between the fs server and the block server. It answers a read that it has seen since the last change.
package cache

import (
	"bytes"
	"log"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/component/proxy"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Component is for 'tfs placement build'.
func Component() component.Component {
	var mu sync.Mutex
	kept, tell := map[string][]byte{}, sync.OnceFunc(func() { log.Print("a read was answered from the cache") })
	return proxy.New(func(string) proxy.Filter {
		var window ipc.Window
		return func(call *proxy.Call) (*ipc.Raw, error) {
			mu.Lock()
			defer mu.Unlock()
			request := string(call.Request.Data)
			switch {
			case call.Op == blockproto.OpAttach:
				fd, err := call.Request.FDs[0].Dup()
				if err == nil {
					window, err = ipc.MapWindow(fd, blockproto.WindowSize)
				}
				if err != nil {
					return nil, err
				}
				return call.Forward()
			case call.Op != blockproto.OpRead:
				if call.Op&ipc.NeedsWrite != 0 {
					clear(kept)
				}
				return call.Forward()
			case kept[request] != nil:
				copy(window, kept[request])
				tell()
				return nil, nil
			}
			var extents blockproto.Extents
			if err := ipc.Unmarshal(call.Request.Data, &extents); err != nil {
				return nil, err
			}
			blocks := 0
			for _, extent := range extents {
				blocks += int(extent.End - extent.Start)
			}
			reply, err := call.Forward()
			if err == nil {
				kept[request] = bytes.Clone(window[:blocks*blockproto.BlockSize])
			}
			return reply, err
		}
	})
}
