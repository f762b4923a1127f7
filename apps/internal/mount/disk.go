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

// diskTimeout bounds the wait for a disk that does not answer.
const diskTimeout = time.Second

// A disk forwards a gateway's question about the free space of the store's disk to the task that has the store. The
// command must not ask Linux itself, because a file server that hangs would keep the command from ending.
type disk struct {
	ipc.Refusal
	volume  *system.Volume
	service string
	op      ipc.Op
	answers chan blockproto.Disk // receives the answer to a question that has timed out, or is nil
}

// DiskOf returns the capability on which a gateway asks for the free space of the store's disk.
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
	if storage.CallWithin(diskTimeout, d.op, nil, &answer) != nil {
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
	case <-time.After(diskTimeout):
		return &blockproto.Disk{}, nil
	}
}
