// Command tfs-backup-server is the backup server. It needs the capabilities "objects" and "sealed". It has no network
// of its own, and is handed each connection.
//
// Its clients trust it to keep their backups. It trusts its storage to keep them too, and trusts no client. Of this
// module, it may import only ipc, servers/objects and packages under servers/backup.
package main

import (
	"flag"
	"io"
	"log"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/server"
	"github.com/trustedfs/trustedfs/servers/objects"
)

func main() {
	var config server.Config
	flag.IntVar(&config.Connections, "connections", 64, "how many at a time")
	flag.DurationVar(&config.Idle, "idle", 2*time.Minute, "how long to wait for one message")
	flag.Uint64Var(&config.Quota, "quota", 1<<40, "bytes for each volume")
	flag.IntVar(&config.Keep.Last, "keep", 0, "prune to this many checkpoints after each commit")
	flag.IntVar(&config.Keep.Daily, "keep-daily", 0, "also keep the last of so many days")
	flag.IntVar(&config.Keep.Weekly, "keep-weekly", 0, "also keep the last of so many weeks")
	flag.IntVar(&config.Keep.Monthly, "keep-monthly", 0, "also keep the last of so many months")
	flag.BoolVar(&config.HasReserve, "reserve", true, "set room aside for pruning")
	flag.BoolVar(&config.IsLocal, "local", false, "serve only the command that has started it, whatever its volume")
	flag.BoolVar(&config.IsReadOnly, "read-only", false, "take no lock, and change nothing")
	flag.BoolVar(&config.AppendOnly, "append-only", false, "let no client prune")
	flag.Parse()
	if log.SetFlags(log.LstdFlags | log.LUTC); config.IsLocal { // the only client is sent every error
		log.SetOutput(io.Discard)
	}
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		log.Fatal(err)
	}
	ipc.Serve(root, start(config), 1).Wait()
}

func start(config server.Config) ipc.Object {
	storage, err := ipc.Inherited("objects")
	if err == nil {
		config.Storage, err = objects.Connect(storage)
	}
	if err == nil && !config.IsLocal {
		config.Sealed, err = ipc.Inherited("sealed")
	}
	if err != nil {
		return ipc.Refusal{Err: err}
	}
	started, err := server.New(config)
	if err != nil {
		return ipc.Refusal{Err: err}
	}
	return started
}
