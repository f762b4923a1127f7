// Command tfs-backup is the backup client. It needs the capability "sealed" with the right to manage, and the
// descriptors that package backupproto names.
//
// The user trusts it with the volume's backups, whose ciphertext it can read and remove. It trusts sealed memory and
// the fs server, but not the relay. Of this module, it may import only ipc and packages under servers/backup.
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/client"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
)

// allowance covers an fs server's channels, and a capability for asking about progress.
const allowance = 16

func main() {
	isLocal := flag.Bool("local", false, "the server is the command's own, on a directory or a bucket")
	flag.Parse()
	control, err := ipc.InheritedFD(backupproto.ControlName)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	ipc.Serve(control, start(*isLocal), allowance).Wait()
}

func start(isLocal bool) ipc.Object {
	sealed, err := ipc.Inherited("sealed")
	if err != nil {
		return ipc.Refusal{Err: err}
	}
	var stream *wire.Stream
	if relay, err := ipc.InheritedFD(backupproto.RelayName); err == nil {
		stream = wire.NewStream(relay)
	}
	started, err := client.New(sealed, stream, isLocal)
	if err != nil {
		return ipc.Refusal{Err: err}
	}
	return started
}
