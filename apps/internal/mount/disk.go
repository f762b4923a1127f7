package mount

import (
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/objects"
)

// diskPatience bounds the wait for a disk that is away.
const diskPatience = time.Second

// A disk passes on a gateway's question about the store's disk. The command must not ask Linux itself: a file server that hangs would keep it from ending.
type disk struct {
	ipc.Refusal
	volume  *system.Volume
	service string
	op      ipc.Op
	answers chan blockproto.Disk // of a question that was not answered in time, or nil
}

// DiskOf returns the file through which a gateway can ask that.
func DiskOf(volume *system.Volume, isShare bool) (control.File, error) {
	d := &disk{Refusal: ipc.Refusal{Err: ipc.ErrNoParts}, volume: volume, service: "blocks", op: blockproto.OpDisk}
	if isShare {
		d.service, d.op = "objects", objects.OpDisk
	}
	near, far, err := ipc.Pair()
	if err == nil {
		ipc.Serve(near, d, 0)
	}
	return control.File{Name: gatewayproto.DiskName, FD: far}, err
}

func (d *disk) ask() (answer blockproto.Disk) {
	storage, err := d.volume.Grant(d.service, "", ipc.Read)
	if err != nil {
		return answer
	}
	defer storage.Close()
	if storage.CallWithin(diskPatience, d.op, nil, &answer) != nil {
		return blockproto.Disk{}
	}
	return answer
}

func (d *disk) Invoke(*ipc.Call) (ipc.Message, error) {
	if len(d.answers) > 0 || d.answers == nil {
		answers := make(chan blockproto.Disk, 1)
		d.answers = answers
		go func() { answers <- d.ask() }()
	}
	select {
	case answer := <-d.answers:
		d.answers = nil
		return &answer, nil
	case <-time.After(diskPatience):
		return &blockproto.Disk{}, nil
	}
}
