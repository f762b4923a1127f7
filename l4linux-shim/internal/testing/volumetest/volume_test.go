package volumetest

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const tinyCache = 1 // the fs server raises it to its minimum

const blockSize = blockproto.BlockSize

// newStore has segments so small that every workload fills and cleans some.
func newStore(files vfs.FS) service.Store {
	config := segments.InDirectory(files, 1)
	config.SegmentSize = 32 * blockSize
	return segments.NewServer(config)
}

func serve(root ipc.FD, files vfs.FS) { service.Serve(root, newStore(files)) }

// inspect opens a copy of a store, as the fs server would.
func inspect(files *simfs.FS) (service.Store, *blockproto.Opened) {
	store := newStore(killed(files))
	return store, expect.Must(store.Open(&blockproto.Opening{Key: blockproto.LayoutKey((&sealedproto.Secret{1}).Derive("layout", nil))}))
}

func openOn(files vfs.FS, anchor *rig.Anchor, mode sealedproto.Mode) (*rig.Local, error) {
	return rig.StartLocal(func(root ipc.FD) { serve(root, files) }, anchor, mode, tinyCache)
}

// compact does what 'tfs compact' does, but for naming the directories.
func compact(volume *rig.Local) error {
	blocks := volume.Blocks()
	defer blocks.Close()
	err := blocks.Call(blockproto.OpKeepTwice, &blockproto.Containers{0, 1}, nil)
	for request := (blockproto.Compaction{Begins: true}); err == nil; request.Begins = false {
		var advice blockproto.Advice
		if err = blocks.Call(blockproto.OpCompact, &request, &advice); err != nil || !advice.WantsCheckpoint {
			break
		}
		err = volume.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil)
	}
	return err
}

func mustOpen(t testing.TB, files vfs.FS, anchor *rig.Anchor, mode sealedproto.Mode) *rig.Local {
	t.Helper()
	volume, err := openOn(files, anchor, mode)
	expect.NoError(t, err)
	return volume
}

func compare(volume *client.Dir, want *model.FS) error {
	got, err := model.Read(volume)
	if err != nil {
		return err
	}
	return got.Diff(want.State())
}

func hostDirectory(t *testing.T) vfs.FS {
	directory, err := os.Open(t.TempDir())
	expect.NoError(t, err)
	t.Cleanup(func() { _ = directory.Close() })
	return vfs.Directory(directory.Fd())
}

func TestClientsRunTogetherOnATinyCache(t *testing.T) {
	files, anchor := hostDirectory(t), &rig.Anchor{}
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	models := make([]*model.FS, 4)
	var clients sync.WaitGroup
	for i := range models {
		expect.NoError(t, volume.Root.Mkdir(fmt.Sprint(i), 0o755))
		own, err := volume.Root.Narrow(fmt.Sprint(i), client.ReadWrite)
		expect.NoError(t, err)
		models[i] = model.New()
		clients.Go(func() {
			defer own.Close()
			for generator, step := model.NewGenerator(uint64(i)), 0; step < 700; step++ {
				if err := generator.Next(models[i]).Run(models[i], own); err != nil {
					t.Errorf("client %d, step %d: %v", i, step, err)
					return
				}
			}
		})
	}
	clients.Wait()
	expect.NoError(t, volume.Close())

	volume = mustOpen(t, files, anchor, sealedproto.ModeRead)
	defer volume.Close()
	for i, want := range models {
		own, err := volume.Root.Narrow(fmt.Sprint(i), client.ReadOnly)
		expect.NoError(t, err)
		expect.NoError(t, compare(own, want))
		expect.NoError(t, own.Close())
	}
}

func TestRemovingEverythingFreesTheStore(t *testing.T) {
	files := simfs.New()
	volume := mustOpen(t, files, &rig.Anchor{}, sealedproto.ModeCreate)
	m := model.New()
	for generator, step := model.NewGenerator(7), 0; step < 1000; step++ {
		expect.NoError(t, generator.Next(m).Run(m, volume.Root))
	}
	for entry, err := range volume.Root.Entries() {
		expect.NoError(t, err)
		expect.NoError(t, volume.Root.RemoveAll(entry.Name()))
	}
	expect.NoError(t, errors.Join(compact(volume), volume.Close()))
	if files.Used() > 256<<10 { // the inode file and the index, twice
		t.Errorf("%d bytes are left", files.Used())
	}
}
