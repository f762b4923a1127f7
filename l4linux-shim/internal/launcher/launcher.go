package launcher

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bridge"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

type launcher struct {
	Config
	control ipc.Window
	lanes   ipc.Lanes[byte]
	replies [bridge.Lanes]chan struct{}
	start   func() error // boots the guest at the first call that needs it, when all windows are known

	mu         sync.Mutex
	windows    []ipc.FD
	hasStarted bool

	vm          *virtualMachine  // nil if there is no guest
	placeholder *blockproto.Keys // the answer to OpKeys if there is no image, or it cannot be mounted
	isStopping  atomic.Bool

	growing    sync.Mutex
	cannotGrow bool
	size       int64        // of the image
	free       atomic.Int64 // bytes in the image
}

// Serve serves the block server's protocol on root, until root is closed. If QEMU dies, this process exits.
func Serve(root ipc.FD, config Config) error {
	l := &launcher{Config: config}
	control, memory, err := ipc.NewWindow(bridge.ControlWindowSize)
	if err != nil {
		return err
	}
	l.control, l.windows = control, []ipc.FD{memory}
	for lane := range byte(bridge.Lanes) {
		l.lanes.Put(lane)
		l.replies[lane] = make(chan struct{}, 1)
	}
	l.start = sync.OnceValue(func() error {
		err := l.boot()
		if errors.Is(err, errKilled) { // after the exit, the supervisor starts a new task
			log.Fatal(err)
		}
		if err != nil {
			log.Print(err)
		}
		return err
	})
	server := ipc.Serve(root, &channel{launcher: l}, service.Allowance)
	server.Wait()
	server.Stop()
	if l.vm == nil {
		return nil
	}
	if l.placeholder == nil {
		_, err = l.call(bridge.OpStop, 0, &ipc.Empty{})
	}
	l.isStopping.Store(true)
	l.vm.kill()
	return err
}

// lock keeps two guests from ever mounting one image.
func (l *launcher) lock() (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.hasStarted {
		err = vfs.Lock(l.Store, l.Writable)
		l.hasStarted = err == nil
	}
	return err
}

func (l *launcher) boot() (err error) {
	l.size, err = l.imageSize()
	isNew := errors.Is(err, fs.ErrNotExist)
	if isNew && !l.Writable {
		l.placeholder = &blockproto.Keys{}
		return nil
	}
	if isNew {
		l.size, err = firstSize, l.makeImage()
	}
	if err != nil {
		return err
	}
	m, err := l.Config.boot(l.windows)
	if err != nil {
		return err
	}
	l.vm = m
	go l.listen()
	if _, err = l.call(bridge.OpMount, 0, &bridge.Mount{Writable: l.Writable, IsNew: isNew, Machine: machineid.Inherited()}); errors.Is(err, ipc.ErrIntegrity) {
		log.Print(err)
		l.placeholder, err = &blockproto.Keys{HasCheckpoint: true}, nil // the trusted side finds the damage for itself
	}
	return err
}

func (l *launcher) listen() {
	for lanes := make([]byte, bridge.Lanes); ; {
		n, err := l.vm.port.Read(lanes)
		if err != nil && l.isStopping.Load() {
			return
		}
		if err != nil {
			l.vm.kill()
			log.Fatal("QEMU has ended: ", l.vm.qemu.ProcessState)
		}
		for _, lane := range lanes[:n] {
			select {
			case l.replies[lane%bridge.Lanes] <- struct{}{}:
			default:
			}
		}
	}
}

func (l *launcher) call(op ipc.Op, window uint8, request ipc.Message) (raw, error) {
	lane := l.lanes.Take()
	defer l.lanes.Put(lane)
	buffer := bridge.BufferOf(l.control, lane)
	buffer.Put(&bridge.Request{Op: op, Window: window, Body: ipc.Marshal(request)})
	_, _ = l.vm.port.Write([]byte{lane}) // a failure must not look like an answer; listen ends the process
	<-l.replies[lane]
	var reply bridge.Reply
	if err := buffer.Take(&reply); err != nil {
		return nil, err
	}
	if reply.Free > 0 {
		l.free.Store(int64(reply.Free))
	}
	return reply.Body, reply.Err
}

// growImage enlarges the image if it is nearly full. If the image cannot grow, the guest reports when its disk is full.
func (l *launcher) growImage() {
	l.growing.Lock()
	defer l.growing.Unlock()
	size := l.grownSize(l.size, l.free.Load())
	if size == l.size || l.cannotGrow {
		return
	}
	err := l.vm.resize(size)
	if l.size = size; err == nil {
		_, err = l.call(bridge.OpGrow, 0, new(bridge.Size(size)))
	}
	if err != nil {
		l.cannotGrow = true
		log.Print("the image cannot grow: ", err)
	}
}

// A raw reply is passed on unread.
type raw []byte

func (r raw) Wire(c *ipc.Codec) { c.Array(r) }

// A channel is one capability.
type channel struct {
	*launcher
	window uint8
}

func (c *channel) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == blockproto.OpAttach {
		return ipc.Handle(call, c.attach)
	}
	request := service.RequestFor(call.Op)
	if err := cmp.Or(call.Decode(request), c.lock()); err != nil {
		return nil, err
	}
	if err := c.start(); err != nil {
		return nil, err
	}
	switch {
	case call.Op&(ipc.NeedsRead|ipc.NeedsWrite) == 0:
		return nil, ipc.ErrUnknownOp
	case c.placeholder != nil && call.Op == blockproto.OpKeys:
		return c.placeholder, nil
	case c.placeholder != nil && (call.Op == blockproto.OpLoad || call.Op == blockproto.OpResume):
		return &blockproto.Loaded{}, nil
	case c.placeholder != nil && call.Op == blockproto.OpHasLines:
		return nil, ipc.ErrUnknownOp
	case c.placeholder != nil:
		return nil, syscall.EIO
	case call.Op == blockproto.OpSpace:
		total, free, err := c.Store.Space()
		return &blockproto.Space{Total: total / blockproto.BlockSize, Free: free / blockproto.BlockSize}, err
	case call.Op == blockproto.OpDisk:
		return vfs.DiskOf(c.Store), nil
	case c.wouldFillHost(request):
		return nil, syscall.ENOSPC
	case call.Op&ipc.NeedsWrite != 0 && c.Writable:
		c.growImage()
	}
	return c.call(call.Op, c.window, request)
}

func (c *channel) attach(memory *ipc.FD) (ipc.Message, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hasStarted || len(c.windows) == bridge.MaxWindows {
		memory.Close()
		return nil, fmt.Errorf("%w: a guest gets all its windows before it starts", syscall.EBUSY)
	}
	c.window, c.windows = uint8(len(c.windows)), append(c.windows, *memory)
	return nil, nil
}

func (c *channel) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return &channel{launcher: c.launcher}, nil
}

func (*channel) Close() {}
