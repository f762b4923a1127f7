package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// readyName names the pipe on which a mount in the background says that it is mounted.
const readyName = "ready"

// mountFlags are those of every command that mounts.
type mountFlags struct {
	Dir        string        `arg:"" help:"The mount point."`
	Subtree    string        `placeholder:"PATH" default:"/" help:"Mount only this directory."`
	Foreground bool          `help:"Stay in the foreground until the mount ends. SIGINT and SIGTERM end the mount."`
	AllowOther bool          `help:"Let other users use the mount, as far as modes and ACLs allow. Unless you are root, /etc/fuse.conf must say user_allow_other."`
	Noexec     bool          `help:"Forbid running programs from the mount."`
	Idle       time.Duration `placeholder:"TIME" help:"Unmount once nothing has used the mount for this long, and no file in it is open."`
}

func (c *mountFlags) checkFlags() error {
	if c.Idle != 0 && c.Idle < time.Second {
		return errors.New("--idle must be at least 1s")
	}
	return checkGiven(c.Subtree)
}

// A mountPlan says what to mount.
type mountPlan struct {
	store
	mode      sealedproto.Mode
	source    string // for the mount table
	showsPast bool
	poll      time.Duration
	open      func(system.Options) (*session, error)
}

type mountCommand struct {
	store
	past
	mountFlags

	poll time.Duration
}

func (*mountCommand) Help() string {
	return `The command returns once the mount is ready. While a volume is mounted, other tfs commands work through the mount's tasks, and the mount shows their changes. 'tfs status' names the mount's log file.`
}

// Validate is called by the parser.
func (c *mountCommand) Validate() error { return c.checkFlags() }

func (c *mountCommand) Run(g *globals) error {
	resolved, err := c.resolved()
	if err != nil {
		return err
	}
	plan := mountPlan{store: c.store, mode: sealedproto.ModeWrite, source: resolved, showsPast: c.At != "", poll: c.poll}
	if g.ReadOnly || g.AcceptStale || plan.showsPast {
		plan.mode = sealedproto.ModeRead
	}
	if shim.IsBucket(c.Store) {
		plan.source = c.Store
	}
	plan.open = func(options system.Options) (*session, error) {
		s, err := newSession(options)
		if err != nil {
			return nil, err
		}
		if err := s.show(c.past); err != nil {
			return nil, s.finish(err)
		}
		return s, nil
	}
	return c.mount(g, plan)
}

func (c *mountFlags) point(s store) (mount.Point, error) {
	point := mount.Point(resolve(c.Dir))
	if point.IsMounted() {
		return point, fmt.Errorf("a volume is mounted at %s already; see 'tfs unmount'", point)
	}
	if info, err := os.Stat(c.Dir); err != nil || !info.IsDir() {
		return point, cmp.Or(err, fmt.Errorf("%s: %w", c.Dir, syscall.ENOTDIR))
	}
	state, err := system.StateDirectory()
	if err != nil {
		return point, err
	}
	for what, path := range map[string]string{"the store": s.Store, "the directory of anchors": state} {
		if isInside(path, c.Dir) {
			return point, exit.UsageError(fmt.Sprintf("%s lies inside the mount point, where the mount would hide it", what))
		}
	}
	return point, cmp.Or(s.refuseInStore("the mount point", c.Dir), mount.Check())
}

func (c *mountFlags) mount(g *globals, plan mountPlan) error {
	point, err := c.point(plan.store)
	if err != nil {
		return err
	}
	options, err := g.options(plan.store, plan.mode)
	if err != nil {
		return err
	}
	log, logStart, err := point.OpenLog(options.State)
	if err != nil {
		return err
	}
	defer log.Close()
	if !c.Foreground && g.ready == nil {
		return startInBackground(&options.Credential, log, logStart)
	}
	if !shim.IsBucket(options.Store) {
		if options.Store, err = filepath.Abs(options.Store); err != nil {
			return err
		}
	}
	if err := os.Chdir("/"); err != nil { // so as to keep no other file system busy
		return err
	}
	return plan.serve(options, mount.Config{
		Options: mount.Options{Source: plan.source, ReadOnly: !plan.mode.Writes(), AllowOther: c.AllowOther, NoExec: c.Noexec},
		Point:   point, Subtree: absolute(c.Subtree), Idle: c.Idle, Host: options.Host, Log: log,
	}, logStart, g.ready)
}

func (plan mountPlan) serve(options system.Options, config mount.Config, logStart int64, ready *os.File) error {
	signals := notifyOfTermination()
	defer signal.Stop(signals)
	options.SkipsMapping = options.Share != nil // other commands work through a volume's mount
	if err := config.Prepare(&options); err != nil {
		return err
	}
	releasePoint, err := lockMountPoint(options.State, config.Point)
	if err != nil {
		return err
	}
	defer releasePoint()
	s, err := plan.open(options)
	if clear(options.Credential.Text); err != nil {
		return err
	}
	config.Task, config.Mounts = s.taskName(mount.GatewayTask), s.mounts
	config.OnDetached = func(isDetached bool) {
		_ = s.amendRecord(func(described *running.System) { described.Mount.IsDetached = isDetached }) // a signal still ends the mount
	}
	mounted, err := mount.New(s.Volume, config)
	if err != nil {
		return s.finish(err)
	}
	s.announcing.Lock()
	s.mounted = mounted.Record(logStart)
	s.mounted.ShowsPast = plan.showsPast
	s.announcing.Unlock()
	if err = cmp.Or(s.announce(), s.watchHealth(config.Log)); err == nil {
		err = mounted.Start()
	}
	if err == nil {
		if err = s.announce(); err != nil { // now with the gateway
			err = errors.Join(err, config.Point.Detach(true))
		}
	}
	if releasePoint(); err == nil {
		if ready != nil {
			_, _ = ready.WriteString("\n") // the starter may be gone
		}
		stopPolling := s.pollForMerges(config.Log, plan.showsPast, plan.poll)
		go mounted.BoundLog(logStart, func() {
			_ = s.amendRecord(func(described *running.System) { described.Mount.LogStart = 0 }) // status then only shows less
		})
		err = mounted.AwaitSaving(mounted.Serve(signals), signals)
		stopPolling(err == nil)
	}
	signal.Stop(signals)
	err = s.finish(err)
	s.withdrawRecord()
	mounted.Finish(err)
	return err
}

// startInBackground runs this command again as a detached process. It returns once that process has mounted the volume
// or has failed.
func startInBackground(credential *sealedproto.Credential, log *os.File, logStart int64) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	fd, err := shim.SecretPipe(credential)
	if err != nil {
		return err
	}
	secret := os.NewFile(uintptr(fd), sealedproto.CredentialInput)
	defer secret.Close()
	isReady, ready, err := os.Pipe()
	if err != nil {
		return err
	}
	defer isReady.Close()
	command := exec.Command(self, os.Args[1:]...)
	command.Stdout, command.Stderr, command.ExtraFiles = log, log, []*os.File{secret, ready}
	command.Env = append(os.Environ(), ipc.InheritEntry(3, sealedproto.CredentialInput), ipc.InheritEntry(4, readyName))
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmp.Or(command.Start(), ready.Close()); err != nil {
		return err
	}
	if n, _ := isReady.Read(make([]byte, 1)); n == 1 {
		repeatMergeNotes(io.NewSectionReader(log, logStart, 1<<20))
		return nil
	}
	_ = command.Wait() // its exit code and its words are passed on
	_, _ = io.Copy(os.Stderr, io.NewSectionReader(log, logStart, 1<<20))
	return max(exit.Code(command.ProcessState.ExitCode()), exit.Failure)
}

// inheritFromStarter takes what startInBackground has passed, if it started this process.
func (g *globals) inheritFromStarter() error {
	readyFD, err := ipc.InheritedFD(readyName)
	if err != nil {
		return nil // the user started it
	}
	secretFD, err := ipc.InheritedFD(sealedproto.CredentialInput)
	if err != nil {
		return err
	}
	// Whatever else the user's shell left open, such as a pipe that somebody reads to its end, would be held for days.
	closeInherited()
	secret := os.NewFile(uintptr(secretFD), sealedproto.CredentialInput)
	defer secret.Close()
	encoded, err := io.ReadAll(secret)
	defer clear(encoded)
	g.inherited, g.ready = &sealedproto.Credential{}, os.NewFile(uintptr(readyFD), readyName)
	return cmp.Or(err, ipc.Unmarshal(encoded, g.inherited))
}

// closeInherited closes the descriptors that came from the user's shell. They are the only ones without close-on-exec,
// which Go's own descriptors and the named ones all have.
func closeInherited() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags == 0 && fd > 2 {
			ipc.FD(fd).Close()
		}
	}
}

type unmountCommand struct {
	Dir   string `arg:"" help:"The mount point."`
	Force bool   `help:"Unmount even if changes cannot be saved, and report what is lost."`
}

func (*unmountCommand) Help() string {
	return `If the volume cannot be saved, it stays mounted. The exit code is 0 only if nothing was lost.`
}

func (c *unmountCommand) Run(*globals) error {
	state, err := system.StateDirectory()
	if err != nil {
		return err
	}
	return mount.Point(resolve(c.Dir)).Unmount(state, c.Force)
}

type syncCommand struct{ store }

func (c *syncCommand) Run(g *globals) error {
	state, err := system.StateDirectory()
	if err != nil {
		return err
	}
	// Entering has the mounts write back. Opening a volume at rest brings its anchor up too.
	mode := sealedproto.ModeRead
	if mount.ListOf(state, resolve(c.Store)).HaveHost() {
		mode = sealedproto.ModeWrite
	}
	return g.open(c.store, mode, func(s *session) error {
		if s.IsGuest() {
			s.takeDueCheckpoint()
			if s.mounts().Dropped() == nil && s.Root.Sync() == nil {
				report, _ := s.reconcile(system.Reconciling{Policy: machines.MergeIfSure}) // the mount tries again, and logs what is in the way
				printNotes(slices.Concat(mergeNotes(&report), unmergedNotes(&report)))
			}
		}
		return cmp.Or(s.Settle(), s.mounts().Dropped())
	})
}

// takeDueCheckpoint takes a checkpoint that the store is waiting for. The mount would take it seconds later, and would
// then begin a second line if another machine had written meanwhile. The next sync reports any failure.
func (s *session) takeDueCheckpoint() {
	if s.Root.Sync() != nil {
		return
	}
	if status, err := s.storeStatus(); err == nil && status.AwaitsCheckpoint {
		_ = s.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil)
	}
}
