// Command tfs-bench is the app that 'tfs bench' runs in a sandbox. Its argument
// is a job in JSON, and its output the samples.
package main

import (
	"encoding/json"
	"os"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/servers/fs/client"
)

func main() { app.Main(func() int { return int(exit.Report("tfs-bench", run())) }) }

func run() error {
	var job workload.Job
	if len(os.Args) != 2 || json.Unmarshal([]byte(os.Args[1]), &job) != nil {
		return exit.UsageError("this program is started by 'tfs bench'")
	}
	root, err := client.Granted("/")
	if err != nil {
		return err
	}
	samples, err := job.Run(root)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(samples)
}
