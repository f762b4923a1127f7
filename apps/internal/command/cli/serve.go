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
	Listen      string        `required:"" placeholder:"HOST:PORT" help:"Port 0 picks a free one."`
	Quota       size          `placeholder:"SIZE" default:"1TiB" help:"Space for each volume (${default})."`
	Connections uint16        `placeholder:"N" default:"64" help:"Connections at a time (${default})."`
	Idle        time.Duration `placeholder:"TIME" default:"2m" help:"Hang up after waiting this long for any part of a message (${default})."`
	Keep        uint16        `placeholder:"N" help:"After each backup, remove all but the volume's last N checkpoints."`
	periodFlags
	AppendOnly bool `help:"Let no client remove checkpoints."`
}

func (*serveCommand) Help() string {
	return `The first line of output is the server's URL, which pins its key. It serves the volumes that 'tfs backup allow' has admitted, until it is interrupted.`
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
	signals := notifyOfEnding()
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
	ID        backupproto.Key `arg:"" name:"id" help:"As 'tfs backup id' prints it."`
	Quota     size            `placeholder:"SIZE" help:"Space for this volume, instead of the server's --quota."`
	AttestKey string          `placeholder:"FILE" help:"Demand a quote of the client, signed with the key in FILE; see 'tfs attest key'."`
	Expect    string          `placeholder:"FILE" help:"What that quote must show, from 'tfs attest expect'. By default, this installation's."`
}

func (*allowCommand) Help() string {
	return `It counts at once, and replaces what was said of this volume before. To shut a volume out, remove DIR/allowed/ID.`
}

func (c *allowCommand) Run(g *globals) error {
	key, expected, err := demanded(g, c.AttestKey, c.Expect, &expectCommand{})
	if err != nil {
		return err
	}
	host, err := g.host()
	if err != nil {
		return err
	}
	return backup.Allow(host, c.Dir, c.ID, serverproto.Admission{Quota: uint64(c.Quota), AttestationKey: string(key), Expected: expected})
}
