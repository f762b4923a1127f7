// Package probes times chosen processes with eBPF programs on raw tracepoints and uprobes. The programs
// are assembled at run time and never pinned, so they end with the process that loaded them.
//
// It runs unconfined in tfs, needs root, and no task links it. Its programs read kernel memory, and keep only times. Of
// the project it may import only package stage.
package probes

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Kind is what a histogram times. programs.go and marks.go have the definitions.
type Kind int

// The kinds.
const (
	Fault Kind = iota
	Call
	Syscall
	OffCPU

	// Kinds is their number.
	Kinds
)

func (k Kind) String() string { return [Kinds]string{"fault", "call", "syscall", "off-cpu"}[k] }

// Histograms is all that was counted for one process.
type Histograms [Kinds]stage.Histogram

// watched is a value of the map of processes, which is both the filter and the result.
type watched struct {
	Kinds [Kinds]struct {
		Nanoseconds uint64
		Buckets     [stage.Buckets]uint64
	}
}

// The layout of watched, for the programs.
const (
	bucketsAt     = 8
	histogramSize = bucketsAt + 8*stage.Buckets
	watchedSize   = uint32(Kinds) * histogramSize
)

const (
	maxProcesses = 1024
	maxNotes     = 1 << 15 // the oldest give way, which clears out those of dead threads
)

// Linux lets only programs that declare a GPL-compatible licence read its memory.
const licence = "Dual MIT/GPL"

// errNotPermitted is how [Load] fails without the privilege.
var errNotPermitted = errors.New("eBPF is not permitted: it needs root, outside any user namespace")

// Probes is one loaded set of programs.
type Probes struct {
	processes, notes *ebpf.Map
	loaded           []io.Closer
	atMarks          []*ebpf.Program
	marked           map[int][]io.Closer // by process
}

// Load attaches the programs, which watch nothing yet. Its error includes the remedy.
func Load() (*Probes, error) {
	p := &Probes{marked: map[int][]io.Closer{}}
	err := p.load()
	if err == nil {
		return p, nil
	}
	p.Close()
	if errors.Is(err, unix.EPERM) {
		return nil, errNotPermitted
	}
	return nil, fmt.Errorf("eBPF needs Linux 5.11 with CONFIG_BPF_EVENTS, CONFIG_UPROBE_EVENTS, CONFIG_FTRACE_SYSCALLS and CONFIG_DEBUG_INFO_BTF: %w", err)
}

func (p *Probes) load() (err error) {
	p.processes, err = p.newMap(ebpf.MapSpec{Name: "tfs_processes", Type: ebpf.Hash, KeySize: 4, ValueSize: watchedSize, MaxEntries: maxProcesses})
	if err != nil {
		return err
	}
	p.notes, err = p.newMap(ebpf.MapSpec{Name: "tfs_notes", Type: ebpf.LRUHash, KeySize: keySize, ValueSize: noteSize, MaxEntries: maxNotes})
	if err != nil {
		return err
	}
	host, err := readLayout()
	if err != nil {
		return err
	}
	for tracepoint, write := range map[string]func(*assembler){"sys_enter": sysEnter, "sys_exit": sysExit, "sched_switch": schedSwitch} {
		a := assembler{layout: host, processes: p.processes.FD(), notes: p.notes.FD()}
		write(&a)
		if err := p.attach(tracepoint, a.finish()); err != nil {
			return fmt.Errorf("%s: %w", tracepoint, err)
		}
	}
	for _, m := range marks {
		a := assembler{layout: host, processes: p.processes.FD(), notes: p.notes.FD()}
		m.write(&a)
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "tfs_" + m.kind.String(), Type: ebpf.Kprobe, Instructions: a.finish(), License: licence})
		if err != nil {
			return fmt.Errorf("%s: %w", m.function, err)
		}
		p.atMarks, p.loaded = append(p.atMarks, program), append(p.loaded, program)
	}
	p.marked[os.Getpid()], err = p.probeMarks(os.Getpid()) // to learn now whether uprobes work
	p.unmark(os.Getpid())
	return err
}

func (p *Probes) unmark(pid int) {
	closeAll(p.marked[pid])
	delete(p.marked, pid)
}

func (p *Probes) newMap(spec ebpf.MapSpec) (*ebpf.Map, error) {
	made, err := ebpf.NewMap(&spec)
	if err == nil {
		p.loaded = append(p.loaded, made)
	}
	return made, err
}

func (p *Probes) attach(tracepoint string, code asm.Instructions) error {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "tfs_" + tracepoint, Type: ebpf.RawTracepoint, Instructions: code, License: licence})
	if err != nil {
		return err
	}
	defer program.Close() // the link holds it
	attached, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: tracepoint, Program: program})
	if err == nil {
		p.loaded = append(p.loaded, attached)
	}
	return err
}

// Watch starts counting for a process, numbered as in this process's PID namespace.
func (p *Probes) Watch(pid int) (err error) {
	if err := p.processes.Update(uint32(pid), &watched{}, ebpf.UpdateNoExist); err != nil {
		return err
	}
	if p.marked[pid], err = p.probeMarks(pid); errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return nil // it has ended
	}
	return err
}

// Forget stops counting for a process, and drops its histograms.
func (p *Probes) Forget(pid int) error {
	p.unmark(pid)
	return p.processes.Delete(uint32(pid))
}

// Read returns what was counted since [Probes.Watch].
func (p *Probes) Read(pid int) (all Histograms, err error) {
	var counted watched
	err = p.processes.Lookup(uint32(pid), &counted)
	for kind, h := range counted.Kinds {
		all[kind] = stage.Histogram{Total: time.Duration(h.Nanoseconds), Buckets: h.Buckets}
	}
	return all, err
}

// Close unloads everything.
func (p *Probes) Close() {
	closeAll(slices.Concat(slices.Collect(maps.Values(p.marked))...))
	closeAll(p.loaded)
}

// closeAll does not go one by one, since Linux waits for a grace period to take away each probe.
func closeAll(objects []io.Closer) {
	var closing sync.WaitGroup
	for _, object := range objects {
		closing.Go(func() { _ = object.Close() }) // Linux frees a descriptor even where close fails
	}
	closing.Wait()
}
