// Command tfs-s3 is the block server on a bucket. Its task needs the network, and the sockets of package bucketsettings.
//
// It holds the bucket's credentials, but nobody trusts it with a volume. It may import ipc and the internal packages of
// l4linux-shim, except awsprofile.
package main

import (
	"flag"
	"log"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketstore"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/s3objects"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
)

func main() {
	objects := flag.Bool("objects", false, "serve named objects instead of blocks")
	isStaged := flag.Bool("staged", false, "serve the store that is to replace this one")
	promote := flag.Bool("promote", false, "replace the store by the staged store, and end")
	keepsOld := flag.Bool("keep-old", false, "keep a copy of what is replaced")
	discard := flag.Bool("discard-staged", false, "remove the staged store, and end")
	flag.Parse()
	log.SetFlags(0)
	b, err := bucket.Inherited()
	switch {
	case err != nil:
	case *promote:
		err = bucketstore.Promote(b, *keepsOld)
	case *discard:
		err = bucketstore.DiscardStaged(b)
	default:
		err = serve(b, *objects, *isStaged)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func serve(b *bucket.Bucket, objects, isStaged bool) error {
	root, err := ipc.InheritedFD(ipc.RootName)
	switch {
	case err != nil:
	case objects:
		objectserver.Serve(root, s3objects.New(b))
	case isStaged:
		service.Serve(root, segments.NewServer(bucketstore.Staged(b, machineid.Inherited())))
	default:
		b.WriteTimeout = b.ReadTimeout() // the fs server retries by itself, and meanwhile tells the user why it waits
		service.Serve(root, segments.NewServer(bucketstore.Config(b, machineid.Inherited())))
	}
	return err
}
