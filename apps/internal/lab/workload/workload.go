// Package workload holds what the benchmarks time. The same code runs as a sandboxed
// app on a volume and, for floors and peers, on a directory of the host. Each workload
// checks what it reads, and returns samples in nanoseconds.
//
// The unconfined tfs links it, and so does tfs-bench. It works only on scratch data. Of the project it may import only
// ipc, the fs client, fsproto, and the packages uffd, stage and spans.
package workload

import (
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/spans"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Name picks a workload.
type Name string

// The workloads on files. Those on one file take its size in pages; the others a number of files.
const (
	WriteFile       Name = "write-file"     // a sample for each Stride
	OverwriteFile   Name = "overwrite-file" // WriteFile without truncating it
	ScatterWrites   Name = "scatter-writes" // Samples pages at random, with a Sync after each MiB
	ReadFile        Name = "read-file"      // a sample for each Stride
	RemoveFile      Name = "remove-file"
	SequentialFault Name = "sequential-fault" // a sample for each Stride
	RandomFault     Name = "random-fault"
	PrepareOpens    Name = "prepare-opens"
	ColdOpen        Name = "cold-open"
	WarmOpen        Name = "warm-open"
	SyncOverwrite   Name = "sync-overwrite" // 4 KiB at a random page, and Sync
	SyncAppend      Name = "sync-append"    // the same past the end
	CreateFiles     Name = "create-files"   // a sample for each file, averaged over a Batch
	StatFiles       Name = "stat-files"
	ListFiles       Name = "list-files"
	RemoveFiles     Name = "remove-files"
	Untar           Name = "untar"    // one sample; the archive is the job's Input
	PostMark        Name = "postmark" // one sample, for Samples transactions
)

// Sizes.
const (
	PageSize = 4096
	Stride   = 4 << 20
	Batch    = 1000 // files in one sample
	WarmUp   = 100  // calls, faults or syncs that are not timed
)

// A Job is one run of a workload.
type Job struct {
	Name      Name
	Size      int
	Samples   int       // for the workloads that pick at random
	Plaintext bool      // the one file is only protected from change
	Client    int       // among several, each with one file of its own
	Begins    time.Time // no sooner

	Input io.Reader `json:"-"`
	// If these are set, they run during the part that is measured, and the result has its hops.
	Timers *stage.Timers `json:"-"`
	Log    *stage.Log    `json:"-"`
}

// Samples are times in nanoseconds.
type Samples []float64

// Time adds the time that do takes, divided among operations.
func (s *Samples) Time(operations int, do func() error) error {
	started := time.Now()
	err := do()
	*s = append(*s, float64(time.Since(started))/float64(operations))
	return err
}

// A Result is what a job has measured.
type Result struct {
	Samples Samples
	Hops    []spans.Share      `json:",omitempty"`
	WarmUps int                `json:",omitempty"` // operations before the samples
	ByStep  map[string]Samples `json:",omitempty"` // of a replay
}

// A run is a job at work.
type run struct {
	Job
	Result
	files Files

	reader     *spans.Reader // nil unless hops are timed now
	operations []spans.Operation
	events     []stage.Event
}

// Run runs a job on files, which may be nil if it needs none.
func (j Job) Run(files Files) (Result, error) {
	r := &run{Job: j, files: files}
	work, known := map[Name]func() error{
		WriteFile: r.writeFile, ReadFile: r.readFile, RemoveFile: r.removeFile, SequentialFault: r.sequentialFault, RandomFault: r.randomFault,
		SyncAppend: r.syncOverwrite, OverwriteFile: r.writeFile, ScatterWrites: r.scatterWrites,
		SyncOverwrite: r.syncOverwrite, PrepareOpens: r.prepareOpens, ColdOpen: r.coldOpen, WarmOpen: r.warmOpen,
		CreateFiles: r.createFiles, StatFiles: r.statFiles, ListFiles: r.listFiles, RemoveFiles: r.removeFiles,
		Untar: r.untar, PostMark: r.postMark, ServeCalls: r.serveCalls, Call: r.call, HeldCall: r.heldCall,
		BareSocket: r.bareSocket, BareRandomFault: r.bareRandomFault, BareSequentialFault: r.bareSequentialFault,
		PrepareReplay: r.prepareReplay, Replay: r.replay, BareCipher: r.bareCipher, answerSocket: r.answerSocket, answerFaults: r.answerFaults,
	}[j.Name]
	if !known {
		return Result{}, fmt.Errorf("unknown workload %q", j.Name)
	}
	time.Sleep(time.Until(j.Begins))
	err := work()
	if r.reader != nil {
		time.Sleep(time.Millisecond) // a server ends a fault after the app has gone on
		r.drain()
		r.Hops = spans.Divide(r.operations, r.events)
	}
	return r.Result, err
}

func (r *run) time(operations int, do func() error) error {
	if r.reader == nil {
		return r.Result.Samples.Time(operations, do)
	}
	defer r.drain()
	began := stage.Begin()
	err := do()
	operation := spans.Operation{Began: began, Ended: stage.Begin()}
	r.operations, r.Result.Samples = append(r.operations, operation), append(r.Result.Samples, float64(operation.Ended-began)/float64(operations))
	return err
}

func (r *run) drain() { r.reader.Drain(func(e *stage.Event) { r.events = append(r.events, *e) }) }

// endWarmUp drops the samples so far, and starts the stage timers.
func (r *run) endWarmUp() {
	if r.WarmUps, r.Result.Samples = len(r.Result.Samples), nil; r.Timers != nil && r.Log != nil {
		r.Timers.RunFor(time.Hour)
		r.Log.RunFor(time.Hour, stage.Timed|stage.Called|stage.Served)
		r.reader = spans.NewReader(r.Log)
	}
}

// pick returns distinct numbers below limit, in random order.
func pick(count, limit int) []int {
	seen := map[int]bool{}
	var picked []int
	for len(picked) < min(count, limit) {
		if n := rand.IntN(limit); !seen[n] {
			seen[n], picked = true, append(picked, n)
		}
	}
	return picked
}
