package machinetest

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log"
	"runtime/debug"
	"testing"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type machine struct {
	*rig.Local // nil while the volume is closed
	id         blockproto.Machine
	files      *simfs.FS
	anchor     *rig.Anchor
	lines      *machines.Volume
}

func newMachine(id blockproto.Machine) *machine {
	return &machine{id: id, files: simfs.New(), anchor: &rig.Anchor{Machine: id}}
}

func (m *machine) open(mode sealedproto.Mode) error { return m.openThrough(mode, service.Serve) }

func (m *machine) openThrough(mode sealedproto.Mode, serve func(ipc.FD, service.Store)) (err error) {
	config := segments.InDirectory(m.files, machineid.ID(m.id))
	config.SegmentSize = 32 * blockproto.BlockSize // so that every history fills and cleans some
	if m.Local, err = rig.StartLocal(func(root ipc.FD) { serve(root, segments.NewServer(config)) }, m.anchor, mode, 1); err != nil {
		return err
	}
	m.lines = &machines.Volume{Root: m.Root, Machine: m.id, Survey: func() (survey blockproto.Survey, err error) {
		err = m.askBlocks(blockproto.OpSurvey, nil, &survey)
		return survey, err
	}}
	return nil
}

func (m *machine) askBlocks(op ipc.Op, request, reply ipc.Message) error {
	blocks := m.Blocks()
	defer blocks.Close()
	return blocks.Call(op, request, reply)
}

func (m *machine) close() error {
	if m.Local == nil {
		return nil
	}
	defer func() { m.Local = nil }()
	return m.Close()
}

// reconcile does what a command or a mount does, and fails if a line is left that it could not merge.
func (m *machine) reconcile(policy machines.Policy) (machines.Report, error) {
	if m.Local == nil {
		if err := m.open(sealedproto.ModeWrite); err != nil {
			return machines.Report{}, err
		}
	}
	report, err := m.lines.Reconcile(policy)
	for _, u := range report.Unmerged {
		if u.Cause != nil && !errors.Is(u.Cause, machines.ErrNoBase) { // which a later delivery must mend
			err = errors.Join(err, fmt.Errorf("the line %v of machine %d: %w", &u.End, u.Machine, u.Cause))
		}
	}
	return report, err
}

func (m *machine) call(op ipc.Op, request, reply ipc.Message) error {
	return m.Root.Capability().Call(op, request, reply)
}

func (m *machine) compact() (err error) {
	for request := (blockproto.Compaction{Begins: true}); err == nil; request.Begins = false {
		var advice blockproto.Advice
		if err = m.askBlocks(blockproto.OpCompact, &request, &advice); err != nil || !advice.WantsCheckpoint {
			break
		}
		err = m.call(fsproto.OpCheckpoint, nil, nil)
	}
	return err
}

func (m *machine) takeSnapshot(name string) error {
	return m.call(fsproto.OpTakeSnapshot, new(fsproto.Text(name)), &fsproto.Snapshot{})
}

func (m *machine) snapshots() (list fsproto.Snapshots) {
	expect.Must(0, m.call(fsproto.OpSnapshots, new(blockproto.Snapshot), &list))
	return list
}

func (m *machine) readSnapshot(name string) (model.State, error) {
	root, err := m.OpenSnapshot(name)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return model.Read(root)
}

// A tree has the content of each regular file, by its path, and the directories.
type tree struct {
	paths, directories []string
	contents           map[string]string
}

func (m *machine) tree() (t tree, err error) {
	t.contents = map[string]string{}
	err = fs.WalkDir(m.Root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			t.directories = append(t.directories, name)
		} else if err == nil && entry.Type().IsRegular() {
			var content []byte
			content, err = m.Root.ReadFile(name)
			t.paths, t.contents[name] = append(t.paths, name), string(content)
		}
		return err
	})
	return t, err
}

func (m *machine) checkStructure() error {
	structure, err := fsck.Read(m.Root.Capability())
	if err == nil && len(structure.Problems()) > 0 {
		err = fmt.Errorf("%q", structure.Problems())
	}
	return err
}

// A group is machines that know of each other.
type group struct {
	machines []*machine
	*syncClient
}

func newGroup(count int, seed uint64, fill func(*machine) error) (*group, error) {
	g := &group{}
	for i := range count {
		g.machines = append(g.machines, newMachine(blockproto.Machine(i+1)))
	}
	g.syncClient = newSyncClient(g.machines, seed)
	first := g.machines[0]
	if err := first.open(sealedproto.ModeCreate); err != nil {
		return g, err
	}
	err := cmp.Or(fill(first), first.close())
	for i := 1; i < count && err == nil; i++ {
		g.deliver(all)
		err = cmp.Or(g.machines[i].open(sealedproto.ModeAdopt), g.machines[i].close())
	}
	g.deliver(all)
	return g, err
}

func (g *group) close() {
	for _, m := range g.machines {
		_ = m.close()
	}
}

// converge has all machines merge at the same time, until none writes any more. It returns the conflicts that they have told of.
func (g *group) converge() (conflicts []machines.Conflict, err error) {
	const maxRounds = 8
	for round := 0; g.deliver(all) || round == 0; round++ {
		if round == maxRounds {
			return nil, errors.New("the machines do not stop writing")
		}
		for _, m := range g.machines {
			report, err := m.reconcile(machines.MergeIfSure)
			if conflicts = append(conflicts, report.Conflicts...); err != nil {
				return nil, fmt.Errorf("machine %d: %w", m.id, err)
			}
		}
	}
	want, err := model.Read(g.machines[0].Root)
	for _, m := range g.machines {
		report, errLines := m.reconcile(machines.FollowOnly)
		got, errRead := model.Read(m.Root)
		if err = cmp.Or(err, errLines, errRead, got.Diff(want), m.checkStructure()); err == nil && len(report.Survey.Lines) > 0 {
			err = fmt.Errorf("machine %d is left with %+v", m.id, report.Survey)
		}
	}
	return conflicts, err
}

func TestMain(m *testing.M) {
	if flag.Parse(); !testing.Short() && *historiesFlag == 0 {
		rig.RestartOnOneCPU()
	}
	log.SetOutput(io.Discard) // the block servers' notices
	debug.SetGCPercent(800)   // the heap is small, and all that it gets is short-lived
	m.Run()
}
