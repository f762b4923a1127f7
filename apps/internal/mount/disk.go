package mount

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// diskPatience bounds the wait for a disk that is away.
const diskPatience = time.Second

// A disk tells a gateway what statfs says of the store's directory.
type disk struct {
	ipc.Refusal
	store   string
	answers chan gatewayproto.Disk // nil unless a question is under way
}

// DiskOf returns the files with which a gateway can ask that. A bucket has none.
func DiskOf(store string) ([]control.File, error) {
	if shim.IsBucket(store) {
		return nil, nil
	}
	near, far, err := ipc.Pair()
	if err != nil {
		return nil, err
	}
	ipc.Serve(near, &disk{Refusal: ipc.Refusal{Err: ipc.ErrNoParts}, store: store}, 0)
	return []control.File{{Name: gatewayproto.DiskName, FD: far}}, nil
}

func (d *disk) Invoke(*ipc.Call) (ipc.Message, error) {
	if len(d.answers) > 0 || d.answers == nil {
		answers := make(chan gatewayproto.Disk, 1)
		d.answers = answers
		go func() {
			var stat unix.Statfs_t
			_ = unix.Statfs(d.store, &stat) // then all is zero
			inBlocks := func(units uint64) uint64 { return units * uint64(stat.Frsize) / fsproto.BlockSize }
			answers <- gatewayproto.Disk{Total: inBlocks(stat.Blocks), Free: inBlocks(stat.Bfree), Available: inBlocks(stat.Bavail)}
		}()
	}
	select {
	case answer := <-d.answers:
		d.answers = nil
		return &answer, nil
	case <-time.After(diskPatience):
		return nil, errors.New("the store's disk is silent")
	}
}
