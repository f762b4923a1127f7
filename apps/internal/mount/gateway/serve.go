package gateway

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

const (
	maxWorkers = 32
	// maxWaiting is how many requests may wait in an outage. One more worker is left to read interrupts and write-back.
	maxWaiting = 512
	// patience is how long requests may wait behind a slow one before another worker is called.
	patience = 10 * time.Millisecond
	// bufferSize holds the largest request or reply.
	bufferSize = fsproto.WindowSize + 2*fsproto.BlockSize
	// bulk is the work, in bytes of replies, after which requests that are still queued get another worker.
	bulk = fsproto.WindowSize
	// aloneAfter is how many requests in a row show that one thread has the mount to itself.
	aloneAfter = 64
)

// A crew serves the kernel's requests. As a rule one worker does it all, on one CPU with the fs
// server, because waking others would take longer than most requests. More are called
// when requests queue up, or when all are stuck.
type crew struct {
	device   device
	protocol *fuse.ProtocolServer
	offered  atomic.Uint64 // the kernel's capabilities

	called  chan struct{} // to a worker that rests
	hired   atomic.Int32
	working atomic.Int32
	watched atomic.Bool   // a worker waits for the next request
	taken   atomic.Uint64 // requests
	caller  atomic.Uint32 // the last thread that has made one
	since   atomic.Uint64 // its first request, counted as taken is
	active  chan struct{} // wakes the foreman
	resting atomic.Bool   // the foreman

	gateway *gateway
	mu      sync.Mutex
	workers []*progress

	end   sync.Once
	ended chan error
}

// serve returns once the file system is unmounted.
func (c *crew) serve() error {
	c.called, c.active = make(chan struct{}), make(chan struct{}, 1)
	c.call()
	go c.oversee()
	return <-c.ended
}

// stop makes [crew.serve] return.
func (c *crew) stop(err error) { c.end.Do(func() { c.ended <- err }) }

func (c *crew) call() {
	select {
	case c.called <- struct{}{}:
	default:
		if c.hired.Add(1) > maxWorkers && !c.gateway.health.isTroubled.Load() {
			c.hired.Add(-1)
			return
		}
		go func() {
			w := worker{crew: c, request: make([]byte, bufferSize), reply: make([]byte, bufferSize)}
			c.mu.Lock()
			c.workers = append(c.workers, &w.progress)
			c.mu.Unlock()
			for {
				w.work()
				<-c.called
			}
		}()
	}
}

// relieved runs what waits for other requests, with a stand-in however many workers do the same.
func (c *crew) relieved(wait func()) {
	c.hired.Add(-1)
	defer c.hired.Add(1)
	c.call()
	wait()
}

// oversee costs nothing while no requests come.
func (c *crew) oversee() {
	for seen := uint64(0); ; {
		time.Sleep(patience)
		taken := c.taken.Load()
		switch {
		case taken != seen:
		case !c.watched.Load():
			c.call()
		default:
			if c.resting.Store(true); c.taken.Load() == seen {
				<-c.active
			}
			c.resting.Store(false)
		}
		seen = taken
	}
}

type worker struct {
	*crew
	progress
	request, reply []byte
	waiter         ipc.Waiter
}

// work returns when there is nothing to do, and another worker is waiting for more.
func (w *worker) work() {
	w.working.Add(1)
	defer w.working.Add(-1)
	defer w.waiter.Leave()
	watched := []unix.PollFd{{Fd: int32(w.device), Events: unix.POLLIN}}
	for load := 0; ; {
		// Where small requests will get no help anyway, it is not worth a system call to learn that they queue.
		if (load == 0 || load < bulk && runtime.NumCPU() < 4) && !w.watched.Swap(true) {
			w.waiter.Wait(watched)
			w.watched.Store(false)
			load = 0
		}
		n, errno := w.device.move(unix.SYS_READ, w.request)
		switch errno {
		case 0:
			if load >= bulk && (runtime.NumCPU() >= 4 || request(w.request).isLargeRead()) && int(w.working.Load()) < min(max(runtime.NumCPU()/2, 2), lanes) {
				w.call()
				load = 0
			}
			w.waiter.Stay()
			load += w.handle(w.request[:n]) + bulk/8
		case unix.EAGAIN:
			if load = 0; w.watched.Load() {
				return
			}
		case unix.EINTR, unix.ENOENT: // the request was withdrawn
		case unix.ENODEV:
			w.stop(nil)
			return
		default:
			w.stop(fmt.Errorf("reading the kernel's requests: %w", errno))
			return
		}
	}
}

// handle returns the length of its reply.
func (w *worker) handle(r request) int {
	defer stage.Requested.End(stage.Requested.Begin(), uint16(r.opcode()))
	if w.taken.Add(1); w.resting.Load() {
		select {
		case w.active <- struct{}{}:
		default:
		}
	}
	if thread := r.thread(); thread != 0 && w.caller.Swap(thread) != thread {
		w.since.Store(w.taken.Load())
	}
	switch r.opcode() {
	case opcodeFsync, opcodeFsyncDir:
		if w.taken.Load()-w.since.Load() < aloneAfter { // others need not wait for the disk
			w.call()
		}
	case opcodeInit:
		var offer fuse.InitIn
		_, _ = binary.Decode(w.request, binary.NativeEndian, &offer) // an older kernel's is shorter, and zeros follow
		w.offered.Store(offer.Flags64())
	case opcodeInterrupt:
		if !w.interrupt(binary.NativeEndian.Uint64(r[headerSize:])) {
			w.device.refuse(r.unique(), fuse.EAGAIN) // the kernel asks again, unless it has had its answer
		}
		return 0
	}
	g := w.gateway
	if r.opcode() != opcodeStatFs && !r.isForget() { // desktops ask for free space all day
		g.uses.Add(1)
	}
	w.current.Store(r.unique())
	defer w.current.Store(0)
	status := fuse.EIO
	if g.nodes.isClosed.Load() {
		status = statusDisconnected
	} else if w.working.Load() <= maxWaiting || !g.health.isTroubled.Load() || r.isForget() || g.isWriteBack(r) {
		status = g.hold(r, &w.progress)
	}
	if !status.Ok() {
		w.device.refuse(r.unique(), status)
		return 0
	}
	return w.carryOut(r)
}

// carryOut returns the length of its reply.
func (w *worker) carryOut(r request) int {
	g := w.gateway
	isReleasable := r.canBeLeftRunning() || r.isChange() && !g.isWriteBack(r)
	if isReleasable {
		w.isChange.Store(r.isChange())
		w.thread.Store(r.thread())
		w.releasable.Store(r.unique())
	}
	n, status := w.protocol.HandleRequest([][]byte{r}, [][]byte{w.reply})
	hasSucceeded := status.Ok() && n > 0 && binary.NativeEndian.Uint32(w.reply[4:]) == 0
	if r.isChange() && hasSucceeded {
		g.nodes.noteChange(r.node())
	}
	if g.nodes.isClosed.Load() { // the last save may have missed this change, and the kernel must learn of no further file
		status = statusDisconnected
	}
	switch {
	case isReleasable && !w.releasable.CompareAndSwap(r.unique(), 0):
		if r.isChange() {
			g.endAbandoned(r)
		}
		if hasSucceeded {
			for _, id := range r.nodesIn(w.reply[:n]) { // the kernel never sees them, and so would never forget them
				g.Forget(id, 1)
			}
		}
	case !status.Ok(): // the reply was too large, or the gateway has disconnected
		w.device.refuse(r.unique(), status)
	case n > 0:
		_, _ = w.device.move(unix.SYS_WRITE, w.reply[:n]) // fails only if the request was given up, or answered early
	}
	return n
}
