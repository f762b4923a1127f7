// Command tfs-bench is the app that 'tfs bench' runs. Its argument is a job in JSON,
// and its output the result.
//
// It runs as a sandboxed app on a scratch volume, or unconfined to measure a directory of the host. No real volume
// trusts it. It may import what any app may, package stage, and the internal packages exit and workload.
package main

import (
	"encoding/json"
	"os"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/stage"
)

func main() { app.Main(func() int { return int(exit.Report("tfs-bench", run())) }) }

func run() error {
	job := workload.Job{Input: os.Stdin}
	if len(os.Args) != 2 || json.Unmarshal([]byte(os.Args[1]), &job) != nil {
		return exit.UsageError("this program is started by 'tfs bench'")
	}
	if fd, err := ipc.InheritedFD(stage.InputName); err == nil {
		if job.Timers, err = stage.Attach(fd); err != nil {
			return err
		}
		job.Timers.Use()
		job.Log = stage.LogInherited("app")
	}
	var files workload.Files = workload.Directory(".") // for floors and peers, which have no sandbox
	if root, err := client.Granted("/"); err == nil {
		files = workload.Volume{Dir: root}
	}
	result, err := job.Run(files)
	if err != nil || job.Name == workload.ServeCalls {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(result)
}
