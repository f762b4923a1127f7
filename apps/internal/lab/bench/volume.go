package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

const benchProgram = "tfs-bench"

// A volume is a scratch volume under one placement.
type volume struct {
	bench   *bench
	home    string
	label   string // if not its placement
	options system.Options
	timed   bool // jobs run with the stage timers on

	// Of the last job.
	counted blockproto.Counters
	saving  time.Duration

	watchesMemory bool
	peakMemory    int64 // of all jobs
}

// newVolume returns one that opens by its recovery key, which spares each boot the work of Argon2.
func (b *bench) newVolume() *volume {
	v := &volume{bench: b, home: b.newDirectory("volume")}
	v.options = system.Options{
		Host: b.Host, Store: filepath.Join(v.home, "store"), Mode: sealedproto.ModeCreate, Cache: b.Cache, Shim: b.Shim,
		Credential: sealedproto.Credential{Text: []byte(rand.Text())},
	}
	v.options.State = filepath.Join(v.home, "trustedfs")
	if b.fail(cmp.Or(os.Mkdir(v.options.Store, 0o700), os.Mkdir(v.options.State, 0o700))) {
		return v
	}
	b.fail(v.use(func(running *system.Volume) error {
		key, err := running.RecoveryKey()
		v.options.Placement = b.Placement // not each can create one
		v.options.Mode, v.options.Credential = sealedproto.ModeWrite, sealedproto.Credential{Text: []byte(key), IsRecoveryKey: true}
		// As after 'tfs init', so that an ordinary user can write in a mount.
		return cmp.Or(err, running.Root.Chown("/", os.Geteuid(), os.Getegid()), os.WriteFile(v.keyFile(), []byte(key), 0o600))
	}))
	return v
}

func (v *volume) keyFile() string { return filepath.Join(v.home, "key") }

// under returns the same volume under another placement.
func (v *volume) under(placement system.Placement) *volume {
	other := *v
	other.options.Placement = placement
	return &other
}

func (v *volume) underEach(placements ...system.Placement) (subjects []subject) {
	for _, placement := range v.bench.compared(placements...) {
		subjects = append(subjects, v.under(placement))
	}
	return subjects
}

func (v *volume) name() string { return cmp.Or(v.label, v.bench.nameOf(v.options.Placement)) }

func (v *volume) traits() system.Traits {
	traits, err := v.options.TraitsOf(v.options.Placement)
	v.bench.fail(err)
	return traits
}

// use runs do on the booted volume, from outside a sandbox.
func (v *volume) use(do func(*system.Volume) error) error { return v.boot(v.options, do) }

func (v *volume) boot(options system.Options, do func(*system.Volume) error) error {
	running, err := system.Open(options)
	if err != nil {
		return err
	}
	defer context.AfterFunc(v.bench.ctx, func() { _ = running.Shutdown() })()
	err = do(running)
	began := time.Now()
	defer func() { v.saving = time.Since(began) }()
	return cmp.Or(err, running.Close())
}

// capture has start run the job's program with the given argument and standard streams, and decodes what it prints.
func (b *bench) capture(job workload.Job, start func(argument string, stdin, stdout *os.File) error) (result workload.Result, err error) {
	argument, err := json.Marshal(job)
	if err != nil {
		return result, err
	}
	output, err := os.Create(filepath.Join(b.directory, "result"))
	if err != nil {
		return result, err
	}
	defer output.Close()
	input, _ := job.Input.(*os.File)
	if input != nil {
		if _, err := input.Seek(0, io.SeekStart); err != nil {
			return result, err
		}
	}
	if err := start(string(argument), input, output); err != nil {
		return result, err
	}
	encoded, err := os.ReadFile(output.Name())
	return result, cmp.Or(err, json.Unmarshal(encoded, &result))
}

func (v *volume) run(job workload.Job) (workload.Result, error) {
	return v.bench.capture(job, func(argument string, stdin, stdout *os.File) error {
		options := v.options
		options.Stdin, options.Stdout = stdin, stdout
		options.App = system.App("app", v.traits().Program(benchProgram), []string{argument},
			system.DirectoryGrant("/", ipc.ReadWrite))
		return v.boot(options, func(running *system.Volume) error { return v.runApp(running, options.App) })
	})
}

func (v *volume) runApp(running *system.Volume, app control.Task) error {
	before, err := counters(running)
	if err == nil && v.timed {
		timers, errTimers := running.Timers.Dup()
		events, errEvents := running.Events.Dup()
		app.Files, err = append(app.Files, control.File{Name: stage.InputName, FD: timers}, control.File{Name: stage.LogName, FD: events}), cmp.Or(errTimers, errEvents)
	}
	if err == nil {
		err = running.Start(app)
	}
	if err != nil {
		return err
	}
	if v.watchesMemory {
		peak := v.bench.watchMemory(running.System)
		defer func() { v.peakMemory = max(v.peakMemory, peak()) }()
	}
	if err := succeeded(running.Wait(app.Name)); err != nil {
		return err
	}
	after, err := counters(running)
	v.counted = blockproto.Counters{Syncs: after.Syncs - before.Syncs, Bytes: after.Bytes - before.Bytes, ReadTime: after.ReadTime - before.ReadTime}
	return err
}

func succeeded(ended control.Exit, err error) error {
	if err == nil && ended.Code() != 0 {
		return fmt.Errorf("the app %v", ended)
	}
	return err
}

// counters asks the block server what it has done since it started.
func counters(running *system.Volume) (counted blockproto.Counters, err error) {
	blocks, err := running.Grant("blocks", "", ipc.Read)
	if err != nil {
		return counted, err
	}
	defer blocks.Close()
	err = blocks.Call(blockproto.OpCounters, nil, &counted)
	return counted, err
}
