package machinetest

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var (
	historiesFlag = flag.Uint64("histories", 0, "how many to run")
	firstFlag     = flag.Uint64("first", 0, "the seed of the first history")
)

// A history is what three machines do to one volume. No two writes leave the same content, so that stands for a version.
type history struct {
	*group
	random    *rand.Rand
	serial    int
	steps     []string
	hasMerged bool // in this step

	written  map[string]bool
	synced   map[string]bool
	replaced map[string]bool // by a machine that had it
	seen     map[*machine]map[string]bool

	snapshots map[string]model.State // nil for one that may be gone
	tally     *tally
}

// A tally shows that the histories have met what they are about.
type tally struct{ conflicts, merges, follows, crashes, crashedMerges, arrivals atomic.Int64 }

func (h *history) note(step string) { h.steps = append(h.steps, step) }

func pick[T any](h *history, from []T) T { return from[h.random.IntN(len(from))] }

func (h *history) newContent() string {
	h.serial++
	return fmt.Sprintf("<%d>%s", h.serial, strings.Repeat(string(rune('a'+h.serial%26)), pick(h, []int{0, 10, 5000, 14000})))
}

// freePath has few names to choose from, so that machines meet.
func (h *history) freePath(t tree) string {
	return path.Join(pick(h, t.directories), pick(h, []string{"a", "b", "c", "d"}))
}

// change makes one, and notes what it may replace before it does so.
func (h *history) change(m *machine) error {
	t, err := m.tree()
	if err != nil {
		return err
	}
	root, target, choice := m.Root, h.freePath(t), h.random.IntN(14)
	source := target
	if len(t.paths) > 0 {
		source = pick(h, t.paths)
	}
	replace := func(name string) {
		for below, content := range t.contents {
			h.replaced[content] = h.replaced[content] || below == name || strings.HasPrefix(below, name+"/")
		}
	}
	write := func(name, content string) []byte {
		h.written[content] = true
		replace(name)
		return []byte(content)
	}
	directory := pick(h, t.directories)
	h.note(fmt.Sprintf("machine %d: change %d with %s, %s and %s", m.id, choice, source, target, directory))
	switch old, isFile := t.contents[source]; {
	case choice < 2 && !slices.Contains(t.directories, target):
		err = root.Store(target, write(target, h.newContent()), 0, fsproto.Attr{})
	case choice < 4 && isFile: // as an editor saves it
		err = root.Store(source, write(source, h.newContent()), 0, fsproto.Attr{})
	case choice < 7 && isFile:
		at, added := h.random.IntN(len(old)+1), h.newContent()
		write(source, old[:at]+added+old[min(at+len(added), len(old)):])
		file := expect.Must(root.OpenFile(source, os.O_RDWR, 0))
		_, err = file.WriteAt([]byte(added), int64(at))
		err = errors.Join(err, file.Close())
	case choice == 7:
		replace(source)
		err = root.Remove(source)
	case choice == 8:
		err = root.RenameNoReplace(source, target)
	case choice == 9:
		err = root.Link(source, target)
	case choice == 10:
		err = cmp.Or(root.Chmod(source, fs.FileMode(h.random.IntN(0o777))), root.SetXattr(source, pick(h, []string{"user.a", "user.b"}), fmt.Append(nil, h.serial)))
	case choice == 11 && directory != ".":
		err = root.RenameNoReplace(directory, target)
	case choice == 12 && directory != ".":
		replace(directory)
		err = root.RemoveAll(directory)
	default:
		err = root.Mkdir(target, 0o755)
	}
	if slices.ContainsFunc([]error{fs.ErrExist, fs.ErrNotExist, syscall.EINVAL, syscall.ENOTEMPTY, syscall.EPERM}, func(refusal error) bool { return errors.Is(err, refusal) }) {
		return nil
	}
	return err
}

// look checks that a machine shows all that it has shown before. All that it shows must be durable.
func (h *history) look(m *machine, isDurable bool) error {
	t, err := m.tree()
	has := map[string]bool{}
	for name, content := range t.contents {
		if has[content] = true; !h.written[content] {
			err = errors.Join(err, fmt.Errorf("machine %d has %s as nobody has written it: %.20q", m.id, name, content))
		}
	}
	for content := range h.seen[m] {
		if !has[content] && !h.replaced[content] {
			err = errors.Join(err, fmt.Errorf("machine %d has lost %.20q, and has %q", m.id, content, t.paths))
		}
	}
	if isDurable {
		maps.Copy(h.seen[m], has)
		maps.Copy(h.synced, has)
	}
	return err
}

func (h *history) reconcile(m *machine) error {
	report, err := m.reconcile(machines.MergeIfSure)
	h.note(fmt.Sprintf("machine %d: moved %v, merged %v, conflicts %v, unmerged %d", m.id, report.HasMoved, report.Merged, report.Conflicts, len(report.Unmerged)))
	h.hasMerged = h.hasMerged || len(report.Merged) > 0
	h.tally.conflicts.Add(int64(len(report.Conflicts)))
	switch {
	case len(report.Merged) > 0:
		h.tally.merges.Add(1)
	case report.HasMoved:
		h.tally.follows.Add(1)
	case report.Survey.IsArriving:
		h.tally.arrivals.Add(1)
	}
	return err
}

// work is one thing that a machine does. It returns what holds if the machine has not crashed meanwhile.
func (h *history) work(m *machine) (confirm func(), err error) {
	confirm = func() {}
	if m.Local == nil || h.random.IntN(2) == 0 {
		if err := h.reconcile(m); err != nil {
			return nil, err
		}
	}
	switch choice, list := h.random.IntN(12), m.snapshots(); {
	case choice == 0:
		h.serial++
		name, state := fmt.Sprint("s", h.serial), expect.Must(model.Read(m.Root))
		h.note(fmt.Sprintf("machine %d takes %s", m.id, name))
		return func() { h.snapshots[name] = state }, m.takeSnapshot(name)
	case choice == 1 && len(list) > 1:
		name := pick(h, list).Name
		h.note(fmt.Sprintf("machine %d removes %s", m.id, name))
		delete(h.snapshots, name)
		return confirm, m.call(fsproto.OpRemoveSnapshots, &fsproto.Names{name}, nil)
	case choice == 2:
		h.note(fmt.Sprintf("machine %d compacts", m.id))
		return confirm, m.compact()
	}
	for range 1 + h.random.IntN(3) {
		err = cmp.Or(err, h.change(m))
	}
	return confirm, cmp.Or(err, m.Root.SyncAnchored())
}

// crashDuring takes the disk and the anchor as they are before one of the next calls, if it comes to that.
func (h *history) crashDuring(m *machine, work func() error) (hasCrashed bool, err error) {
	var left *simfs.FS
	var anchored sealedproto.State
	files, countdown, random := m.files, h.random.IntN(12), rand.New(rand.NewPCG(h.random.Uint64(), 0))
	files.Locked(func() {
		files.Before = func(call simfs.Call) error {
			if call.Changes && left == nil {
				if countdown--; countdown < 0 {
					anchored, left = m.anchor.State(), files.PowerCut(random)
				}
			}
			return nil
		}
	})
	err = work()
	if files.Locked(func() { files.Before = nil }); left == nil || err != nil {
		return false, err
	}
	h.note(fmt.Sprintf("machine %d has crashed in that", m.id))
	h.tally.crashes.Add(1)
	_ = m.close()
	m.files = left
	m.anchor.Set(anchored)
	return true, nil
}

func (h *history) step() (err error) {
	m, choice := pick(h, h.machines), h.random.IntN(10)
	if choice < 3 {
		chance := pick(h, []int{40, 80, all})
		h.note(fmt.Sprint("delivery of ", chance))
		h.deliver(chance)
		return nil
	}
	var confirm func()
	work := func() (err error) {
		confirm, err = h.work(m)
		return err
	}
	hasCrashed := false
	h.hasMerged = false
	if choice == 3 {
		hasCrashed, err = h.crashDuring(m, work)
	} else {
		err = work()
	}
	if hasCrashed && h.hasMerged {
		h.tally.crashedMerges.Add(1)
	}
	if err != nil || hasCrashed {
		return err
	}
	confirm()
	if err = h.look(m, true); err == nil && h.random.IntN(4) == 0 {
		h.note(fmt.Sprintf("machine %d closes", m.id))
		err = m.close()
	}
	return err
}

func (h *history) end() error {
	if _, err := h.converge(); err != nil {
		return err
	}
	for _, m := range h.machines {
		maps.Copy(h.seen[m], h.synced)
		if err := h.look(m, false); err != nil {
			return err
		}
	}
	for name, want := range h.snapshots {
		got, err := pick(h, h.machines).readSnapshot(name)
		if err := cmp.Or(err, got.Diff(want)); err != nil {
			return fmt.Errorf("the snapshot %s: %w", name, err)
		}
	}
	return nil
}

func runHistory(seed uint64, counts *tally) (err error) {
	h := &history{
		random: rand.New(rand.NewPCG(seed, 1)), tally: counts, snapshots: map[string]model.State{},
		written: map[string]bool{}, synced: map[string]bool{}, replaced: map[string]bool{}, seen: map[*machine]map[string]bool{},
	}
	h.group, err = newGroup(3, seed, func(first *machine) (err error) {
		for range 6 {
			err = cmp.Or(err, h.change(first))
		}
		return err
	})
	defer h.close()
	for _, m := range h.machines {
		h.seen[m] = map[string]bool{}
	}
	for step := 0; step < rig.Effort(24, 40) && err == nil; step++ {
		err = h.step()
	}
	if err == nil {
		h.note("the end")
		err = h.end()
	}
	if err != nil {
		return fmt.Errorf("%s\nseed %d: %w", strings.Join(h.steps, "\n"), seed, err)
	}
	return nil
}

func TestThreeMachinesLoseNoVersionAndConverge(t *testing.T) {
	t.Parallel()
	const workers = 2
	var counts tally
	t.Run("histories", func(t *testing.T) {
		for worker := range uint64(workers) {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				for n := worker; n < cmp.Or(*historiesFlag, rig.Efforts[uint64](12, 60, 10_000)); n += workers {
					expect.NoError(t, runHistory(*firstFlag+n, &counts))
				}
			})
		}
	})
	met := []int64{counts.conflicts.Load(), counts.merges.Load(), counts.follows.Load(), counts.crashes.Load(), counts.crashedMerges.Load(), counts.arrivals.Load()}
	if t.Logf("conflicts, merges, follows, crashes, crashes around a merge, incomplete deliveries: %d", met); slices.Contains(met, 0) && *historiesFlag == 0 {
		t.Error("the histories have missed one of those")
	}
}
