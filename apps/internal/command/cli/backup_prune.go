package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/retention"
)

type periodFlags struct {
	KeepDaily   uint16 `placeholder:"N" help:"Keep the newest checkpoint of each of the last N days that have one."`
	KeepWeekly  uint16 `placeholder:"N" help:"Keep the newest checkpoint of each of the last N weeks that have one. A week begins on Monday."`
	KeepMonthly uint16 `placeholder:"N" help:"Keep the newest checkpoint of each of the last N months that have one."`
}

func (f periodFlags) rules(last int) retention.Rules {
	return retention.Rules{Last: last, Daily: int(f.KeepDaily), Weekly: int(f.KeepWeekly), Monthly: int(f.KeepMonthly)}
}

type pruneCommand struct {
	storeAndServer
	Keep uint32 `placeholder:"N" help:"Keep the last N checkpoints."`
	periodFlags
	DryRun bool `help:"Remove nothing, and list the checkpoints that would be removed."`
}

func (*pruneCommand) Help() string {
	return `A checkpoint stays if any of the flags keeps it. Pruning works on a full disk too.`
}

// Validate is called by the parser.
func (c *pruneCommand) Validate() error {
	if c.rules(int(c.Keep)) == (retention.Rules{}) {
		return errors.New("--keep must be at least 1, unless --keep-daily, --keep-weekly or --keep-monthly is")
	}
	return nil
}

func (c *pruneCommand) Run(g *globals) error {
	rules := c.rules(int(c.Keep))
	if c.DryRun {
		return c.withClient(g, backup.Reads, func(client *backup.Client) error {
			listed, err := client.List()
			if err != nil {
				return err
			}
			surplus, _ := backup.Surplus(listed, rules)
			return printCheckpoints(surplus, g.JSON)
		})
	}
	return c.withClient(g, backup.Prunes, func(client *backup.Client) error {
		removed, err := client.Prune(rules)
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Checkpoints removed: %d.\n", removed)
		if !g.JSON {
			return nil
		}
		return text.WriteJSON(os.Stdout, struct {
			Removed backupproto.Number `json:"removed"`
		}{removed})
	})
}
