package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/placement"
	"github.com/trustedfs/trustedfs/apps/internal/placement/build"
	"github.com/trustedfs/trustedfs/apps/internal/report"
	"github.com/trustedfs/trustedfs/apps/internal/tcb"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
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
	if b.measureAll(manifests); b.err != nil {
		return nil, b.err
	}
	return report.Explore(&b.Report, configurations, budgets), nil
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

// measureAll takes the placements in another order each time, so that a slow minute does not fall on the same ones.
func (b *bench) measureAll(manifests []system.Placement) {
	b.note("The rows are those of 'tfs bench fault open'. A configuration whose app shares a task with fs or block cannot map files, and has no faults.",
		"'long paths' has neither short path. A minimal fs server asks for every block in any case.")
	v, pages, files := b.newVolume(), b.sized(64, 512)*pagesPerMiB, b.sized(300, 2000)
	b.run(v, workload.Job{Name: workload.WriteFile, Size: pages})
	b.run(v, workload.Job{Name: workload.PrepareOpens, Size: files})
	b.fail(workload.Directory(b.directory).Sync())
	for range cmp.Or(b.Repeat, b.sized(5, 8)) {
		b.watchLoad()
		for _, i := range rand.Perm(len(manifests)) {
			s := v.under(manifests[i])
			if s.traits().CanMap {
				b.time("fault.random", s, workload.Job{Name: workload.RandomFault, Size: pages, Samples: b.sized(500, 5000)})
			}
			b.time("open.warm", s, workload.Job{Name: workload.WarmOpen, Size: files, Samples: b.sized(500, 5000)})
			b.time("open.cold", s, workload.Job{Name: workload.ColdOpen, Size: files})
		}
	}
}
