// Package gateway translates the kernel's FUSE requests into calls on a directory capability.
//
// It is an app like any other, and holds no key. The kernel checks permissions,
// keeps locks, and caches names, attributes and pages until it is told that
// another client has changed them. It also keeps track of open files, so there are
// no open or release requests: a file is pinned for as long as the kernel knows it.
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
	// lanes is how many requests can be with the fs server at once.
	lanes = 6
	// validity only bounds what a missed invalidation could cost.
	validity = time.Minute
	// maxLogged bounds the distinct failures in the log.
	maxLogged = 1000
)

type gateway struct {
	fuse.RawFileSystem // answers ENOSYS, after which the kernel stops asking

	owner *gatewayproto.Owner // of every file, or nil to show those that are stored
	disk  *ipc.Cap            // or nil

	// These are for a program's grant.
	collisions *collisions
	mountPoints

	directory *ipc.Cap
	bell      ipc.FD // rings for others' changes
	idle      ipc.Lanes[*lane]
	monitor   *ipc.Cap // for calls that never wait for the store, while all lanes may
	host      *ipc.Cap // whoever has made the mount
	kernel    device
	crew      crew
	nodes     nodes

	// knowing is held for reading from a lookup's call until its node is in the
	// table, so that a change is never handled in between and missed.
	knowing  sync.RWMutex
	hearing  sync.Mutex
	settling sync.Mutex
	pruning  sync.Mutex
	evicting sync.Mutex // held while [gateway.disconnect] drops the names of all files

	forgotten forgotten
	foresight foresight
	dropped   dropped

	health     healthView
	backlog    backlog
	deliveries deliveries
	abandoned  atomic.Int32 // changes that go on without their programs

	writing   sync.RWMutex // held for reading by each write
	written   atomic.Uint64
	uses      atomic.Uint64 // see [gatewayproto.OpUse]
	searching sync.Mutex

	logging sync.Mutex
	logged  map[string]bool
}

// A lane is one capability and its window.
type lane struct {
	*ipc.Cap
	window ipc.Window
}

// Features returns what a gateway agrees on with the kernel.
func Features() *fuse.MountOptions {
	return &fuse.MountOptions{
		MaxWrite: fsproto.WindowSize, MaxBackground: 4 * lanes, EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: fuse.CAP_WRITEBACK_CACHE | fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_HANDLE_KILLPRIV_V2,
		Logger:            log.New(os.Stderr, "", log.LstdFlags|log.LUTC),
	}
}

// Run serves a mount until that is unmounted, or as a task that provides a service, a program's grant.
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
	g.host, err = ipc.Inherited(gatewayproto.HostName)
	if err := errors.Join(deviceErr, controlErr, err, g.inheritOwner()); err != nil {
		return err
	}
	features := Features()
	features.ExtraCapabilities |= fuse.CAP_EXPORT_SUPPORT
	if err := g.start(requests, features); err != nil {
		return err
	}
	ipc.Serve(control, controller{gateway: g}, 0)
	if err := g.crew.serve(); err != nil {
		return err
	}
	g.outlastBacklog()
	losses, _ := g.losses() // it knows what was dropped even if the fs server is gone
	return losses.DroppedErr()
}

func open(directory *ipc.Cap) (*gateway, error) {
	g := &gateway{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), logged: map[string]bool{}, dropped: dropped{files: map[fsproto.FileNumber]droppedFile{}},
		directory: directory, deliveries: deliveries{wake: make(chan struct{}, 1)},
		backlog: backlog{files: map[fsproto.FileNumber]*keptFile{}, underWay: map[*writeBack]struct{}{}},
	}
	g.disk, _ = ipc.Inherited(gatewayproto.DiskName) // the fs server's figures do without it
	if err := directory.Call(fsproto.OpBeginCaching, nil, &g.bell); err != nil {
		return nil, err
	}
	return g, g.connect(directory)
}

// start begins all the work but the serving of requests.
func (g *gateway) start(requests ipc.FD, features *fuse.MountOptions) error {
	g.kernel, g.crew.device, g.crew.gateway = device(requests), device(requests), g
	g.crew.protocol, g.crew.ended = fuse.NewProtocolServer(g, features), make(chan error, 1)
	if err := health.Watch(g.directory, 0, g.noteHealth); err != nil {
		return err
	}
	go g.followChanges()
	go g.releaseInterrupted()
	go g.deliverOnRequest()
	return nil
}

// outlastBacklog keeps the gateway running after unmounting, until the volume has all write-back or the task is stopped.
func (g *gateway) outlastBacklog() {
	if g.backlog.isEmpty() {
		return
	}
	_ = g.host.Call(gatewayproto.OpUnmounted, nil, nil) // a command that is gone takes its tasks along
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

// onLane tries again if a file that was just removed may make room.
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
		defer g.foresight.forget(changedBy(request))
	}
	return g.onLane(func(l *lane) error { return l.Call(op, request, reply) })
}

func (g *gateway) place(id uint64, name string) fsproto.Place {
	return fsproto.Place{Handle: g.nodes.handle(id), Path: name}
}

// status returns the errno for err, and logs what that hides. The file is a node, or a name in it.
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
