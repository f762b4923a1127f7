package mount

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// Config is what to mount, and where.
type Config struct {
	Options
	Point   Point
	Subtree string
	Idle    time.Duration // the time without use after which the volume is unmounted, or 0
	Host    system.Host
	Task    string // the gateway's name
	Log     *os.File
	Mounts  func() List // returns all running mounts of the volume
	// OnDetached keeps [running.Mount.IsDetached] current.
	OnDetached func(isDetached bool)

	isLinked bool
	isShare  bool
}

// A Mount is a mounted volume.
type Mount struct {
	Config
	device  deviceNumber
	volume  *system.Volume
	gateway *ipc.Cap
	events  ipc.FD // the gateway's event log; it is separate, so that the gateway cannot see what other tasks do
	socket  *controlSocket
	started chan struct{}
	served  chan struct{} // closed when Serve returns
	// hasBacklog is closed when the gateway keeps running after unmounting, because it holds write-back that the volume cannot take yet.
	hasBacklog chan struct{}

	// awaitsStore is closed when the mount has ended without being able to save, givenUp when the user has given up the
	// unsaved changes, and savingEnded when [Mount.AwaitSaving] returns.
	awaitsStore, givenUp, savingEnded chan struct{}
	giveUp                            func()

	noting       sync.Mutex
	isDetached   bool // as OnDetached was last told
	loggedCauses map[string]bool
}

// exitTimeout bounds the wait for a gateway to exit once its FUSE connection has ended.
const exitTimeout = 10 * time.Second

func (p Point) fileName(suffix string) string {
	hash := sha256.Sum256([]byte(p))
	return fmt.Sprintf("%x.%s", hash[:8], suffix)
}

// GatewayTask is the task name of the gateway of a volume's first mount.
const GatewayTask = "gateway"

// MakeRoomForGateways gives the fs server more memory, in a system that will run gateways. Otherwise an fs server whose
// cache is full would do little but collect garbage once the kernel knows many files.
func MakeRoomForGateways(options *system.Options) {
	options.FSFlags = append(options.FSFlags, fmt.Sprint("--headroom=", 96<<20))
}

// ErrMinimal refuses a gateway on the minimal fs server, which cannot report the changes that outdate the kernel's cache.
var ErrMinimal = errors.New("the minimal fs server has no support for mounts and unmodified programs; use --placement split")

// Prepare adjusts a system that is to be mounted.
func (c *Config) Prepare(options *system.Options) error {
	if c.isShare = options.Share != nil; c.isShare {
		return nil
	}
	traits, err := options.TraitsOf(options.Placement)
	if traits.IsMinimal {
		return ErrMinimal
	}
	if MakeRoomForGateways(options); !traits.HoldsApp {
		return err
	}
	c.isLinked = true
	options.App = control.Task{Name: GatewayTask, Binary: traits.Program(posix.GatewayProgram)}
	return boot.SetStreams(&options.App, [3]*os.File{2: c.Log})
}

// New opens the mount's control socket, so that the socket can be announced before anybody sees the mount. Calls on the
// socket wait for [Mount.Start].
func New(volume *system.Volume, config Config) (m *Mount, err error) {
	if err := checkSubtree(volume, config.Subtree); err != nil {
		return nil, err
	}
	m = &Mount{Config: config, volume: volume, started: make(chan struct{}), served: make(chan struct{}), hasBacklog: make(chan struct{})}
	m.awaitsStore, m.givenUp, m.savingEnded = make(chan struct{}), make(chan struct{}), make(chan struct{})
	m.loggedCauses = map[string]bool{}
	m.giveUp = sync.OnceFunc(func() { close(m.givenUp) })
	if m.events, err = stage.NewLog(); err != nil {
		return nil, err
	}
	m.socket, err = listen(m)
	return m, err
}

func checkSubtree(volume *system.Volume, subtree string) error {
	info, err := volume.Root.Stat(subtree)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("--subtree names %s in the volume, which is not a directory", subtree)
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok && filepath.Join("/", subtree) != "/" {
		return fmt.Errorf("--subtree names %s in the volume: %w", subtree, failure.Err)
	}
	return err
}

// Start returns once the volume is mounted and answers.
func (m *Mount) Start() error {
	requests, err := m.Point.Attach(m.Options)
	if err != nil {
		return err
	}
	m.device, err = deviceOf(string(m.Point))
	if err := cmp.Or(m.startGateway(requests), err); err != nil {
		return errors.Join(err, m.Point.Detach(true))
	}
	table, err := syscall.Open(process("self").path("mountinfo"), syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return errors.Join(fmt.Errorf("watching the mount table: %w", err), m.Point.Detach(true))
	}
	go m.disconnectOnceUnused(table)
	m.Point.WidenReadAhead()
	if close(m.started); m.Idle > 0 {
		go m.unmountWhenIdle()
	}
	return nil
}

func (m *Mount) startGateway(requests ipc.FD) error {
	near, far, err := ipc.Pair()
	callbackNear, callbackFar, callbackErr := ipc.Pair()
	events, eventsErr := m.events.Dup()
	if err = cmp.Or(err, callbackErr, eventsErr, syscall.SetNonblock(int(requests), true)); err != nil {
		requests.Close()
		return err
	}
	ipc.Serve(callbackNear, gatewayCallbacks{ipc.Refusal{Err: ipc.ErrNoParts}, sync.OnceFunc(func() { close(m.hasBacklog) })}, 0)
	task := control.Task{
		Name: m.Task, Binary: filepath.Join(m.Host.Binaries, posix.GatewayProgram), Trusted: true,
		Grants: []control.Grant{{Name: posix.DirectoryName, Service: "fs", Path: m.Subtree, Rights: m.volume.Rights()}},
		Files:  []control.File{{Name: gatewayproto.DeviceName, FD: requests}, {Name: gatewayproto.ControlName, FD: far}, {Name: gatewayproto.MounterName, FD: callbackFar}, {Name: stage.LogName, FD: events}},
		Memory: control.DefaultMemory, Descriptors: control.DefaultDescriptors, StopTimeout: control.DefaultStopTimeout,
	}
	disk, diskErr := DiskOf(m.volume, m.isShare)
	owner, ownerErr := m.ownerFiles()
	task.Files = append(append(task.Files, disk), owner...)
	m.gateway, err = ipc.Adopt(near)
	err = cmp.Or(err, diskErr, ownerErr)
	if err == nil && !m.isLinked { // Prepare has given a linked gateway its log
		err = boot.SetStreams(&task, [3]*os.File{2: m.Log})
	}
	if err := cmp.Or(err, m.volume.Start(task)); err != nil {
		return err
	}
	if m.gateway.Call(gatewayproto.OpSettle, nil, nil) != nil {
		return fmt.Errorf("the gateway did not start; see %s", m.Log.Name())
	}
	return nil
}

// ownerFiles makes all files belong to the user, if no other user can enter the mount. The stored uid and gid may be those
// of another machine.
func (m *Mount) ownerFiles() ([]control.File, error) {
	if isRoot() || m.AllowOther {
		return nil, nil
	}
	owner := gatewayproto.Owner{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	groups, err := os.Getgroups()
	for _, group := range groups[:min(len(groups), gatewayproto.MaxGroups)] {
		owner.Groups = append(owner.Groups, uint32(group))
	}
	fd, unsent := shim.SecretPipe(&owner)
	return []control.File{{Name: gatewayproto.OwnerName, FD: fd}}, cmp.Or(err, unsent)
}

// hosts reports whether other commands work through this mount's tasks. They can open a share or a read-only volume themselves.
func (m *Mount) hosts() bool { return !m.ReadOnly && !m.volume.IsGuest() && !m.isShare }

// Record describes the mount to other commands.
func (m *Mount) Record(logStart int64) *running.Mount {
	return &running.Mount{
		Point: []byte(m.Point), PID: os.Getpid(), Socket: m.Point.socketName(), Log: m.Point.fileName("log"), LogStart: logStart, Events: int(m.events),
		Hosts: m.hosts(), IsReadOnly: m.ReadOnly, Subtree: []byte(m.Subtree),
	}
}

// Serve returns once the volume is unmounted: from outside, after a signal, or because a task has died.
func (m *Mount) Serve(signals <-chan os.Signal) error {
	defer close(m.served)
	ended := make(chan error, 2)
	for _, name := range []string{m.Task, map[bool]string{false: system.FSTask, true: system.ShareTask}[m.isShare]} {
		go func() { ended <- m.awaitTask(name) }()
	}
	select {
	case err := <-ended:
		if err != nil && m.isAttached() {
			return errors.Join(err, m.Point.Detach(true))
		}
		return err
	case <-m.hasBacklog:
		return nil
	case <-signals:
	}
	// Programs that still use the mount get errors from here on. What they have written so far is saved if the store allows.
	m.giveUp()
	lost := m.saveOrGiveUp()
	if m.isAttached() && m.Point.Detach(false) != nil {
		return errors.Join(lost, m.Point.Detach(true))
	}
	if m.disconnect() != nil {
		if lost != nil {
			return lost
		}
		return m.saveOrGiveUp() // with what programs have written through a copy meanwhile
	}
	select {
	case err := <-ended:
		return cmp.Or(lost, err)
	case <-m.hasBacklog: // the kernel may have written back after the save
		if failure := m.deliverBacklog(); failure != nil {
			return m.losses().GivenUp(string(m.Point), failure)
		}
		return cmp.Or(lost, m.awaitTask(m.Task), m.call(fsproto.OpAnchor))
	case <-time.After(exitTimeout):
		return lost
	}
}

// saveOrGiveUp returns what is lost if the mount ends now.
func (m *Mount) saveOrGiveUp() error {
	failure, losses := m.save(), m.losses()
	if failure != nil {
		return losses.GivenUp(string(m.Point), failure)
	}
	return losses.DroppedErr()
}

// awaitTask waits for a task to end. It fails unless the task is the gateway and has reported no loss.
func (m *Mount) awaitTask(name string) error {
	exit, err := m.volume.Wait(name)
	if err == nil && (name != m.Task || exit.Code() != 0) {
		err = fmt.Errorf("task %s %v", name, exit)
	}
	return err
}

// Finish reports the outcome to the commands that wait for the mount's end.
func (m *Mount) Finish(outcome error) { m.socket.close(outcome) }
