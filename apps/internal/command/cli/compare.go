package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
)

const maxRunSize = 64 << 20

type compareCommand struct {
	A string `arg:"" name:"a.json" help:"The output of 'tfs bench', 'tfs explore' or 'tfs tcb' with --json."`
	B string `arg:"" name:"b.json" help:"Another run of the same command."`
}

func (*compareCommand) Help() string {
	return `A difference gets no verdict if it lies within the noise of the two runs. Each run needs at least two repeats for its noise to be known.`
}

// readRun returns the figures of a run as rows.
func readRun(name string) (rows *report.Report, isCount bool, err error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, false, err
	}
	defer file.Close()
	encoded, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxRunSize), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, false, err
	}
	if json.Unmarshal(encoded, &rows) == nil && rows != nil && len(rows.Rows) > 0 {
		return rows, false, nil
	}
	var counted tcb.Report
	if json.Unmarshal(encoded, &counted) != nil || counted.App == "" {
		return nil, false, errors.New(name + ": this file is not what 'tfs bench', 'tfs explore' or 'tfs tcb' prints with --json")
	}
	rows = new(report.Report)
	counted.EachFigure(func(name, subject, unit string, value int) {
		rows.Add(name, subject, report.Unit(unit), float64(value))
	})
	return rows, true, nil
}

func (c *compareCommand) Run(g *globals) error {
	a, aIsCount, err := readRun(c.A)
	if err != nil {
		return err
	}
	b, bIsCount, err := readRun(c.B)
	if err != nil {
		return err
	}
	if aIsCount != bIsCount {
		return exit.UsageError(fmt.Sprintf("of %s and %s, only one is from 'tfs tcb'", c.A, c.B))
	}
	comparison := report.Compare([2]string{c.A, c.B}, a, b)
	if g.JSON {
		return text.WriteJSON(os.Stdout, comparison)
	}
	return comparison.WriteTable(os.Stdout)
}
