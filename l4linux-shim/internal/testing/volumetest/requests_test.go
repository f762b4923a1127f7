package volumetest

import (
	"errors"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type rawRequest []byte

func (r rawRequest) Wire(c *ipc.Codec) { c.Array(r) }

// Whatever a client sends, nothing outside its grant changes, and a replay gives what the client saw.
func FuzzClientRequests(f *testing.F) {
	place := func(path string) fsproto.Place { return fsproto.Place{Path: path} }
	seeds := map[ipc.Op]ipc.Message{
		fsproto.OpOpen:      &fsproto.OpenRequest{Place: place("d/new"), Flags: fsproto.OpenCreate | fsproto.OpenWrite},
		fsproto.OpWrite:     &fsproto.Range{Handle: 1, Offset: 4000, Length: 200},
		fsproto.OpTruncate:  &fsproto.Range{Handle: 1, Offset: 1 << 30},
		fsproto.OpPunch:     &fsproto.Range{Handle: 1, Length: 1 << 30},
		fsproto.OpGrow:      &fsproto.Range{Handle: 1, Offset: 1 << 20},
		fsproto.OpCreate:    &fsproto.CreateRequest{Place: place("l"), New: fsproto.NewFile{Mode: fsproto.KindSymlink, Target: "../outside"}},
		fsproto.OpRename:    &fsproto.MoveRequest{From: place("d"), To: place("file"), OnConflict: fsproto.Exchange},
		fsproto.OpLink:      &fsproto.MoveRequest{From: fsproto.Place{Handle: 1}, To: place("d/./x")},
		fsproto.OpRemove:    new(place("file")),
		fsproto.OpSetAttr:   &fsproto.SetAttrRequest{Place: place("d/.."), Fields: fsproto.SetPermissions},
		fsproto.OpSetXattr:  &fsproto.SetXattrRequest{Place: place("d"), Xattr: fsproto.Xattr{Name: "a"}},
		fsproto.OpStoreMany: &fsproto.StoreRequests{{SetAttrRequest: fsproto.SetAttrRequest{Place: place("d/a")}}, {SetAttrRequest: fsproto.SetAttrRequest{Place: place("../b")}, Length: 1}},
	}
	for first, a := range seeds {
		f.Add(uint16(first), ipc.Marshal(a), uint16(fsproto.OpRemove), ipc.Marshal(seeds[fsproto.OpRemove]))
	}
	f.Fuzz(func(t *testing.T, firstOp uint16, first []byte, secondOp uint16, second []byte) {
		files, anchor := simfs.New(), &rig.Anchor{}
		volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
		defer volume.Close()
		expect.NoError(t, errors.Join(volume.Root.MkdirAll("app/d", 0o755), volume.Root.Mkdir("outside", 0o755)))
		app, outside := expect.Must(volume.Root.Narrow("app", ipc.ReadWrite)), expect.Must(volume.Root.OpenDir("outside"))
		defer app.Close()
		expect.Must(expect.Must(app.OpenFile("file", os.O_RDWR|os.O_CREATE, 0o644)).Write(model.Content(1, 5000)))
		before := expect.Must(model.Read(outside))

		_ = app.Capability().Call(ipc.Op(firstOp), rawRequest(first), nil)
		_ = app.Capability().Call(ipc.Op(secondOp), rawRequest(second), nil)

		expect.NoError(t, errors.Join(volume.Root.Sync(), expect.Must(model.Read(outside)).Diff(before)))
		anchored := rig.NewAnchor(anchor.State())
		expect.NoError(t, crash{files: killed(files), allowed: []model.State{expect.Must(model.Read(volume.Root))}}.readOnly(anchored))
	})
}
