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
	// maxWaiting is how many requests may wait in an outage. One more worker stays free to read interrupts and write-back.
	maxWaiting = 512
	// stallTimeout is how long requests may wait behind a slow one before the pool adds a worker.
	stallTimeout = 10 * time.Millisecond
	// bufferSize holds the largest request or reply.
	bufferSize = fsproto.WindowSize + 2*fsproto.BlockSize
	// bulkBytes is the work, in bytes of replies, after which the pool adds a worker for requests that are still queued.
	bulkBytes = fsproto.WindowSize
	// aloneAfter is how many requests in a row show that one thread has the mount to itself.
	aloneAfter = 64
)

// A workerPool serves the kernel's requests. As a rule one worker serves them all, on one CPU with the fs server, because
// waking another would take longer than most requests. The pool adds workers when requests queue up, or when all workers
// are blocked.
type workerPool struct {
	device   device
	protocol *fuse.ProtocolServer
	offered  atomic.Uint64 // the kernel's capabilities

	wakeWorker       chan struct{} // wakes an idle worker
	started          atomic.Int32
	working          atomic.Int32
	isPolling        atomic.Bool   // a worker is waiting for the next request
	taken            atomic.Uint64 // counts the requests read so far
	caller           atomic.Uint32 // the thread that has made the last request
	callerSince      atomic.Uint64 // the value of taken at the first request in that thread's run
	wakeWatchdog     chan struct{}
	isWatchdogAsleep atomic.Bool

	gateway *gateway
	mu      sync.Mutex
	workers []*requestState

	end   sync.Once
	ended chan error
}

// serve returns once the file system is unmounted, or the gateway has disconnected.
func (pool *workerPool) serve() error {
	pool.wakeWorker, pool.wakeWatchdog = make(chan struct{}), make(chan struct{}, 1)
	pool.addWorker()
	go pool.watchdog()
	return <-pool.ended
}

// stop makes [workerPool.serve] return.
func (pool *workerPool) stop(err error) { pool.end.Do(func() { pool.ended <- err }) }

func (pool *workerPool) addWorker() {
	select {
	case pool.wakeWorker <- struct{}{}:
	default:
		if pool.started.Add(1) > maxWorkers && !pool.gateway.health.isUnhealthy.Load() {
			pool.started.Add(-1)
			return
		}
		go func() {
			w := worker{workerPool: pool, request: make([]byte, bufferSize), reply: make([]byte, bufferSize)}
			pool.mu.Lock()
			pool.workers = append(pool.workers, &w.requestState)
			pool.mu.Unlock()
			for {
				w.work()
				<-pool.wakeWorker
			}
		}()
	}
}

// whileBlocked runs a function that waits for other requests. It adds a worker to serve them, even beyond maxWorkers.
func (pool *workerPool) whileBlocked(wait func()) {
	pool.started.Add(-1)
	defer pool.started.Add(1)
	pool.addWorker()
	wait()
}

// watchdog adds a worker whenever all workers are blocked. It sleeps while no requests come.
func (pool *workerPool) watchdog() {
	for seen := uint64(0); ; {
		time.Sleep(stallTimeout)
		taken := pool.taken.Load()
		switch {
		case taken != seen:
		case !pool.isPolling.Load():
			pool.addWorker()
		default:
			if pool.isWatchdogAsleep.Store(true); pool.taken.Load() == seen {
				<-pool.wakeWatchdog
			}
			pool.isWatchdogAsleep.Store(false)
		}
		seen = taken
	}
}

type worker struct {
	*workerPool
	requestState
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
		// On few CPUs, small requests get no second worker, so learning that they queue is not worth a system call.
		if (load == 0 || load < bulkBytes && runtime.NumCPU() < 4) && !w.isPolling.Swap(true) {
			w.waiter.Wait(watched)
			w.isPolling.Store(false)
			load = 0
		}
		n, errno := w.device.transfer(unix.SYS_READ, w.request)
		switch errno {
		case 0:
			if load >= bulkBytes && (runtime.NumCPU() >= 4 || request(w.request).isLargeRead()) && int(w.working.Load()) < min(max(runtime.NumCPU()/2, 2), lanes) {
				w.addWorker()
				load = 0
			}
			w.waiter.Stay()
			load += w.handle(w.request[:n]) + bulkBytes/8
		case unix.EAGAIN:
			if load = 0; w.isPolling.Load() {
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

// handle answers a request, and returns the length of the reply.
func (w *worker) handle(r request) int {
	defer stage.Requested.End(stage.Requested.Begin(), uint16(r.opcode()))
	if w.taken.Add(1); w.isWatchdogAsleep.Load() {
		select {
		case w.wakeWatchdog <- struct{}{}:
		default:
		}
	}
	if thread := r.thread(); thread != 0 && w.caller.Swap(thread) != thread {
		w.callerSince.Store(w.taken.Load())
	}
	switch r.opcode() {
	case opcodeFsync, opcodeFsyncDir:
		if w.taken.Load()-w.callerSince.Load() < aloneAfter { // other threads' requests need not wait for the disk
			w.addWorker()
		}
	case opcodeInit:
		var offer fuse.InitIn
		_, _ = binary.Decode(w.request, binary.NativeEndian, &offer) // an older kernel's request is shorter, and zeros follow it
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
	} else if w.working.Load() <= maxWaiting || !g.health.isUnhealthy.Load() || r.isForget() || g.isWriteBack(r) {
		status = g.hold(r, &w.requestState)
	}
	if !status.Ok() {
		w.device.refuse(r.unique(), status)
		return 0
	}
	return w.execute(r)
}

// execute runs a request and replies to it. It returns the length of the reply.
func (w *worker) execute(r request) int {
	g := w.gateway
	isCancellable := r.canBeLeftRunning() || r.isChange() && !g.isWriteBack(r)
	if isCancellable {
		w.isChange.Store(r.isChange())
		w.thread.Store(r.thread())
		w.cancellable.Store(r.unique())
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
	case isCancellable && !w.cancellable.CompareAndSwap(r.unique(), 0):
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
		_, _ = w.device.transfer(unix.SYS_WRITE, w.reply[:n]) // fails only if the request was given up, or answered early
	}
	return n
}
