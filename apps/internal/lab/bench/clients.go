package bench

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
)

const maxClients = 4

func (b *bench) clients() {
	b.note("clients: sandboxed apps on one volume, each with a file of its own, which begin at the same moment. A rate is that of all together, until the last has ended.")
	if !b.wants(b.nameOf(b.Placement)) || b.traits.HoldsApp || !b.traits.CanMap { // or it has one app
		return
	}
	v, pages := b.newVolume(), b.sized(8, 256)*pagesPerMiB
	v.together(maxClients, workload.Job{Name: workload.WriteFile, Size: pages})
	for range b.repeats(1, 3) {
		for clients := 1; clients <= maxClients; clients++ {
			subject, faults := fmt.Sprint(v.name(), " x", clients), b.sized(200, 20_000)
			if took := v.together(clients, workload.Job{Name: workload.RandomFault, Size: pages, Samples: faults}); took > 0 {
				b.Add("clients.fault", subject, "faults a second", float64(clients*faults)/took*float64(time.Second))
			}
			if took := v.together(clients, workload.Job{Name: workload.ReadFile, Size: pages}); took > 0 {
				b.AddRates("clients.read", subject, clients*pages*workload.PageSize, took)
			}
		}
	}
}

// together runs a job in several apps, and returns the nanoseconds that the slowest has measured.
func (v *volume) together(clients int, job workload.Job) (slowest float64) {
	b := v.bench
	if b.fail(nil) {
		return 0
	}
	resultOf := func(client int) string { return filepath.Join(b.directory, fmt.Sprint("result", client)) }
	b.fail(v.use(func(running *system.Volume) (err error) {
		job.Begins = time.Now().Add(time.Duration(b.sized(0, 500)) * time.Millisecond)
		for job.Client = range clients {
			err = cmp.Or(err, v.startClient(running, job, resultOf(job.Client)))
		}
		for client := 0; client < clients && err == nil; client++ {
			err = succeeded(running.Wait(fmt.Sprint("app", client)))
		}
		return err
	}))
	for client := range clients {
		var result workload.Result
		if encoded, err := os.ReadFile(resultOf(client)); b.fail(cmp.Or(err, json.Unmarshal(encoded, &result))) {
			return 0
		}
		var took float64
		for _, sample := range result.Samples {
			took += sample
		}
		slowest = max(slowest, took)
	}
	return slowest
}

func (v *volume) startClient(running *system.Volume, job workload.Job, result string) error {
	argument, errJob := json.Marshal(job)
	output, err := os.Create(result)
	if err := cmp.Or(errJob, err); err != nil {
		return err
	}
	defer output.Close()
	app := system.App(fmt.Sprint("app", job.Client), filepath.Join(v.options.Binaries, benchProgram), []string{string(argument)}, system.DirectoryGrant("/", ipc.ReadWrite))
	return cmp.Or(boot.SetStreams(&app, [3]*os.File{1: output, 2: os.Stderr}), running.Start(app))
}
