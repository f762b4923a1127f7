package versions_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/blockdir"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAListingMadeAheadIsNotTakenForThatOfALaterDirectoryWithItsNumber(t *testing.T) {
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	store, err := unix.Open(t.TempDir(), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	check(err)
	defer ipc.FD(store).Close()
	volume, err := rig.StartLocal(func(root ipc.FD) { blockdir.Serve(root, ipc.FD(store)) }, &rig.Anchor{}, sealedproto.ModeCreate, 16<<20)
	check(err)
	defer volume.Close()
	root := volume.Root
	attrOf := func(name string) *fsproto.Attr {
		found, err := root.Lstat(name)
		check(err)
		return client.AttrOf(found)
	}
	check(errors.Join(root.Mkdir("old", 0o700), root.WriteFile("old/file", nil, 0o600)))
	old, lister := attrOf("old"), versions.NewLister(root)
	defer lister.Close()
	lister.List(attrOf("."))
	lister.AwaitListedAhead(old)

	check(errors.Join(root.Remove("old/file"), root.Remove("old")))
	check(root.Capability().Call(fsproto.OpTakeSnapshot, new(fsproto.Text("checkpoint")), new(fsproto.Snapshot))) // which frees the numbers
	later := new(fsproto.Attr)
	for i := 0; later.File != old.File; i++ {
		if i == 100 {
			t.Fatalf("number %d was not used again", old.File)
		}
		name := fmt.Sprint("new", i)
		check(root.Mkdir(name, 0o700))
		later = attrOf(name)
	}
	if listing := lister.List(later); len(listing) > 0 {
		t.Errorf("an empty directory has %q", slices.Collect(maps.Keys(listing)))
	}
	if listing := lister.List(old); listing["file"] == nil {
		t.Error("the old directory was not listed ahead")
	}
}
