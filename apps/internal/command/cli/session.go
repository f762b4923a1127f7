package cli

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/command/console"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// taskName makes a task's name unique if this command is a guest, which means that it works through the tasks of a
// mount.
func (s *session) taskName(name string) string {
	if s.IsGuest() {
		return fmt.Sprint(name, "-", os.Getpid())
	}
	return name
}

// A session is a volume that this command has open.
type session struct {
	*system.Volume
	options  system.Options
	resolved string // the store's path without links, which cannot be found while it is away

	mounted *running.Mount // nil unless this command is a mount

	announcing sync.Mutex
	record     running.Record
	described  running.System // as last announced
	isOver     bool
}

// optionsOfExisting asks for no passphrase if there is no such store.
func (g *globals) optionsOfExisting(s store, mode sealedproto.Mode) (system.Options, error) {
	if _, err := s.resolved(); err != nil {
		return system.Options{}, err
	}
	return g.options(s, mode)
}

// open runs use on a volume, and then saves it, even if use has failed.
func (g *globals) open(s store, mode sealedproto.Mode, use func(*session) error) error {
	options, err := g.optionsOfExisting(s, mode)
	if err != nil {
		return err
	}
	return withVolume(options, func(s *session) error {
		if g.AcceptStale {
			s.warnOfSkippedRecords()
		}
		return use(s)
	})
}

func (s *session) warnOfSkippedRecords() {
	if info, err := s.Info(); err == nil && info.Skipped > 0 {
		fmt.Fprintf(os.Stderr, "tfs: warning: %d or more records of the journal could not be replayed, and are left out\n", info.Skipped)
	}
}

func withVolume(options system.Options, use func(*session) error) error {
	return withVolumeFor(nil, options, use)
}

// withVolumeFor is [withVolume] that passes signals to the console's program while the program runs.
func withVolumeFor(user *console.Console, options system.Options, use func(*session) error) error {
	s, err := newSession(options)
	if err != nil {
		return err
	}
	defer s.withdrawRecord()
	return untilSignalBeside(user, s.Shutdown, func() error { return s.finish(s.run(use)) })
}

// newSession works through the volume's mount if it has one, and otherwise boots a system.
func newSession(options system.Options) (s *session, err error) {
	s = &session{options: options, resolved: resolve(options.Store)}
	mounts := s.mounts()
	invitation, err := mounts.RequestInvitation(options)
	switch {
	case err != nil:
	case invitation != nil && options.App.Binary != "" && holdsApp(options):
		invitation.Close()
		err = ipc.Explain(syscall.EBUSY, "the volume is mounted, so no other program can hold its file system; leave out --placement")
	case invitation != nil:
		s.Volume, err = system.Join(invitation, options.Host, options.Mode)
	default:
		if s.Volume, err = system.Open(options); err == nil {
			go s.announceRestarts()
			printNotes(slices.Concat(mergeNotes(&s.AtOpening), unmergedNotes(&s.AtOpening)))
			if options.Mode.ProvesFreshness() && !options.IsStaged { // so no interruption explains a later alarm
				replaceMarkOf(options.State, s.resolved).clear()
			}
		} else if errors.Is(err, syscall.EBUSY) && !mounts.HaveHost() && s.mounts().HaveHost() { // the mount was still starting
			return newSession(options)
		} else if errors.Is(err, syscall.ENOENT) { // the arguments may be in the wrong order
			err = fmt.Errorf("%s: %w", options.Store, err)
		}
	}
	return s, err
}

func holdsApp(options system.Options) bool {
	traits, _ := options.TraitsOf(options.Placement) // the manifest has been read before
	return traits.HoldsApp
}

func (s *session) mounts() mount.List { return mount.ListOf(s.options.State, s.resolved) }

func (s *session) run(use func(*session) error) error {
	if err := cmp.Or(s.announce(), s.watchHealth(nil)); err != nil {
		return err
	}
	return use(s)
}

// finish saves the volume, and has its mounts show what was changed.
func (s *session) finish(err error) error {
	closeErr := s.Close()
	if s.IsGuest() && s.mounted == nil {
		s.mounts().Settle()
	}
	return combineErrors(err, closeErr)
}

// combineErrors reports both failures and returns the higher code, so that an app's exit code cannot hide a loss of
// data.
func combineErrors(first, second error) error {
	if first != nil && second != nil {
		return max(exit.Report(program, explainStoreFailure(first)), exit.Report(program, explainStoreFailure(second)))
	}
	return cmp.Or(first, second)
}

func notifyOfTermination() chan os.Signal {
	signals := make(chan os.Signal, 1)
	for _, ending := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(ending) { // as under nohup
			signal.Notify(signals, ending)
		}
	}
	return signals
}

// untilSignal runs work. On a signal it shuts the system down in order, which
// saves what was done and makes work fail. A second signal ends all at once.
func untilSignal(shutdown func() error, work func() error) error {
	return untilSignalBeside(nil, shutdown, work)
}

func untilSignalBeside(user *console.Console, shutdown func() error, work func() error) error {
	signals, done := notifyOfTermination(), make(chan struct{})
	defer signal.Stop(signals)
	var err error
	go func() {
		defer close(done)
		err = work()
	}()
	var received os.Signal
	for received == nil || user != nil && user.PassOn(received) {
		select {
		case <-done:
			return err
		case received = <-signals:
		}
	}
	signal.Stop(signals)
	_ = exit.Report(program, shutdown()) // the signal gives the code
	select {
	case <-done: // work has cleaned up after itself
	case <-time.After(time.Second): // work is blocked on input
	}
	return exit.Code(128 + received.(syscall.Signal))
}

func (s *session) describe() (running.System, error) {
	info, err := s.Info()
	if err != nil {
		return running.System{}, err
	}
	var keys keyproto.Description
	if s.options.Share == nil {
		if keys, err = s.Keys(); err != nil && !errors.Is(err, syscall.ENOSYS) { // minimal sealed memory has no TPM
			return running.System{}, err
		}
	}
	tasks, err := describeTasks(s.System)
	return running.System{
		Store: []byte(s.resolved), Location: []byte(lexical(s.options.Store)), Volume: info.ID, Command: os.Getpid(), Supervisor: s.PID(),
		Timers: int(s.Timers), Events: int(s.Events), NoSandbox: s.options.NoSandbox, Mount: s.mounted, OnTPM: keys.Counter != 0, CounterIndex: keys.Index, Tasks: tasks,
		Health: healthOf(fsproto.Health{}),
	}, err
}

func describeTasks(booted *boot.System) (described []running.Task, err error) {
	tasks, err := booted.Tasks()
	for _, task := range tasks {
		described = append(described, running.Task{
			Name: task.Name, PID: task.PID, Trusted: task.Trusted, SHA256: hex.EncodeToString(task.Measurement[:]),
		})
	}
	return described, err
}

// announce writes the record from which 'tfs status' learns what runs now.
func (s *session) announce() error {
	s.announcing.Lock()
	isOver := s.isOver
	if s.announcing.Unlock(); isOver {
		return nil
	}
	now, err := s.describe()
	if err != nil {
		return err
	}
	_, _ = running.List(s.options.State) // to clear away what killed commands left
	return s.amendRecord(func(described *running.System) {
		now.Health, now.Machines = cmp.Or(described.Health, now.Health), described.Machines
		*described = now
	})
}

// amendRecord announces a change, with the tasks as they are now.
func (s *session) amendRecord(change func(*running.System)) (err error) {
	s.announcing.Lock()
	defer s.announcing.Unlock()
	if change(&s.described); s.isOver || s.described.Volume == "" {
		return nil
	}
	if s.described.Tasks, err = describeTasks(s.System); err != nil {
		return err
	}
	return s.record.Announce(s.options.State, s.described)
}

// announceRestarts keeps the block server's process id current. During an outage, which may
// see thousands of block servers, only the end is announced.
func (s *session) announceRestarts() {
	for {
		if _, err := s.Wait("block"); err != nil {
			return
		}
		for isRunning := false; !isRunning; {
			tasks, err := s.Tasks()
			if err != nil {
				return
			}
			if isRunning = slices.ContainsFunc(tasks, func(t control.TaskInfo) bool { return t.Name == "block" && t.Running }); !isRunning {
				time.Sleep(time.Second)
			}
		}
		s.announcing.Lock()
		isHealthy := s.described.Health.Cause == ""
		s.announcing.Unlock()
		if isHealthy && s.amendRecord(func(*running.System) {}) != nil {
			return
		}
	}
}

func (s *session) withdrawRecord() {
	s.announcing.Lock()
	defer s.announcing.Unlock()
	s.record.Withdraw()
	s.isOver = true
}
