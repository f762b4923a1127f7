// Command tfs-vm runs the block server in a Linux VM. Its task needs the directories "store" and "scratch", and must be able
// to read and start the files that its flags name.
//
// Nobody trusts it. It may import ipc, storedir and the internal packages of l4linux-shim.
package main

import (
	"cmp"
	"flag"
	"log"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/launcher"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
)

func main() {
	var config launcher.Config
	config.AddFlags(flag.CommandLine)
	isStaged := flag.Bool("staged", false, "serve the store that is to replace this one")
	flag.Parse()
	log.SetFlags(0)
	root, rootErr := ipc.InheritedFD(ipc.RootName)
	scratch, scratchErr := ipc.InheritedFD("scratch")
	store, err := storedir.Inherited(*isStaged)
	if err = cmp.Or(err, rootErr, scratchErr); err == nil {
		config.Store, config.Scratch = store, vfs.Directory(scratch)
		err = launcher.Serve(root, config)
	}
	if err != nil {
		log.Fatal(err)
	}
}
