package blockserver

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/simfs"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A crash is what a power cut left, and the steps whose outcome it may show.
type crash struct {
	files           *simfs.FS
	anchor          sealedproto.State
	synced, started int64
	before          simfs.Call
}

func TestCheckpointsAreAtomicAcrossPowerCuts(t *testing.T) {
	files, anchor, random := simfs.New(), &rig.Anchor{}, rand.New(rand.NewPCG(1, 2))
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	var crashes []crash
	var synced, started atomic.Int64
	files.Locked(func() {
		files.Before = func(call simfs.Call) error {
			if call.Changes && random.IntN(3) == 0 {
				crashes = append(crashes, crash{files.PowerCut(random), anchor.State(), synced.Load(), started.Load(), call})
			}
			return nil
		}
	})
	m, generator := model.New(), model.NewGenerator(3)
	generator.MaxWrite = 20_000
	states := []model.State{m.State()}
	for range 200 {
		op := generator.Next(m)
		step := started.Add(1)
		check(t, op.Run(m, volume.Root))
		if states = append(states, m.State()); op.IsSync {
			synced.Store(step)
		}
	}
	check(t, volume.Close())

	for _, c := range crashes {
		if err := c.verify(states); err != nil {
			t.Fatalf("after a power cut before %v: %v", c.before, err)
		}
	}
	t.Log(len(crashes), "power cuts")
}

func (c crash) verify(states []model.State) error {
	volume, err := openOn(c.files, rig.NewAnchor(c.anchor), sealedproto.ModeWrite)
	if err != nil {
		return err
	}
	defer volume.Close()
	got, err := model.Read(volume.Root)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(states[c.synced:c.started+1], func(want model.State) bool { return got.Diff(want) == nil }) {
		return fmt.Errorf("it shows none of steps %d to %d: %w", c.synced, c.started, got.Diff(states[c.synced]))
	}
	return nil
}
