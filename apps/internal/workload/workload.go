// Package workload holds what the benchmarks time. Each workload runs as a
// sandboxed app, checks what it reads, and returns samples in nanoseconds.
package workload

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

// A Name picks a workload.
type Name string

// The workloads. Those on one file take its size in pages; the others a number of files.
const (
	WriteFile       Name = "write-file"       // a sample for each Stride
	ReadFile        Name = "read-file"        // a sample for each Stride
	SequentialFault Name = "sequential-fault" // a sample for each Stride
	RandomFault     Name = "random-fault"
	PrepareOpens    Name = "prepare-opens"
	ColdOpen        Name = "cold-open"
	WarmOpen        Name = "warm-open"
	SyncOverwrite   Name = "sync-overwrite" // 4 KiB at a random page, and Sync
	CreateFiles     Name = "create-files"   // a sample for each file, averaged over a batch
	StatFiles       Name = "stat-files"
	ListFiles       Name = "list-files"
	RemoveFiles     Name = "remove-files"
)

// Sizes.
const (
	PageSize = 4096
	Stride   = 4 << 20
	WarmUp   = 100 // syncs that are not timed
)

// A Job is one run of a workload.
type Job struct {
	Name    Name
	Size    int
	Samples int // for the workloads that pick at random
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

// Run runs a job in a directory.
func (j Job) Run(in *client.Dir) (samples Samples, err error) {
	run, known := map[Name]func(*client.Dir, *Samples) error{
		WriteFile: j.writeFile, ReadFile: j.readFile, SequentialFault: j.sequentialFault, RandomFault: j.randomFault,
		SyncOverwrite: j.syncOverwrite, PrepareOpens: j.prepareOpens, ColdOpen: j.coldOpen, WarmOpen: j.warmOpen,
		CreateFiles: j.createFiles, StatFiles: j.statFiles, ListFiles: j.listFiles, RemoveFiles: j.removeFiles,
	}[j.Name]
	if !known {
		return nil, fmt.Errorf("unknown workload %q", j.Name)
	}
	err = run(in, &samples)
	return samples, err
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

const dataName = "data"

// Each page of the file begins with its own number.
func checkPage(page []byte, number int) error {
	if got := binary.LittleEndian.Uint64(page); got != uint64(number) {
		return fmt.Errorf("page %d holds page %d", number, got)
	}
	return nil
}

func checkStride(data []byte, offset int) (err error) {
	for at := 0; at < len(data) && err == nil; at += PageSize {
		err = checkPage(data[at:], (offset+at)/PageSize)
	}
	return err
}

func (j Job) eachStride(samples *Samples, do func(offset int) error) (err error) {
	for offset := 0; offset < j.Size*PageSize && err == nil; offset += Stride {
		err = samples.Time(1, func() error { return do(offset) })
	}
	return err
}

func (j Job) writeFile(in *client.Dir, samples *Samples) error {
	file, err := in.Create(dataName)
	if err != nil {
		return err
	}
	defer file.Close()
	data := make([]byte, Stride)
	return j.eachStride(samples, func(offset int) error {
		for at := 0; at < Stride; at += PageSize {
			binary.LittleEndian.PutUint64(data[at:], uint64((offset+at)/PageSize))
		}
		if _, err := file.Write(data); err != nil || offset+Stride < j.Size*PageSize {
			return err
		}
		return file.Sync()
	})
}

func (j Job) readFile(in *client.Dir, samples *Samples) error {
	file, err := in.Open(dataName)
	if err != nil {
		return err
	}
	defer file.Close()
	data := make([]byte, Stride)
	return j.eachStride(samples, func(offset int) error {
		_, err := file.ReadAt(data, int64(offset))
		return cmp.Or(err, checkStride(data, offset))
	})
}

// A Syncer is a file of a volume or of the host.
type Syncer interface {
	io.WriterAt
	Sync() error
}

// TimeSyncs overwrites random pages of a file, and makes each durable.
func (j Job) TimeSyncs(file Syncer, samples *Samples) (err error) {
	page := make([]byte, PageSize)
	for i := 0; i < WarmUp+j.Samples && err == nil; i++ {
		if i == WarmUp {
			*samples = (*samples)[:len(*samples)-WarmUp]
		}
		number := rand.IntN(j.Size)
		binary.LittleEndian.PutUint64(page, uint64(number))
		err = samples.Time(1, func() error {
			if _, err := file.WriteAt(page, int64(number)*PageSize); err != nil {
				return err
			}
			return file.Sync()
		})
	}
	return err
}

func (j Job) syncOverwrite(in *client.Dir, samples *Samples) error {
	file, err := in.OpenFile(dataName, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return j.TimeSyncs(file, samples)
}

func mapped(in *client.Dir, use func(data []byte) error) error {
	file, err := in.OpenFile(dataName, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	mapping, err := file.Map()
	if err != nil {
		return err
	}
	var wrong error
	err = mapping.Access(func(data []byte) { wrong = use(data) })
	return cmp.Or(err, wrong, mapping.Close())
}

func (j Job) sequentialFault(in *client.Dir, samples *Samples) error {
	return mapped(in, func(data []byte) error {
		return j.eachStride(samples, func(offset int) error { return checkStride(data[offset:][:Stride], offset) })
	})
}

// randomFault touches only odd pages, once each, so that none was brought in by another's fault.
func (j Job) randomFault(in *client.Dir, samples *Samples) error {
	return mapped(in, func(data []byte) error {
		for _, half := range pick(j.Samples, j.Size/2) {
			page := 2*half + 1
			if err := samples.Time(1, func() error { return checkPage(data[page*PageSize:], page) }); err != nil {
				return err
			}
		}
		return nil
	})
}
