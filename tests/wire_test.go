package tests

import (
	"bytes"
	"testing"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// messages returns one of each kind that an app, an outside server or an untrusted peer can send or get.
func messages() []ipc.Message {
	return []ipc.Message{
		new(blockproto.Extents), new(blockproto.Batch), new(blockproto.Commit), new(blockproto.Count), new(blockproto.Record), new(blockproto.Keys), new(blockproto.LoadRequest),
		new(blockproto.Loaded), new(blockproto.Checkpoint), new(blockproto.Strangers), new(blockproto.Space), new(blockproto.Counters),
		new(fsproto.PinRequest), new(fsproto.Pins), new(fsproto.Unpins), new(fsproto.Changes), new(fsproto.Marks), new(fsproto.ScanRequest), new(fsproto.Found),
		new(fsproto.Scanned), new(fsproto.Handle), new(fsproto.Text), new(fsproto.Place), new(fsproto.OpenRequest), new(fsproto.Opened), new(fsproto.CreateRequest),
		new(fsproto.Affected), new(fsproto.Range), new(fsproto.Progress), new(fsproto.Extent), new(fsproto.Listing), new(fsproto.MoveRequest), new(fsproto.SetAttrRequest),
		new(fsproto.StoreRequest), new(fsproto.Xattrs), new(fsproto.SetXattrRequest), new(fsproto.MapRequest), new(fsproto.VolumeInfo), new(fsproto.Repairs), new(fsproto.Attr),
		new(fsproto.Cursor), new(fsproto.Inodes), new(fsproto.Health),
		new(dsproto.Size), new(dsproto.BackingID), new(dsproto.Backing), new(dsproto.Span), new(dsproto.Holder), new(dsproto.Memory), new(dsproto.Attachment),
		new(dsproto.Fault),
		new(sealedproto.State), new(sealedproto.UnsealRequest), new(sealedproto.Credential),
		new(keyproto.Blob), new(keyproto.Secret), new(keyproto.Succession), new(keyproto.Policy),
		new(control.Grant), new(control.Exit), new(posix.Thread), new(posix.Answer),
		new(app.Inheritance), new(app.Status),
		new(blockproto.Opening), new(blockproto.Opened), new(blockproto.LabelledCommit), new(blockproto.LabelledCheckpoint), new(blockproto.Advice),
		new(blockproto.Status), new(blockproto.Containers), new(blockproto.Compaction),
	}
}

func FuzzEveryMessageHasOneEncoding(f *testing.F) {
	for kind, message := range messages() {
		f.Add(uint8(kind), ipc.Marshal(message))
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		message := messages()[int(kind)%len(messages())]
		if ipc.Unmarshal(data, message) == nil && !bytes.Equal(ipc.Marshal(message), data) {
			t.Fatalf("%x is a second encoding of %+v", data, message)
		}
	})
}
