package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement/build"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
)

// variantsOf returns each grouping with its short paths and without, and with minimal servers where it can have them.
func variantsOf(groupings []placement.Split) (plans []*placement.Plan) {
	seen := map[string]bool{}
	for _, split := range groupings {
		for _, split.IsMinimal = range []bool{false, true} {
			for _, split.TakesLongPaths = range []bool{false, true} {
				if plan, err := split.Plan(); err == nil && !seen[plan.Label()] {
					seen[plan.Label()], plans = true, append(plans, plan)
				}
			}
		}
	}
	return plans
}

// Explore builds, counts and measures the variants of some groupings.
func Explore(ctx context.Context, groupings []placement.Split, budgets []report.Budget, options Options) (*report.Exploration, error) {
	options.Placement = system.Split
	b, err := newBench(ctx, options)
	if err != nil {
		return nil, err
	}
	defer b.announce("")
	b.directory = b.Scratch
	plans := variantsOf(groupings)
	manifests, err := b.buildAll(plans)
	if err != nil {
		return nil, err
	}
	b.announce("counting")
	configurations, counter := make([]report.Configuration, len(plans)), tcb.NewCounter(b.Host.Binaries)
	for i, plan := range plans {
		size, err := counter.Size(manifests[i])
		if b.fail(err) {
			return nil, b.err
		}
		b.labels[manifests[i]], configurations[i] = plan.Label(), report.Configuration{
			Trusted:   report.Trusted{Placement: plan.Label(), Lines: size.TrustedLines, KeyLines: size.KeyLines},
			Arguments: plan.Arguments(), Tasks: size.Tasks, AppHoldsKeys: size.AppHoldsKeys, ComponentLines: size.KeyComponentLines,
		}
	}
	measure, repeats := b.prepareExploring(), cmp.Or(b.Repeat, b.sized(5, 8))
	measure(manifests, report.ExploredRows(), repeats)
	explored := report.Explore(&b.Report, configurations, budgets)
	var budgeted []string
	for _, budget := range budgets {
		budgeted = append(budgeted, budget.Row)
	}
	for unsettled := manifests; b.err == nil; explored = report.Explore(&b.Report, configurations, budgets) {
		var candidates []system.Placement
		if candidates, unsettled = b.pickCandidates(explored, unsettled); len(candidates) == 0 {
			return explored, nil
		}
		b.note(fmt.Sprintf("Configurations on which the answer to the budget depended had %d more repeats of its rows.", extraRepeatFactor*repeats))
		measure(candidates, budgeted, extraRepeatFactor*repeats)
	}
	return nil, b.err
}

// extraRepeatFactor multiplies the repeats that are added for the configurations on which the answer depends. Among so
// many configurations, some meet a budget by luck at first.
const extraRepeatFactor = 4

func (b *bench) pickCandidates(e *report.Exploration, manifests []system.Placement) (candidates, others []system.Placement) {
	for _, manifest := range manifests {
		if label := b.labels[manifest]; label == e.Safest || slices.Contains(e.Undecided, label) {
			candidates = append(candidates, manifest)
		} else {
			others = append(others, manifest)
		}
	}
	return candidates, others
}

func (b *bench) buildAll(plans []*placement.Plan) (manifests []system.Placement, err error) {
	b.announce(fmt.Sprint("building ", len(plans), " configurations"))
	workspace := filepath.Join(b.Scratch, "workspace")
	defer os.RemoveAll(workspace)
	builder, err := build.New(workspace, b.Host.Binaries, benchProgram, tcb.DefaultProgram)
	if err == nil {
		err = builder.Compile(b.ctx, plans...)
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		var manifest string
		manifest, err = builder.Install(plans[i], filepath.Join(b.Scratch, fmt.Sprint("placement", i)))
		manifests = append(manifests, system.Placement(manifest))
	}
	return manifests, err
}

// prepareExploring fills a volume. Its measure takes the placements in another order each time, so that a slow minute does not fall on the same ones.
func (b *bench) prepareExploring() (measure func(manifests []system.Placement, rows []string, repeats int)) {
	b.note("The rows are those of 'tfs bench fault open'. A configuration whose app shares a task with fs or block cannot map files, and has no faults.",
		"'long paths' has neither short path. A minimal fs server asks for every block in any case.")
	v, pages, files := b.newVolume(), b.sized(64, 512)*pagesPerMiB, b.sized(300, 2000)
	b.run(v, workload.Job{Name: workload.WriteFile, Size: pages})
	b.run(v, workload.Job{Name: workload.PrepareOpens, Size: files})
	b.fail(workload.Directory(b.directory).Sync())
	jobs := map[string]workload.Job{
		"fault.random": {Name: workload.RandomFault, Size: pages, Samples: b.sized(500, 5000)},
		"open.warm":    {Name: workload.WarmOpen, Size: files, Samples: b.sized(500, 5000)},
		"open.cold":    {Name: workload.ColdOpen, Size: files},
	}
	return func(manifests []system.Placement, rows []string, repeats int) {
		for range repeats {
			b.watchLoad()
			for _, i := range rand.Perm(len(manifests)) {
				for _, row := range rows {
					if s := v.under(manifests[i]); row != "fault.random" || s.traits().CanMap {
						b.time(row, s, jobs[row])
					}
				}
			}
		}
	}
}
