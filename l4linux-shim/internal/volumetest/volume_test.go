package volumetest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests run the real fs server on the real block server, in this process.

const tinyCache = 1 // the fs server raises it to its minimum

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// segmentsMark is a file by which these tests know a store of format 2.
const segmentsMark = "segments"

// newFiles returns an empty store, of format 2 for a test whose name says so.
func newFiles(t testing.TB) *simfs.FS {
	files := simfs.New()
	if strings.Contains(t.Name(), "Segments") {
		check(t, errors.Join(must(files.Open(segmentsMark, vfs.Create)).Close(), files.SyncDir(".")))
	}
	return files
}

func serveAsFound(root ipc.FD, files vfs.FS) {
	if simulated, is := files.(*simfs.FS); !is || !simulated.Has(segmentsMark) {
		Serve(root, files)
		return
	}
	service.Serve(root, segments.NewServer(segments.Config{Storage: storage.InDirectory(files), SegmentSize: 32 * blockSize}))
}

func openOn(files vfs.FS, anchor *rig.Anchor, mode sealedproto.Mode) (*rig.Local, error) {
	return rig.StartLocal(func(root ipc.FD) { serveAsFound(root, files) }, anchor, mode, tinyCache)
}

func mustOpen(t testing.TB, files vfs.FS, anchor *rig.Anchor, mode sealedproto.Mode) *rig.Local {
	t.Helper()
	volume, err := openOn(files, anchor, mode)
	check(t, err)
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
	check(t, err)
	t.Cleanup(func() { _ = directory.Close() })
	return vfs.Directory(directory.Fd())
}

func TestClientsRunTogetherOnATinyCache(t *testing.T) {
	files, anchor := hostDirectory(t), &rig.Anchor{}
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	models := make([]*model.FS, 4)
	var clients sync.WaitGroup
	for i := range models {
		check(t, volume.Root.Mkdir(fmt.Sprint(i), 0o755))
		own, err := volume.Root.Narrow(fmt.Sprint(i), client.ReadWrite)
		check(t, err)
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
	check(t, volume.Close())

	volume = mustOpen(t, files, anchor, sealedproto.ModeRead)
	defer volume.Close()
	for i, want := range models {
		own, err := volume.Root.Narrow(fmt.Sprint(i), client.ReadOnly)
		check(t, err)
		check(t, compare(own, want))
		check(t, own.Close())
	}
}

func TestRemovingEverythingFreesTheStore(t *testing.T) {
	files := simfs.New()
	volume := mustOpen(t, files, &rig.Anchor{}, sealedproto.ModeCreate)
	m := model.New()
	for generator, step := model.NewGenerator(7), 0; step < 1000; step++ {
		check(t, generator.Next(m).Run(m, volume.Root))
	}
	for entry, err := range volume.Root.Entries() {
		check(t, err)
		check(t, volume.Root.RemoveAll(entry.Name()))
	}
	check(t, volume.Close())
	// What stays is the inode file and the orphanage.
	if names, _ := files.List("000"); fmt.Sprint(names) != "[0 2]" {
		t.Errorf("containers left: %v", names)
	}
	if names, err := files.List("100000"); len(names) > 0 || err != nil {
		t.Errorf("containers of nodes left: %v, %v", names, err)
	}
}
