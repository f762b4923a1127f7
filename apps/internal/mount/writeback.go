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
// On FUSE, syncfs waits for nothing, and newer kernels take it only as a hint. But syncfs is much faster than having the
// gateway flush each file, so the gateway flushes only what syncfs has left.
func (m *Mount) writeBack() error {
	for _, step := range []func() error{m.queueDirtyPages, m.drain, func() error { return m.gateway.Call(gatewayproto.OpFlushPages, nil, nil) }, m.drain} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// drain waits for the writes that the kernel has queued. They arrive in order, so all have arrived once no more come.
// While a program keeps writing, all have arrived after more bytes than can have been dirty.
func (m *Mount) drain() error {
	var memory unix.Sysinfo_t
	var first gatewayproto.ByteCount
	if err := cmp.Or(unix.Sysinfo(&memory), m.gateway.Call(gatewayproto.OpAwaitWrites, nil, &first)); err != nil {
		return err
	}
	// Linux lets a FUSE mount have 1% of all dirty pages, which are far less than all memory.
	mostDirty := gatewayproto.ByteCount(memory.Totalram*uint64(memory.Unit)/100 + 64<<20)
	for last, quietRounds := first, 0; quietRounds < 3 && last-first < mostDirty; quietRounds++ {
		_ = unix.Statfs(string(m.Point), &unix.Statfs_t{}) // the gateway answers this after it has read the earlier writes
		time.Sleep(time.Millisecond)
		before := last
		if err := m.gateway.Call(gatewayproto.OpAwaitWrites, nil, &last); err != nil {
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
	if !m.isAttached() || errors.Is(err, unix.EACCES) { // the path leads elsewhere now, or the top directory's mode keeps even its owner out
		return nil // the gateway flushes all pages then; sync(2) would wait for every file system, even a dead one
	}
	if err != nil {
		return err
	}
	// Syncfs reports only failed write-back, once and without the file's name. The gateway keeps a better record; see [gatewayproto.Losses].
	_ = unix.Syncfs(fd)
	return nil
}
