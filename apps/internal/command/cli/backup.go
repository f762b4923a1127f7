package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type backupCommand struct {
	Serve   serveCommand       `cmd:"" help:"Run a backup server."`
	ID      backupIDCommand    `cmd:"" name:"id" help:"Print the ID by which a backup server knows a volume."`
	Allow   allowCommand       `cmd:"" help:"Admit a volume to a backup server."`
	Push    pushCommand        `cmd:"" help:"Back up a volume's changes as a new checkpoint."`
	List    backupListCommand  `cmd:"" help:"List the checkpoints of a volume."`
	Check   backupCheckCommand `cmd:"" help:"Verify a checkpoint without restoring it."`
	Mount   backupMountCommand `cmd:"" help:"Mount a checkpoint read-only, and fetch only the data that is read."`
	Prune   pruneCommand       `cmd:"" help:"Remove old checkpoints, and free their space."`
	Restore restoreCommand     `cmd:"" help:"Restore a whole volume, or one path, from a checkpoint."`
}

// serverAttestationFlags are the flags of every command that talks to a server.
type serverAttestationFlags struct {
	AttestKey string `placeholder:"FILE" help:"Demand a quote of the backup server, signed with the key in FILE; see 'tfs attest key'."`
	Expect    string `placeholder:"FILE" help:"Require the server's quote to show these measurements, from 'tfs attest expect --backup-server'. The default is those of this installation."`
}

// attestationFrom returns the attestation key and the expected measurements, or neither if no quote is required.
// Without expectFile, the measurements are those that expect would print.
func attestationFrom(g *globals, keyFile, expectFile string, expect *expectCommand) (key []byte, expected *attest.Measurements, err error) {
	if keyFile == "" && expectFile != "" {
		return nil, nil, exit.UsageError("--expect needs --attest-key")
	}
	if keyFile == "" {
		return nil, nil, nil
	}
	if key, err = attest.ReadKey(keyFile); err == nil {
		expected, err = expect.orFile(g, expectFile)
	}
	return key, expected, err
}

// remote describes the target for a client. If the target has no server, remote locks it for as long as the command
// runs.
func (d serverAttestationFlags) remote(g *globals, s store, target backup.Target, access backup.Access) (remote backup.Remote, err error) {
	remote = backup.Remote{Target: target, Access: access, Timeout: 4 * g.StoreTimeout}
	remote.AttestationKey, remote.Expected, err = attestationFrom(g, d.AttestKey, d.Expect, &expectCommand{BackupServer: true})
	if err != nil || !target.IsLocal() {
		return remote, err
	}
	if remote.AttestationKey != nil {
		return remote, exit.UsageError("--attest-key needs a backup server")
	}
	name := resolve(target.Location)
	if !shim.IsBucket(target.Location) {
		remote.Location = name
	} else if _, err := (store{target.Location}).resolved(); err != nil {
		return remote, err
	}
	state, err := system.StateDirectory()
	if err != nil {
		return remote, err
	}
	isInVolume := isInside(target.Location, s.Store)
	for _, mounted := range mount.ListOf(state, resolve(s.Store)).Mounted() {
		isInVolume = isInVolume || isInside(target.Location, string(mounted.Point))
	}
	if isInVolume && access == backup.Pushes {
		return remote, exit.UsageError(fmt.Sprintf("a backup must not lie inside the volume or its store, since it would be lost with them: %s", target))
	}
	// As on a server, there is one writer at a time, and nothing is pruned while a checkpoint is read.
	if _, err = lockPath(state, "the backup's target", name, access == backup.Prunes); err == nil && access == backup.Pushes {
		_, err = lockPath(state, "writing to the backup's target", name, true)
	}
	return remote, err
}

type checkpointChoice struct {
	Checkpoint *uint32 `placeholder:"N" help:"Use this checkpoint from 'tfs backup list'. The default is the newest."`
}

func (c checkpointChoice) check() error {
	if c.Checkpoint != nil && *c.Checkpoint == 0 {
		return errors.New("checkpoints count from 1")
	}
	return nil
}

// number is 0 for the newest.
func (c checkpointChoice) number() backupproto.Number {
	return backupproto.Number(*cmp.Or(c.Checkpoint, new(uint32)))
}

type storeAndServer struct {
	store
	Target backup.Target `arg:"" name:"url" help:"Where the backups are: a directory, s3://BUCKET/PREFIX, or the URL that 'tfs backup serve' prints."`
	serverAttestationFlags
}

func (s *session) withBackup(remote backup.Remote, use func(*backup.Client) error) error {
	c, err := backup.Connect(s.Volume, s.options, remote)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := s.announce(); err != nil {
		return err
	}
	return use(c)
}

func (c *storeAndServer) withClient(g *globals, access backup.Access, use func(*backup.Client) error) error {
	remote, err := c.remote(g, c.store, c.Target, access)
	if err != nil {
		return err
	}
	return g.withCredential(c.store, func(s *session) error { return s.withBackup(remote, use) })
}

type backupIDCommand struct{ store }

func (*backupIDCommand) Help() string {
	return `Give the ID to 'tfs backup allow' on the server. The ID is not secret, and never changes.`
}

func (c *backupIDCommand) Run(g *globals) error {
	return g.withCredential(c.store, func(s *session) error {
		id, err := backup.Identify(s.Volume, s.options)
		if err != nil {
			return err
		}
		if g.JSON {
			return text.WriteJSON(os.Stdout, struct {
				ID string `json:"id"`
			}{id.String()})
		}
		_, err = fmt.Println(id)
		return err
	})
}

type checkpointReport struct {
	Checkpoint backupproto.Number `json:"checkpoint"`
	Damaged    bool               `json:"damaged,omitempty"`
	Time       time.Time          `json:"time,omitzero"`
	Version    uint64             `json:"version,omitzero"`
	Files      uint64             `json:"files,omitzero"`
	Bytes      uint64             `json:"bytes,omitzero"`
}

func reportOf(k *backupproto.Checkpoint) checkpointReport {
	if k.IsDamaged {
		return checkpointReport{Checkpoint: k.Number, Damaged: true}
	}
	return checkpointReport{k.Number, false, time.Unix(k.Time, 0), k.State.Sequence, k.Files, k.Blocks * blockproto.BlockSize}
}

func (r checkpointReport) String() string {
	return fmt.Sprintf("checkpoint %d: version %d, of %s, with %s", r.Checkpoint, r.Version, r.Time.Format(time.DateTime+" MST"), text.Count(r.Files, "file"))
}

// withTransferProgress runs work, and shows the bytes sent and received in a progress bar.
func withTransferProgress(c *backup.Client, what string, total uint64, work func() error) error {
	bar := newProgress(what, func() int64 { return int64(total) })
	defer bar.finish()
	defer c.WatchProgress(bar.add)()
	return work()
}

type pushCommand struct {
	storeAndServer
	Full bool `help:"Send and verify every block, and build on no earlier checkpoint."`
}

func (*pushCommand) Help() string {
	return `A checkpoint is one backed-up state of the volume. The volume may stay mounted and in use during a backup. The command reads only the blocks that it has to send, and verifies them first. An interrupted backup continues where it stopped.`
}

func (c *pushCommand) Run(g *globals) error {
	remote, err := c.remote(g, c.store, c.Target, backup.Pushes)
	if err != nil {
		return err
	}
	options, err := g.optionsOfExisting(c.store, sealedproto.ModeWrite)
	if err != nil {
		return err
	}
	var pushed backupproto.Pushed
	var refusal error
	push := func(s *session) error {
		return s.withBackup(remote, func(client *backup.Client) error {
			return withTransferProgress(client, "sending", 0, func() error {
				pushed, refusal = client.Push(c.Full)
				return refusal
			})
		})
	}
	// The target asks for another try when it has made room, or has given up what it had of an interrupted backup.
	const maxTries = 3
	err = withVolume(options, push)
	for try := 1; try < maxTries && errors.Is(refusal, syscall.EAGAIN); try++ {
		fmt.Fprintln(os.Stderr, "The backup has failed, and its target has made way for another try.")
		refusal = nil
		err = withVolume(options, push)
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Backed up as %v. Sent %s.\n", reportOf(&pushed.Checkpoint), text.Size(int64(pushed.SentBytes)))
	if !g.JSON {
		return nil
	}
	return text.WriteJSON(os.Stdout, struct {
		checkpointReport
		Base      backupproto.Number `json:"base"`
		SentBytes uint64             `json:"sent_bytes"`
	}{reportOf(&pushed.Checkpoint), pushed.Base, pushed.SentBytes})
}

type backupListCommand struct{ storeAndServer }

func (*backupListCommand) Help() string {
	return `With --recovery-file, the store need not exist.`
}

func (c *backupListCommand) Run(g *globals) error {
	return c.withClient(g, backup.Reads, func(client *backup.Client) error {
		listed, err := client.List()
		if err != nil {
			return err
		}
		return cmp.Or(printCheckpoints(listed, g.JSON), client.CheckNewest(listed))
	})
}

func printCheckpoints(listed backupproto.Checkpoints, asJSON bool) error {
	reports := []checkpointReport{}
	for i := range listed {
		reports = append(reports, reportOf(&listed[i]))
	}
	if asJSON {
		return text.WriteJSON(os.Stdout, struct {
			Checkpoints []checkpointReport `json:"checkpoints"`
		}{reports})
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "CHECKPOINT\tTIME\tVERSION\tFILES\tSIZE")
	for _, r := range reports {
		if r.Damaged {
			fmt.Fprintf(table, "%d\tdamaged\t\t\t\n", r.Checkpoint)
		} else {
			fmt.Fprintf(table, "%d\t%s\t%d\t%d\t%s\n", r.Checkpoint, r.Time.Format(time.DateTime), r.Version, r.Files, text.Size(int64(r.Bytes)))
		}
	}
	return table.Flush()
}
