package gateway

import (
	"bytes"
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Once the gateway has read a request, the kernel lets not even SIGKILL end the program that waits for
// the answer. It only sends an interrupt. While the volume waits for its store, the gateway heeds those.

// From linux/fuse.h.
const (
	opcodeLookup      = 1
	opcodeGetAttr     = 3
	opcodeSetAttr     = 4
	opcodeReadlink    = 5
	opcodeSymlink     = 6
	opcodeMknod       = 8
	opcodeMkdir       = 9
	opcodeUnlink      = 10
	opcodeRmdir       = 11
	opcodeRename      = 12
	opcodeLink        = 13
	opcodeRead        = 15
	opcodeWrite       = 16
	opcodeStatFs      = 17
	opcodeFsync       = 20
	opcodeSetXattr    = 21
	opcodeGetXattr    = 22
	opcodeListXattr   = 23
	opcodeRemoveXattr = 24
	opcodeInit        = 26
	opcodeReadDir     = 28
	opcodeFsyncDir    = 30
	opcodeCreate      = 35
	opcodeInterrupt   = 36
	opcodeFallocate   = 43
	opcodeReadDirPlus = 44
	opcodeRename2     = 45
	opcodeLseek       = 46
	opcodeTmpfile     = 51

	headerSize = 40
)

// A request is one of the kernel's, as it was read.
type request []byte

func (r request) opcode() uint32 { return binary.NativeEndian.Uint32(r[4:]) }
func (r request) unique() uint64 { return binary.NativeEndian.Uint64(r[8:]) }
func (r request) node() uint64   { return binary.NativeEndian.Uint64(r[16:]) }

func (r request) isChange() bool {
	switch r.opcode() {
	case opcodeSetAttr, opcodeSymlink, opcodeMknod, opcodeMkdir, opcodeUnlink, opcodeRmdir, opcodeRename, opcodeLink,
		opcodeWrite, opcodeSetXattr, opcodeRemoveXattr, opcodeCreate, opcodeFallocate, opcodeRename2, opcodeTmpfile:
		return true
	}
	return false
}

// waitsForStore leaves out write-back, which the volume keeps, and which nothing could interrupt.
func (r request) waitsForStore() bool {
	switch r.opcode() {
	case opcodeWrite:
		return binary.NativeEndian.Uint32(r[headerSize+20:])&fuse.WRITE_CACHE == 0
	case opcodeSetAttr:
		return !isWriteBackOfTimes(binary.NativeEndian.Uint32(r[headerSize:]))
	case opcodeGetXattr:
		return binary.NativeEndian.Uint32(r[headerSize:]) == 0 && bytes.HasPrefix(r[headerSize+8:], []byte(fileCapabilities+"\x00"))
	}
	return r.isChange()
}

// canBeLeftRunning reports whether it does no harm if a request is carried out after it has been answered
// with EINTR. A lookup then leaves its file pinned until the end of the mount.
func (r request) canBeLeftRunning() bool {
	switch r.opcode() {
	case opcodeLookup, opcodeGetAttr, opcodeReadlink, opcodeRead, opcodeStatFs, opcodeFsync, opcodeGetXattr, opcodeListXattr,
		opcodeReadDir, opcodeFsyncDir, opcodeReadDirPlus, opcodeLseek:
		return true
	}
	return false
}

// A progress is what others may know of the request that a worker is at. Each field is a request's unique number, or 0.
type progress struct{ current, releasable, interrupted atomic.Uint64 }

func (c *crew) allProgress() []*progress {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.workers)
}

// interrupt reports whether a worker is at that request.
func (c *crew) interrupt(unique uint64) (found bool) {
	for _, p := range c.allProgress() {
		if p.current.Load() == unique {
			p.interrupted.Store(unique)
			found = true
		}
	}
	c.releaseInterrupted()
	return found
}

// releaseInterrupted answers the interrupted requests that wait for the store.
func (c *crew) releaseInterrupted() {
	if c.health.wakeWaiters(); !c.health.blocks.Load() {
		return
	}
	for _, p := range c.allProgress() {
		if unique := p.interrupted.Load(); unique != 0 && p.releasable.CompareAndSwap(unique, 0) {
			c.device.refuse(unique, fuse.EINTR)
		}
	}
}

// mayWaitLong reports whether another worker should stand in, so that one is left to read interrupts. A program
// that repeats each interrupted call leaves a worker waiting each time, so there is a limit.
func (w *worker) mayWaitLong(r request) bool {
	return w.health.blocks.Load() && r.canBeLeftRunning() && len(w.allProgress()) < 8*maxWorkers
}

// awaitStore holds a change back here, where it can be interrupted, and not in the fs server.
func (w *worker) awaitStore(r request) (interrupted bool) {
	if !w.health.blocks.Load() || !r.waitsForStore() {
		return false
	}
	w.relieved(func() {
		for changed := w.health.nextChange(); w.health.blocks.Load(); changed = w.health.nextChange() {
			if interrupted = w.interrupted.Load() == r.unique(); interrupted {
				return
			}
			<-changed
		}
	})
	return interrupted
}

// refuse fails only if the request was answered or given up already.
func (d device) refuse(unique uint64, status fuse.Status) {
	reply, _ := binary.Append(nil, binary.NativeEndian, fuse.OutHeader{Length: uint32(binary.Size(fuse.OutHeader{})), Status: -int32(status), Unique: unique})
	_, _ = d.move(unix.SYS_WRITE, reply)
}
