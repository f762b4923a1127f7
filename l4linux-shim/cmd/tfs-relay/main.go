// Command tfs-relay copies bytes between its sockets "network" and "client". It holds the network connection, so that the
// backup client needs none.
//
// Nobody trusts it, and it sees only TLS records. It may import only ipc.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

func main() {
	network, err := ipc.InheritedFD("network")
	client, clientErr := ipc.InheritedFD("client")
	if err := cmp.Or(err, clientErr); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	var both sync.WaitGroup
	both.Go(func() { forward(network, client) })
	both.Go(func() { forward(client, network) })
	both.Wait()
}

// forward copies one direction until it ends, and then passes the end on. The other direction keeps running.
func forward(to, from ipc.FD) {
	defer syscall.Shutdown(int(to), syscall.SHUT_WR)   //nolint:errcheck // it may have ended already
	defer syscall.Shutdown(int(from), syscall.SHUT_RD) //nolint:errcheck
	buffer := make([]byte, 256<<10)
	for {
		n, err := syscall.Read(int(from), buffer)
		for pending := buffer[:max(n, 0)]; len(pending) > 0 && (err == nil || errors.Is(err, syscall.EINTR)); {
			var written int
			written, err = syscall.Write(int(to), pending)
			pending = pending[max(written, 0):]
		}
		if n == 0 || err != nil && !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}
