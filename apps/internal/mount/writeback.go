package mount

import (
	"cmp"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
)

// writeBack returns once the volume has the pages that were dirty in the kernel.
//
// On FUSE, syncfs waits for nothing, and newer kernels take it only as a hint. It is much
// faster than laundering, which does what it has left.
func (m *Mount) writeBack() error {
	for _, step := range []func() error{m.queueDirtyPages, m.drain, func() error { return m.gateway.Call(gatewayproto.OpLaunder, nil, nil) }, m.drain} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// drain waits for queued writes. They come in order, so they are through when no more
// come, or, beside a program that keeps writing, after more than can have been dirty.
func (m *Mount) drain() error {
	var memory unix.Sysinfo_t
	var first gatewayproto.ByteCount
	if err := cmp.Or(unix.Sysinfo(&memory), m.gateway.Call(gatewayproto.OpWritten, nil, &first)); err != nil {
		return err
	}
	// Linux lets a FUSE mount have 1% of all dirty pages, which are far less than all memory.
	mostDirty := gatewayproto.ByteCount(memory.Totalram*uint64(memory.Unit)/100 + 64<<20)
	for last, quietRounds := first, 0; quietRounds < 3 && last-first < mostDirty; quietRounds++ {
		_ = unix.Statfs(string(m.Point), &unix.Statfs_t{}) // is answered after the writes before it have been picked up
		time.Sleep(time.Millisecond)
		before := last
		if err := m.gateway.Call(gatewayproto.OpWritten, nil, &last); err != nil {
			return err
		}
		if last != before {
			quietRounds = -1
		}
	}
	return nil
}

func (m *Mount) queueDirtyPages() error {
	fd, err := unix.Open(string(m.Point), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
	}
	if !m.isAttached() || errors.Is(err, unix.EACCES) { // the path leads elsewhere now, or its mode keeps even its user out
		unix.Sync()
		return nil
	}
	if err != nil {
		return err
	}
	// Its only failures are those of write-back, each told once and without a name. The gateway keeps track of them; see [gatewayproto.Losses].
	_ = unix.Syncfs(fd)
	return nil
}
