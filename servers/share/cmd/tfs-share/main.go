// Command tfs-share is the share server. It needs the capability "objects", the directory "state" and the input
// "identity", and "dataspace" if files are to be mapped. Its arguments are the paths by which the share is reached.
//
// A member trusts it with their keys. It trusts the share's owner, but neither the storage nor any app. Of this module,
// it may import only ipc, servers/share and shareproto.
package main

import (
	"cmp"
	"flag"
	"io"
	"log"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

func main() {
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() (err error) {
	var config share.Config
	flag.StringVar((*string)(&config.Mode), "mode", "write", "create, write, read, adopt or stale")
	flag.DurationVar(&config.Poll, "poll", 0, "how often to commit, and to look for others' commits")
	flag.DurationVar(&config.StorageTimeout, "store-timeout", 0, "how long the storage may be silent")
	flag.BoolVar(&config.CarriesGrants, "carry-grants", false, "have grants follow what the owner renames or removes")
	flag.BoolVar(&config.PassesDamage, "pass-damage", false, "leave out damaged heads and roots, for a check")
	uid, gid := flag.Uint("uid", 0, "the owner that files appear to have"), flag.Uint("gid", 0, "their group")
	flag.Parse()
	config.Locations, config.UID, config.GID = flag.Args(), uint32(*uid), uint32(*gid)
	config.Dataspaces, _ = ipc.Inherited("dataspace")
	config.Renewal, _ = ipc.Inherited(ipc.RenewalName("objects"))
	root, rootErr := ipc.InheritedFD(ipc.RootName)
	var stateErr error
	config.State, stateErr = ipc.InheritedFD("state")
	config.Storage, err = ipc.Inherited("objects")
	if err := cmp.Or(rootErr, stateErr, err, config.Mode.Check(), readIdentity(&config.Identity)); err != nil {
		return err
	}
	return share.Serve(root, config)
}

func readIdentity(identity *shareproto.Identity) error {
	fd, err := ipc.InheritedFD(shareproto.IdentityInput)
	if err != nil {
		return err
	}
	input := os.NewFile(uintptr(fd), shareproto.IdentityInput)
	defer input.Close()
	encoded, err := io.ReadAll(io.LimitReader(input, ipc.MaxMessage))
	return cmp.Or(err, ipc.Unmarshal(encoded, identity))
}
