// Command tfs-fs is the trusted fs server. It needs the capabilities "blocks" and
// "sealed", and "dataspace" if files are to be mapped.
package main

import (
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	var config fs.Config
	flag.StringVar((*string)(&config.Mode), "mode", "write", "create, write, read, adopt, repair or stale")
	flag.BoolVar(&config.NoJournal, "no-journal", false, "make every commit a checkpoint")
	flag.Uint64Var(&config.CacheSize, "cache", 64<<20, "size of the cache in bytes")
	flag.DurationVar(&config.StoreTimeout, "store-timeout", 30*time.Second, "how long to wait for the block server")
	headroom := flag.Uint64("headroom", 24<<20, "bytes that the heap may take beyond the cache before collection hurries")
	flag.Parse()
	if err := config.Mode.Check(); err != nil {
		return err
	}
	debug.SetMemoryLimit(int64(config.CacheSize + *headroom))

	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		return err
	}
	if config.Blocks, err = ipc.Inherited("blocks"); err != nil {
		return err
	}
	if config.Sealed, err = ipc.Inherited("sealed"); err != nil {
		return err
	}
	// These two are optional.
	config.Dataspaces, _ = ipc.Inherited("dataspace")
	config.Renewal, _ = ipc.Inherited(ipc.RenewalName("blocks"))
	return fs.Serve(root, config)
}
