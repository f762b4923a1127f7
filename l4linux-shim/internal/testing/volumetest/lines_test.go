package volumetest

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAFullDiskLetsTheNextWriteThroughAfterARemoval(t *testing.T) {
	t.Parallel()
	files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
	files.Capacity = 8 << 20
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	for _, op := range []model.Op{model.Replace("old", model.Content(1, 2<<20)), model.Create("filler", fsproto.NewFile{}), model.Sync()} {
		expect.NoError(t, op.Run(m, volume.Root))
	}
	for offset, applied := int64(0), true; applied; offset += 100_000 {
		var err error
		applied, err = model.Write("filler", offset, model.Content(2, 100_000)).Try(m, volume.Root, syscall.ENOSPC)
		expect.NoError(t, err)
	}
	for _, op := range []model.Op{model.Remove("old"), model.Replace("new", model.Content(3, 1<<20)), model.Sync()} {
		expect.NoError(t, op.Run(m, volume.Root))
	}
	expect.NoError(t, errors.Join(volume.Close(), crash{files: files, allowed: []model.State{m.State()}}.readOnly(anchor)))
}

func TestAStoreThatTwoMachinesHaveWrittenIsRefusedAndEitherLineCanBeAdopted(t *testing.T) {
	t.Parallel()
	first, anchor := simfs.New(), &rig.Anchor{}
	expect.NoError(t, mustOpen(t, first, anchor, sealedproto.ModeCreate).Close())
	stores, anchors := []*simfs.FS{first, first.Kill()}, []*rig.Anchor{anchor, rig.NewAnchor(anchor.State())}
	models := []*model.FS{model.New(), model.New()}
	for i, name := range []string{"a", "b"} {
		volume := mustOpen(t, stores[i], anchors[i], sealedproto.ModeWrite)
		expect.NoError(t, errors.Join(model.Replace(name, []byte(name)).Run(models[i], volume.Root), volume.Close()))
	}
	for _, name := range expect.Must(stores[1].List(".")) {
		from := expect.Must(stores[1].Open(name, vfs.ReadOnly))
		content := make([]byte, expect.Must(from.Size()))
		expect.Must(from.ReadAt(content, 0))
		expect.Must(expect.Must(first.Open(name, vfs.Create)).WriteAt(content, 0))
	}
	for i, anchor := range anchors {
		mixed := first.Kill()
		if _, err := openOn(mixed, anchor, sealedproto.ModeRead); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("machine %d: %v", i, err)
		}
		expect.NoError(t, mustOpen(t, mixed, anchor, sealedproto.ModeAdopt).Close())
		expect.NoError(t, crash{files: mixed, allowed: []model.State{models[i].State()}}.readOnly(anchor))
	}
	// The anchor has moved on with the adoption, so both lines are older than it.
	if _, err := openOn(first.Kill(), anchor, sealedproto.ModeRead); err == nil || !strings.Contains(err.Error(), "rolled back") {
		t.Errorf("a second line hides a rollback: %v", err)
	}
}
