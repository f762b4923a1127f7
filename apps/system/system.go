// Package system boots the tasks that serve one volume, for the tfs command and for other programs that run outside a
// sandbox. Start with [Open].
//
// It runs unconfined, and the user must trust it with everything: it passes on the passphrase, chooses the binaries,
// and holds a capability for the whole volume. Under [Linked] it can run the fs server, and so hold the keys, in the
// calling process. No task links it. It may import the public packages of every folder, and the internal packages
// installation, placement and versions.
package system

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// Defaults of [Options].
const (
	DefaultCache        = 64 << 20
	DefaultStoreTimeout = 30 * time.Second
)

// Options says which volume to open, and how.
type Options struct {
	Host
	Store string // a directory, or s3://BUCKET/PREFIX
	Shim  shim.Kind
	// IsStaged picks the store that is to replace this one; see [Options.BeginReplacement].
	IsStaged     bool
	Mode         sealedproto.Mode
	Credential   sealedproto.Credential
	Cache        uint64
	StoreTimeout time.Duration
	Sealing
	Share *Share // nil for a private volume
	// SkipsMapping says that no file will be mapped, so that the tasks for that need not start.
	SkipsMapping bool
	// LeavesLines says that the caller reconciles other machines' lines itself; see [Volume.Reconcile].
	LeavesLines bool

	Placement Placement
	// App is the program that shares a task with other components, with its arguments and streams; see [Traits].
	// [Volume.Start] lets it run. Without one, this process holds the file system under [Linked].
	App     control.Task
	FSFlags []string // further flags of tfs-fs
	// Adjust, if set, may change the tasks before they start.
	Adjust func([]control.Task) []control.Task
}

// Open boots a system and returns once it serves the volume.
func Open(options Options) (*Volume, error) {
	v, err := tryOpen(options)
	if isPlain := options.Mode == sealedproto.ModeRead || options.Mode == sealedproto.ModeWrite; err == nil && isPlain && options.Share == nil && !options.LeavesLines {
		if err = v.reconcileAtOpening(); v.isMinimal && errors.Is(err, syscall.ENOSYS) { // it has refused other lines itself
			err = nil
		}
	}
	if err != nil && v != nil {
		_ = v.Shutdown() // err says what went wrong
		return nil, err
	}
	return v, err
}

// Unlock boots a system only to use its sealed memory, and reads the store as it is. It succeeds if the credential is
// right. The volume has a Root only if it is intact enough to open.
func Unlock(options Options) (v *Volume, isWhole bool, err error) {
	options.Mode = sealedproto.ModeStale
	v, failure := tryOpen(options.WithOwnFS())
	if v == nil {
		return nil, false, failure
	}
	if err = v.askSealed(keyproto.OpUnlocked, nil, nil); err != nil && !errors.Is(err, ipc.ErrFreshness) || errors.Is(failure, syscall.EBUSY) || errors.Is(failure, ipc.ErrFormat) {
		err = cmp.Or(failure, err)
	}
	if err != nil {
		_ = v.Shutdown() // err says what went wrong
		return nil, false, err
	}
	return v, failure == nil, nil
}

// WithOwnFS returns options under which the file system needs neither this process nor an app.
func (o Options) WithOwnFS() Options {
	if o.App = (control.Task{}); o.Placement == Linked {
		o.Placement = Split
	}
	return o
}

// tryOpen returns a system that runs, even if the volume has not opened.
func tryOpen(options Options) (*Volume, error) {
	l, err := options.layout()
	if err != nil {
		return nil, err
	}
	if err := l.checkAsksTPM(&options); err != nil {
		return nil, err
	}
	running, err := options.Boot()
	if err != nil {
		return nil, err
	}
	v := newVolume(running, options.Host, options.Mode)
	v.lines.timeout, v.isMinimal = surveyTimeouts*options.storeTimeout(), l.isMinimal(options.Placement)
	return v, v.start(l, options)
}

func (v *Volume) start(l *layout, options Options) (err error) {
	if v.Timers, err = stage.NewWindow(); err != nil {
		return err
	}
	if err := l.adaptToStore(&options); err != nil {
		return err
	}
	files := l.named(FSTask)
	if options.Share != nil {
		files = l.named(ShareTask)
		if files.Inputs = nil; options.Placement != "" && options.Placement != Split {
			return errors.New("a share has only the placement split")
		}
		if err := options.prepareShare(&files.Task); err != nil {
			return err
		}
	}
	files.Env = append(files.Env, fsproto.MergesVariable+"=1")
	tasks, err := options.WithInputs(l.tasks, v.Timers, func() (sealedproto.Credential, error) { return options.Credential, nil })
	if err != nil {
		return err
	}
	if v.Events, err = placement.ShareLog(tasks); err != nil {
		return err
	}
	if options.Adjust != nil {
		tasks = options.Adjust(tasks)
	}
	for i := range tasks {
		switch task := &tasks[i]; {
		case task.Name != l.host:
			err = v.System.Start(*task)
		case options.Placement == Linked && options.App.Binary == "":
			err = v.linkInProcess(*task)
		default:
			if err = v.prepareApp(task, options.App, l); err == nil {
				err = v.System.Start(*task)
			}
		}
		if err != nil {
			closeFiles(tasks[i+1:])
			return err
		}
	}
	return v.takeRoot()
}

func closeFiles(tasks []control.Task) {
	for _, task := range tasks {
		for _, file := range task.Files {
			file.FD.Close()
		}
	}
}
