package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
)

type serverDirectory struct {
	Dir string `arg:"" help:"Where the server keeps its key and all backups: a directory, or s3://BUCKET/PREFIX."`
}

type serveCommand struct {
	serverDirectory
	Listen      string        `required:"" placeholder:"HOST:PORT" help:"Listen on this address. Port 0 picks a free port."`
	Quota       size          `placeholder:"SIZE" default:"1TiB" help:"Allow each volume this much space (default ${default})."`
	Connections uint16        `placeholder:"N" default:"64" help:"Accept at most N connections at a time (default ${default})."`
	Idle        time.Duration `placeholder:"TIME" default:"2m" help:"Close a connection after waiting this long for any part of a message (default ${default})."`
	Keep        uint16        `placeholder:"N" help:"After each backup, remove all but the volume's last N checkpoints."`
	periodFlags
	AppendOnly bool `help:"Forbid clients to remove checkpoints."`
}

func (*serveCommand) Help() string {
	return `The first line of output is the server's URL, which contains the server's public key. The server accepts the volumes that 'tfs backup allow' has admitted, and runs until it is interrupted.`
}

// Validate is called by the parser.
func (c *serveCommand) Validate() error {
	if _, _, err := net.SplitHostPort(c.Listen); err != nil && c.Listen != "" {
		return fmt.Errorf("--listen: %w", err)
	}
	if c.Connections == 0 || c.Idle <= 0 || c.Quota == 0 {
		return errors.New("--connections, --idle and --quota must be more than zero")
	}
	return nil
}

func (c *serveCommand) Run(g *globals) error {
	host, err := g.host()
	if err != nil {
		return err
	}
	signals := notifyOfTermination()
	host.Stdin, host.Stdout = nil, os.Stderr
	server, err := backup.Serve(host, c.Dir, c.Listen, backup.Limits{
		Connections: int(c.Connections), Idle: c.Idle, Quota: uint64(c.Quota), Keep: c.rules(int(c.Keep)), AppendOnly: c.AppendOnly,
	})
	if err != nil {
		return err
	}
	fmt.Println(server.URL)
	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	select {
	case err = <-ended:
	case <-signals:
	}
	return cmp.Or(err, server.Close())
}

type allowCommand struct {
	serverDirectory
	ID        backupproto.Key `arg:"" name:"id" help:"The volume's ID, as 'tfs backup id' prints it."`
	Quota     size            `placeholder:"SIZE" help:"Allow this volume this much space, instead of the server's --quota."`
	AttestKey string          `placeholder:"FILE" help:"Demand a quote of the client, signed with the key in FILE; see 'tfs attest key'."`
	Expect    string          `placeholder:"FILE" help:"Require the client's quote to show these measurements, from 'tfs attest expect'. The default is those of this installation."`
}

func (*allowCommand) Help() string {
	return `The admission takes effect at once, and replaces any earlier admission of the same volume. To shut a volume out, remove the file DIR/allowed/ID.`
}

func (c *allowCommand) Run(g *globals) error {
	key, expected, err := attestationFrom(g, c.AttestKey, c.Expect, &expectCommand{})
	if err != nil {
		return err
	}
	host, err := g.host()
	if err != nil {
		return err
	}
	return backup.Allow(host, c.Dir, c.ID, serverproto.Admission{Quota: uint64(c.Quota), AttestationKey: string(key), Expected: expected})
}
