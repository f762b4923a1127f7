package tests

import (
	"io"
	"os"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/client"
)

// wantLossReported checks that no Sync of those who were there covers the loss, and that the volume goes on saving.
func wantLossReported(t *testing.T, f *fixture, volume *system.Volume, mapper *client.Dir) {
	t.Helper()
	check(t, volume.Root.WriteFile("later", []byte("kept"), 0o644))
	for _, err := range []error{volume.Root.Sync(), mapper.Sync(), volume.Root.SyncAnchored(), mapper.SyncAnchored()} {
		if wantError(t, err, syscall.EIO); err != nil {
			wantText(t, err.Error(), "changes to a mapped file were lost")
		}
	}
	check(t, client.New(must(volume.Grant("fs", "", ipc.ReadWrite)), nil).Sync())
	if volume.Close() == nil {
		t.Error("closing the volume reports success")
	}
	check(t, readBack(t, f.Options, map[string][]byte{"later": []byte("kept")}))
}

func TestSyncFailsOnceMappedPagesWereDropped(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 200)
	f.write(map[string][]byte{"ballast": make([]byte, 2<<20)})
	volume := f.open()
	mapper := must(rm.Connect(must(volume.Grant("rm", "", ipc.Read))))
	root := client.New(must(volume.Grant("fs", "", ipc.ReadWrite)), mapper)
	mapping := mapData(t, root, os.O_RDWR)
	must(peek(mapping, 0, len(content)))
	must(io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{must(volume.Root.Open("ballast"))}, make([]byte, 32<<10))) // empties the cache
	container := f.container(volume.Root, "data")
	container.flip(blockSize) // the node above the first 128 leaves
	check(t, poke(mapping, 0, []byte("lost")))
	check(t, poke(mapping, 150*blockSize, []byte("written back after the page that fails")))
	mapper.Close()
	eventually(t, "the provider to give the page up", func() bool { return ipc.CodeOf(root.Sync()) == ipc.Code(syscall.EIO) })
	container.flip(blockSize)
	wantLossReported(t, f, volume, root)
}

func TestSyncFailsOnceTheProviderHasDiedWithAWritableMapping(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 4)
	volume := f.open()
	root := newSpace(t, volume, ipc.ReadWrite)
	check(t, poke(mapData(t, root, os.O_RDWR), 0, []byte("lost")))
	kill(t, volume, "dataspace")
	wantLossReported(t, f, volume, root)
}

func TestSyncSucceedsIfTheProviderHadNothingToLose(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 4)
	volume := f.open()
	root := newSpace(t, volume, ipc.ReadWrite)
	must(peek(mapData(t, root, os.O_RDONLY), 0, 4))
	kill(t, volume, "dataspace")
	check(t, root.Sync())
}
