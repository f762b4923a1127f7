package bench

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
)

const backupFiles = 10_000

// backups measures a first backup, and those after a single block has changed.
func (b *bench) backups() {
	files, pages := b.sized(400, backupFiles), 27 // 10,000 such files are just over a GiB
	subject := fmt.Sprintf("%s in %d files", text.Size(int64(files*pages)*workload.PageSize), files)
	b.note("backup: to a server on loopback, until it has committed. Times are from the start of the client's tasks; backup.command adds the boot and the saving of the volume.",
		"backup.memory: the peak of the supervisor and all tasks on the client's side together, sampled every 50 ms.")
	v, directory := b.newVolume(), b.newDirectory("server")
	host := b.Host
	host.Stdout, host.Stderr = nil, nil
	server, err := backup.Serve(host, directory, "127.0.0.1:0", backup.DefaultLimits)
	if b.fail(err) {
		return
	}
	defer func() { b.fail(server.Close()) }()
	content := make([]byte, pages*workload.PageSize)
	b.announce("filling a volume")
	b.fail(v.use(func(running *system.Volume) error {
		id, err := backup.Identify(running, v.options)
		for i := 0; i < files && err == nil; i++ {
			err = running.Root.WriteFile(strconv.Itoa(i), content, 0o644)
		}
		return cmp.Or(err, backup.Allow(host, directory, id, serverproto.Admission{}))
	}))
	remote := backup.Remote{Target: backup.Target{URL: server.URL}, Timeout: time.Minute}
	b.push(v, remote, "first, "+subject)
	for i := range b.sized(1, 5) {
		b.fail(v.use(func(running *system.Volume) error {
			file, err := running.Root.OpenFile(strconv.Itoa(i*files/5), os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			_, err = file.WriteAt(content[:workload.PageSize], 7*workload.PageSize)
			return cmp.Or(err, file.Close())
		}))
		b.push(v, remote, "one block")
	}
	if first, next := b.Find("backup.time", "first, "+subject), b.Find("backup.time", "one block"); b.err == nil && !b.Quick {
		b.atMost(128, "backup of one block: KiB sent", b.cost("backup.sent", "one block"))
		b.atMost(0.05, "backup of one block: time / the first backup's", next.Cost().Over(first.Cost()))
		b.atMost(0.05, "the same, with the boot", b.cost("backup.command", "one block").Over(b.cost("backup.command", "first, "+subject)))
	}
}

func (b *bench) push(v *volume, remote backup.Remote, subject string) {
	if b.fail(nil) {
		return
	}
	b.announce("measuring a backup: " + subject)
	booted := time.Now()
	b.fail(v.use(func(running *system.Volume) error {
		began := time.Now()
		client, err := backup.Connect(running, v.options, remote)
		if err != nil {
			return err
		}
		defer client.Close()
		peak := b.watchMemory(running.System)
		pushed, err := client.Push(false)
		b.Add("backup.time", subject, report.Nanoseconds, float64(time.Since(began)))
		b.Add("backup.sent", subject, "KiB", float64(pushed.SentBytes)/(1<<10))
		b.Add("backup.memory", subject, "MiB", float64(peak())/(1<<20))
		return err
	}))
	b.Add("backup.command", subject, report.Nanoseconds, float64(time.Since(booted)))
}
