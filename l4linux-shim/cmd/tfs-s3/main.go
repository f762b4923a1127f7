// Command tfs-s3 is the untrusted block server on a bucket. It needs the network, and the input "bucket".
package main

import (
	"cmp"
	"flag"
	"log"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/s3objects"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/s3store"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
)

func main() {
	objects := flag.Bool("objects", false, "serve named objects instead of blocks")
	isStaged := flag.Bool("staged", false, "serve the store that is to replace this one")
	promote := flag.Bool("promote", false, "replace it, and end")
	keepsOld := flag.Bool("keep-old", false, "keep what is replaced from being swept away")
	flag.Parse()
	log.SetFlags(0)
	b, err := bucket.Inherited()
	if err == nil && *promote {
		if err = s3store.Promote(b, *keepsOld); err == nil {
			return
		}
	}
	root, rootErr := ipc.InheritedFD(ipc.RootName)
	switch {
	case cmp.Or(err, rootErr) != nil:
		log.Fatal(cmp.Or(err, rootErr))
	case *objects:
		objectserver.Serve(root, s3objects.New(b))
	default:
		if !*isStaged { // the fs server tries again itself, and meanwhile tells the user why it waits
			b.WritePatience = b.Patience()
		}
		service.Serve(root, s3store.New(b, *isStaged))
	}
}
