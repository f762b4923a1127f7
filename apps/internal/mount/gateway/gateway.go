// Package gateway translates the kernel's FUSE requests into calls on a directory capability.
//
// The gateway is a sandboxed app, and holds no key. It sees the plaintext of its directory, so the programs that use a
// mount trust it. The servers do not. It may import go-fuse, ipc, the protocol packages, kernel/posix, servers/stage and
// the small helpers in common. It must not import package mount, or any server's implementation.
//
// The kernel checks permissions, keeps locks, and caches names, attributes and pages until the gateway reports that
// another client has changed them. The kernel also keeps track of open files, so there are no open or release requests.
// Instead the gateway pins each file in the fs server for as long as the kernel knows the file.
package gateway

import (
	"errors"
	"fmt"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/apps/internal/common/health"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

const (
	// lanes is how many calls on the fs server can be in flight at once.
	lanes = 6
	// cacheTimeout is how long the kernel may cache names and attributes. It only bounds the harm of a missed invalidation.
	cacheTimeout = time.Minute
	// maxLogged bounds the distinct failures in the log.
	maxLogged = 1000
)

type gateway struct {
	fuse.RawFileSystem // answers ENOSYS, after which the kernel stops asking

	owner *gatewayproto.Owner // the owner of every file, or nil to show the stored owners
	disk  *ipc.Cap            // tells the free space of the store's disk; may be nil

	// Only the gateway of a program's grant uses these two fields.
	conflicts *writeConflicts
	mountPoints

	directory   *ipc.Cap
	changeEvent ipc.FD // becomes readable when another client changes a pinned file
	idle        ipc.Lanes[*lane]
	monitor     *ipc.Cap // for calls that must not wait while every lane waits for the store
	mounter     *ipc.Cap // the process that has made the mount
	kernel      device
	pool        workerPool
	nodes       nodes

	// lookups is held for reading from a lookup's call until its node is in the table. Otherwise the gateway could handle a
	// change in between, and miss that node.
	lookups       sync.RWMutex
	handlingEvent sync.Mutex
	invalidating  sync.Mutex
	pruning       sync.Mutex
	evicting      sync.Mutex // held while [gateway.disconnect] drops the names of all files

	pendingUnpins pendingUnpins
	attrCache     attrCache
	dropped       dropped

	health     healthView
	backlog    backlog
	deliveries deliveries
	abandoned  atomic.Int32 // changes that are still running although their programs were killed

	writing   sync.RWMutex // held for reading by each write
	written   atomic.Uint64
	uses      atomic.Uint64 // see [gatewayproto.OpCountUses]
	searching sync.Mutex

	logging sync.Mutex
	logged  map[string]bool
}

// A lane is a capability for the directory, with its own window. It carries one call at a time; see [ipc.Lanes].
type lane struct {
	*ipc.Cap
	window ipc.Window
}

// Features returns the FUSE options that a gateway negotiates with the kernel.
func Features() *fuse.MountOptions {
	return &fuse.MountOptions{
		MaxWrite: fsproto.WindowSize, MaxBackground: 4 * lanes, EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: fuse.CAP_WRITEBACK_CACHE | fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_HANDLE_KILLPRIV_V2,
		Logger:            log.New(os.Stderr, "", log.LstdFlags|log.LUTC),
	}
}

// Run serves a mount until it is unmounted. In a task that provides a service, Run serves one grant of an unmodified program instead.
func Run() error {
	directory, err := ipc.Inherited(posix.DirectoryName)
	if err != nil {
		return err
	}
	if root, err := ipc.InheritedFD(ipc.RootName); err == nil {
		return serveGrant(root, directory)
	}
	stage.LogInherited("gateway")
	g, err := open(directory)
	if err != nil {
		return err
	}
	requests, deviceErr := ipc.InheritedFD(gatewayproto.DeviceName)
	control, controlErr := ipc.InheritedFD(gatewayproto.ControlName)
	g.mounter, err = ipc.Inherited(gatewayproto.MounterName)
	if err := errors.Join(deviceErr, controlErr, err, g.inheritOwner()); err != nil {
		return err
	}
	features := Features()
	features.ExtraCapabilities |= fuse.CAP_EXPORT_SUPPORT
	if err := g.start(requests, features); err != nil {
		return err
	}
	ipc.Serve(control, controller{ipc.Refusal{Err: ipc.ErrNoParts}, g}, 0)
	if err := g.pool.serve(); err != nil {
		return err
	}
	g.awaitEmptyBacklog()
	losses, _ := g.losses() // the list of dropped files is right even if the fs server is gone
	return losses.DroppedErr()
}

func open(directory *ipc.Cap) (*gateway, error) {
	g := &gateway{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), logged: map[string]bool{}, dropped: dropped{files: map[fsproto.FileNumber]droppedFile{}},
		directory: directory, deliveries: deliveries{wake: make(chan struct{}, 1)},
		backlog: backlog{files: map[fsproto.FileNumber]*keptFile{}, inFlight: map[*writeBack]struct{}{}},
	}
	g.disk, _ = ipc.Inherited(gatewayproto.DiskName) // without it, StatFs reports the fs server's figures
	if err := directory.Call(fsproto.OpBeginCaching, nil, &g.changeEvent); err != nil {
		return nil, err
	}
	return g, g.connect(directory)
}

// start begins all background work. It does not serve requests yet.
func (g *gateway) start(requests ipc.FD, features *fuse.MountOptions) error {
	g.kernel, g.pool.device, g.pool.gateway = device(requests), device(requests), g
	g.pool.protocol, g.pool.ended = fuse.NewProtocolServer(g, features), make(chan error, 1)
	if err := health.Watch(g.directory, 0, g.noteHealth); err != nil {
		return err
	}
	go g.followChanges()
	go g.cancelInterrupted()
	go g.deliverOnRequest()
	return nil
}

// awaitEmptyBacklog keeps the gateway running after unmounting, until the volume has all write-back or the task is stopped.
func (g *gateway) awaitEmptyBacklog() {
	if g.backlog.isEmpty() {
		return
	}
	_ = g.mounter.Call(gatewayproto.OpUnmounted, nil, nil) // if the command is gone, this task is about to be killed
	for changed := g.health.nextChange(); !g.backlog.isEmpty(); changed = g.health.nextChange() {
		<-changed
	}
}

func (g *gateway) connect(directory *ipc.Cap) (err error) {
	derive := func() (*ipc.Cap, error) {
		derived, err := directory.Derive(ipc.All, "")
		if errors.Is(err, ipc.ErrDenied) { // a read-only mount
			return directory.Derive(ipc.Read|ipc.Manage, "")
		}
		return derived, err
	}
	if g.monitor, err = derive(); err != nil {
		return err
	}
	for range lanes {
		derived, err := derive()
		var fd ipc.FD
		if err == nil {
			err = derived.Call(fsproto.OpWindow, nil, &fd)
		}
		if err != nil {
			return err
		}
		window, err := ipc.MapWindow(fd, fsproto.WindowSize)
		if err != nil {
			return err
		}
		g.idle.Put(&lane{derived, window})
	}
	root, err := g.pin(fsproto.Top, "")
	if err == nil && root.Mode.Kind() != fsproto.KindDirectory {
		err = fmt.Errorf("only a directory can be mounted: %w", syscall.ENOTDIR)
	}
	g.nodes.init(&root)
	return err
}

func (g *gateway) String() string { return "trustedfs" }

// onLane runs use with a free lane. If the store is full and a file was just removed, onLane tries once more.
func (g *gateway) onLane(use func(*lane) error) error {
	err := g.onLaneOnce(use)
	if isFull(err) && g.freeRemoved() {
		return g.onLaneOnce(use)
	}
	return err
}

func (g *gateway) onLaneOnce(use func(*lane) error) error {
	l := g.idle.Take()
	defer g.idle.Put(l)
	return use(l)
}

func (g *gateway) call(op ipc.Op, request, reply ipc.Message) error {
	if op&ipc.NeedsWrite != 0 {
		defer g.attrCache.invalidate(changedBy(request))
	}
	return g.onLane(func(l *lane) error { return l.Call(op, request, reply) })
}

func (g *gateway) place(id uint64, name string) fsproto.Place {
	return fsproto.Place{Handle: g.nodes.handle(id), Path: name}
}

// status returns the errno for err, and logs the cause if the errno is EIO. The log names the node id, or the entry name in it.
func (g *gateway) status(err error, id uint64, name string) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	code := ipc.CodeOf(err)
	switch {
	case code == ipc.ErrDenied:
		return fuse.EACCES
	case code < ipc.ErrGone && code != ipc.Code(syscall.EIO):
		return fuse.Status(code)
	}
	line := fmt.Sprintf("%s: %s", text.Quote(g.nodes.path(id, name)), text.Escape(err.Error()))
	kind := map[bool]string{true: gatewayproto.DamageMark, false: "failure"}[code == ipc.ErrIntegrity]
	g.logging.Lock()
	defer g.logging.Unlock()
	if !g.logged[line] && len(g.logged) < maxLogged {
		g.logged[line] = true
		fmt.Fprintln(os.Stderr, time.Now().UTC().Format(time.RFC3339), kind, line)
	}
	return fuse.EIO
}
