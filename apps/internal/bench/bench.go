// Package bench measures real systems: each job runs as a sandboxed app on
// freshly booted tasks, so it starts with every trusted cache cold.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Options says where and how long to measure.
type Options struct {
	Host    system.Host
	Scratch string // an empty directory
	Cache   uint64
	Quick   bool
}

type bench struct {
	Options
	Report
	ctx context.Context
}

// Run measures the named groups.
func Run(ctx context.Context, groups []string, options Options) (*Report, error) {
	b := &bench{Options: options, Report: Report{Machine: describeMachine(options)}, ctx: ctx}
	for _, group := range groups {
		measure, known := map[string]func() error{"fault": b.faults, "open": b.opens, "recovery": b.recovery, "scale": b.scale}[group]
		if !known {
			return nil, fmt.Errorf("unknown group %q", group)
		}
		if err := measure(); err != nil {
			return nil, fmt.Errorf("group %s: %w", group, err)
		}
	}
	return &b.Report, nil
}

// sized returns quick or full, whichever was asked for.
func (b *bench) sized(quick, full int) int {
	if b.Quick {
		return quick
	}
	return full
}

// A volume is a scratch volume. It keeps its first failure, after which jobs do nothing.
type volume struct {
	*bench
	options    system.Options
	peakMemory int64
	written    blockproto.Counters // by the last job
	err        error
}

func (b *bench) withVolume(use func(*volume)) error {
	directory, err := os.MkdirTemp(b.Scratch, "")
	if err != nil {
		return err
	}
	defer os.RemoveAll(directory)
	v := &volume{bench: b, options: system.Options{
		Host: b.Host, Store: filepath.Join(directory, "store"), Mode: sealedproto.ModeCreate,
		Credential: sealedproto.Credential{Text: []byte(rand.Text())}, Cache: b.Cache,
	}}
	v.options.State = directory
	if v.err = os.Mkdir(v.options.Store, 0o700); v.err == nil {
		use(v)
	}
	return v.err
}

func (v *volume) run(job workload.Job) (samples workload.Samples) {
	if v.err != nil {
		return nil
	}
	if text.IsTerminal(os.Stderr) {
		fmt.Fprintf(os.Stderr, "\r\033[Kmeasuring %s", job.Name)
		defer fmt.Fprint(os.Stderr, "\r\033[K")
	}
	output, err := os.Create(filepath.Join(v.options.State, "samples"))
	if v.err = err; err != nil {
		return nil
	}
	defer output.Close()
	v.options.Stdout = output
	if v.err = v.boot(job); v.err == nil {
		var encoded []byte
		encoded, err = os.ReadFile(output.Name())
		v.err = cmp.Or(err, json.Unmarshal(encoded, &samples))
	}
	return samples
}

func (v *volume) boot(job workload.Job) error {
	argument, err := json.Marshal(job)
	if err != nil {
		return err
	}
	running, err := system.Open(v.options)
	if err != nil {
		return err
	}
	v.options.Mode = sealedproto.ModeWrite
	defer context.AfterFunc(v.ctx, func() { _ = running.Shutdown() })()
	app := system.App("app", filepath.Join(v.Host.Binaries, "tfs-bench"), []string{string(argument)}, system.DirectoryGrant("/", ipc.ReadWrite))
	before, err := counters(running)
	if err == nil {
		err = running.Start(app)
	}
	if err != nil {
		return cmp.Or(err, running.Close())
	}
	peak := watchMemory(running.System)
	ended, err := running.Wait(app.Name)
	if v.peakMemory = max(v.peakMemory, peak()); err == nil && ended.Code() != 0 {
		err = fmt.Errorf("%s %v", job.Name, ended)
	}
	after, countErr := counters(running)
	v.written = blockproto.Counters{Syncs: after.Syncs - before.Syncs, Bytes: after.Bytes - before.Bytes}
	return cmp.Or(err, countErr, running.Close())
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
