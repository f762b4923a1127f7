package versions

import (
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Snapshots lists those of a volume in the order of their numbers.
func Snapshots(root *client.Dir) (all fsproto.Snapshots, err error) {
	for next := blockproto.Snapshot(0); ; next = all[len(all)-1].Number + 1 {
		var some fsproto.Snapshots
		if err := root.Capability().Call(fsproto.OpSnapshots, &next, &some); err != nil || len(some) == 0 {
			return all, err
		}
		all = append(all, some...)
	}
}

// RemoveSnapshots takes any number of names.
func RemoveSnapshots(root *client.Dir, names []string) error {
	const perCall = 256
	for some := range slices.Chunk(names, perCall) {
		if err := root.Capability().Call(fsproto.OpRemoveSnapshots, new(fsproto.Names(some)), nil); err != nil {
			return err
		}
	}
	return nil
}
