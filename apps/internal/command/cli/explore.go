package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/lab/bench"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
)

type exploreCommand struct {
	Budget []string `placeholder:"ROW=TIME" help:"Name the safest configuration whose median stays within this time, as in fault.random=40us. The rows are fault.random, open.warm and open.cold."`
	Quick  bool     `help:"Take fewer samples from smaller files."`
	Only   []string `placeholder:"SPLIT" sep:"none" help:"Explore only this split. Repeat the flag to name several."`
	measureFlags
}

func (*exploreCommand) Help() string {
	return `A split says which components share a process. The command builds every split that can work, with and without its short paths, and with the minimal servers where they fit. It needs Go, as 'tfs placement build' does. The exit code is 1 if no configuration meets the budgets.`
}

func (c *exploreCommand) budgets() (budgets []report.Budget, err error) {
	for _, written := range c.Budget {
		row, limit, _ := strings.Cut(written, "=")
		budget := report.Budget{Row: strings.TrimSpace(row)}
		if budget.Limit, err = time.ParseDuration(strings.ReplaceAll(limit, " ", "")); err != nil || budget.Limit <= 0 || !slices.Contains(report.ExploredRows(), budget.Row) {
			return nil, exit.UsageError(fmt.Sprintf("--budget %s: write ROW=TIME, as in fault.random=40us; the rows are %s", written, strings.Join(report.ExploredRows(), ", ")))
		}
		budgets = append(budgets, budget)
	}
	if len(budgets) > 0 && c.Repeat == 1 {
		return nil, exit.UsageError("--budget needs two repeats or more, to know the noise")
	}
	return budgets, nil
}

func (c *exploreCommand) groupings() (groupings []placement.Split, err error) {
	for _, written := range c.Only {
		split := placement.Named(written)
		if _, err := split.Plan(); err != nil {
			return nil, exit.UsageError("--only: " + err.Error())
		}
		groupings = append(groupings, split)
	}
	if len(groupings) == 0 {
		return placement.All(), nil
	}
	return groupings, nil
}

func (c *exploreCommand) Run(g *globals) error {
	budgets, err := c.budgets()
	if err != nil {
		return err
	}
	groupings, err := c.groupings()
	if err != nil {
		return err
	}
	var explored *report.Exploration
	err = c.measure(g, "", func(ctx context.Context, options bench.Options) (_ results, err error) {
		options.Quick = c.Quick
		explored, err = bench.Explore(ctx, groupings, budgets, options)
		return explored, err
	})
	if err == nil && len(budgets) > 0 && explored.Safest == "" {
		return errors.New("no configuration meets the budget")
	}
	return err
}
