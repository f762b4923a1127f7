package archive

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/tests/expect"
)

var unlimited = Quota{Bytes: math.MaxUint64}

func last(count int) Policy { return Policy{Keeps: KeepLast(count), Quota: math.MaxUint64} }

func bytesOf(a Archive) uint64 {
	committed, unfinished := expect.Must(a.listContents()).bytes()
	return committed + unfinished
}

var errCrash = errors.New("crash")

// A memory is a storage that stops changing after so many changes.
type memory struct {
	objects map[string][]byte
	steps   int
}

// A smallDisk is a memory that can run full. An object that replaces another needs room beside that.
type smallDisk struct {
	*memory
	capacity int
}

func (m *memory) used() (bytes int) {
	for _, content := range m.objects {
		bytes += len(content)
	}
	return bytes
}

type diskWriter struct {
	*memoryWriter
	disk *smallDisk
}

func (d *smallDisk) Create(name string) (objects.Draft, error) {
	return diskWriter{&memoryWriter{in: d.memory, name: name}, d}, nil
}

func (w diskWriter) Commit() error {
	if w.disk.used()+w.Len() > w.disk.capacity {
		return syscall.ENOSPC
	}
	return w.memoryWriter.Commit()
}

func newMemory() *memory { return &memory{map[string][]byte{}, -1} }

func (m *memory) change(do func()) error {
	if m.steps == 0 {
		return errCrash
	}
	m.steps--
	do()
	return nil
}

func (m *memory) List(string) (listed []objects.Object, _ error) {
	for name, content := range m.objects {
		listed = append(listed, objects.Object{Name: name, Size: int64(len(content))})
	}
	return listed, nil
}

func (m *memory) Open(name string) (*io.SectionReader, error) {
	content, found := m.objects[name]
	if !found {
		return nil, fs.ErrNotExist
	}
	return io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content))), nil
}

type memoryWriter struct {
	bytes.Buffer
	in   *memory
	name string
}

func (m *memory) Create(name string) (objects.Draft, error) {
	return &memoryWriter{in: m, name: name}, nil
}
func (m *memory) Remove(name string) error { return m.change(func() { delete(m.objects, name) }) }
func (w *memoryWriter) Commit() error {
	return w.in.change(func() { w.in.objects[w.name] = w.Bytes() })
}
func (*memoryWriter) Close() {}

type place struct {
	container blockproto.Container
	position  blockproto.Position
}

// A state has the number that fills each block.
type state map[place]uint32

const containers, positions = 4, 40

func blockOf(fill uint32) []byte { return bytes.Repeat(le.AppendUint32(nil, fill), blockSize/4) }

// push changes a state at random, as a scan would report it.
func push(a Archive, random *rand.Rand, start wire.Start, base state, quota uint64) (state, error) {
	set, err := a.Begin(start, Quota{Bytes: quota})
	if err != nil {
		return nil, err
	}
	defer set.Close()
	set.maxPending = 1 + random.IntN(12)
	next, sent := state{}, map[place]bool{}
	maps.Copy(next, base)
	for i := range 14 {
		e := blockproto.Extent{Container: blockproto.Container(random.IntN(containers)), Start: blockproto.Position(random.IntN(positions - 8))}
		e.End = e.Start + 1 + blockproto.Position(random.IntN(8))
		var found fsproto.Found
		var blocks []byte
		if i < 4 {
			e.End = []blockproto.Position{e.End, blockproto.MaxPosition}[i%2]
			found.Dropped = append(found.Dropped, e)
		}
		for at := (place{e.Container, e.Start}); at.position < min(e.End, positions); at.position++ {
			if i < 4 {
				delete(next, at)
			} else if !sent[at] {
				next[at], sent[at] = 1+random.Uint32N(1<<30), true
				found.Blocks.Add(at.container, at.position)
				blocks = append(blocks, blockOf(next[at])...)
			}
		}
		if err := set.Add(&found, blocks); err != nil {
			return next, err
		}
	}
	return next, set.Commit(wire.Summary{Label: []byte{byte(start.Number)}}, time.Time{})
}

func stateOf(t *testing.T, a Archive, number backupproto.Number) state {
	t.Helper()
	k, streamed := expect.Must(a.OpenCheckpoint(number)), state{}
	expect.Must(0, k.Stream(wire.Part{Blocks: math.MaxUint64}, make([]byte, 5*blockSize), func(extents blockproto.Extents, blocks []byte) error {
		for _, e := range extents {
			for at := (place{e.Container, e.Start}); at.position < e.End; at.position, blocks = at.position+1, blocks[blockSize:] {
				streamed[at] = le.Uint32(blocks)
			}
		}
		return nil
	}))
	for container := range blockproto.Container(containers) {
		out := make([]byte, positions*blockSize)
		expect.Must(0, k.Read(blockproto.Extents{{Container: container, End: 13}, {Container: container, Start: 13, End: positions}}, out))
		for position := range blockproto.Position(positions) {
			if !bytes.Equal(out[position*blockSize:][:blockSize], blockOf(streamed[place{container, position}])) {
				t.Fatalf("checkpoint %d: reading and streaming differ at %d, %d", number, container, position)
			}
		}
	}
	return streamed
}

func wantStates(t *testing.T, a Archive, states map[backupproto.Number]state) (held []wire.Entry) {
	t.Helper()
	held = expect.Must(a.Entries())
	for _, entry := range held {
		if !maps.Equal(stateOf(t, a, entry.Number), states[entry.Number]) {
			t.Fatalf("checkpoint %d is not what was sent", entry.Number)
		}
	}
	return held
}

func history(t *testing.T, seed uint64, a Archive) map[backupproto.Number]state {
	t.Helper()
	random, states := rand.New(rand.NewPCG(seed, 0)), map[backupproto.Number]state{}
	for number := backupproto.Number(1); number <= 8; number++ {
		base := number - min(number, 1+backupproto.Number(random.IntN(2)))
		states[number] = expect.Must(push(a, random, wire.Start{Number: number, Base: base}, states[base], math.MaxUint64))
	}
	return states
}

func TestCheckpointsAgreeWithAModelAndPruningFreesTheirSpace(t *testing.T) {
	for seed := range uint64(12) {
		a := Archive{Storage: newMemory(), Directory: "."}
		states := history(t, seed, a)
		wantStates(t, a, states)
		for _, keep := range []int{5, 2, 1} {
			if expect.Must(a.Prune(last(keep))); len(wantStates(t, a, states)) != keep {
				t.Fatalf("seed %d: not %d are left", seed, keep)
			}
		}
		if c, bytes := expect.Must(a.listContents()), bytesOf(a); bytes > uint64(2*len(states[8])+1)*blockSize || len(c.drafts) > 0 {
			t.Errorf("seed %d: %d bytes and %q are left for %d blocks", seed, bytes, c.drafts, len(states[8]))
		}
	}
}

func TestACrashAtEveryStepLeavesWholeCheckpoints(t *testing.T) {
	original := newMemory()
	states := history(t, 1, Archive{Storage: original, Directory: "."})
	for steps, finished := 0, false; !finished; steps++ {
		storage := &memory{maps.Clone(original.objects), steps}
		a := Archive{Storage: storage, Directory: "."}
		var err error
		if states[9], err = push(a, rand.New(rand.NewPCG(2, 0)), wire.Start{Number: 9, Base: 8}, states[8], math.MaxUint64); err == nil {
			_, err = a.Prune(last(2))
		}
		if finished = err == nil && storage.steps > 0; err != nil && !errors.Is(err, errCrash) {
			t.Fatal(err)
		}
		held := wantStates(t, a, states)
		if len(held) < 2 || held[len(held)-1].Number < 8 {
			t.Fatalf("after %d steps it holds %v", steps, held)
		}
		storage.steps = -1
		states[10] = expect.Must(push(a, rand.New(rand.NewPCG(3, 0)), wire.Start{Number: 10, Base: 8}, states[8], math.MaxUint64))
		expect.Must(a.Prune(last(2)))
		wantStates(t, a, states)
	}
}

func TestADamagedIndexIsNotBuiltUponOrPrunedBy(t *testing.T) {
	original := newMemory()
	states := history(t, 1, Archive{Storage: original, Directory: "."})
	for i := 0; i < len(original.objects["8.index"])-1; i += 7 {
		storage := &memory{maps.Clone(original.objects), -1}
		storage.objects["8.index"] = bytes.Clone(storage.objects["8.index"])
		storage.objects["8.index"][i] ^= 1
		a := Archive{Storage: storage, Directory: "."}
		_, pushed := push(a, rand.New(rand.NewPCG(2, 0)), wire.Start{Number: 9, Base: 8}, states[8], math.MaxUint64)
		if _, pruned := a.Prune(last(1)); !errors.Is(pushed, ipc.ErrIntegrity) || !errors.Is(pruned, ipc.ErrIntegrity) || !maps.Equal(stateOf(t, a, 7), states[7]) {
			t.Fatalf("byte %d: %v; %v", i, pushed, pruned)
		}
	}
}

func TestAMissingPackIsNotBuiltUponOrPrunedBy(t *testing.T) {
	storage := newMemory()
	a := Archive{Storage: storage, Directory: "."}
	states := history(t, 1, a)
	delete(storage.objects, "8-0.pack")
	_, pushed := push(a, rand.New(rand.NewPCG(2, 0)), wire.Start{Number: 9, Base: 8}, states[8], math.MaxUint64)
	if _, pruned := a.Prune(last(1)); !errors.Is(pushed, ipc.ErrIntegrity) || !errors.Is(pruned, ipc.ErrIntegrity) || !maps.Equal(stateOf(t, a, 7), states[7]) {
		t.Errorf("%v; %v", pushed, pruned)
	}
	if _, err := a.Begin(wire.Start{Number: math.MaxUint32}, unlimited); !errors.Is(err, ipc.ErrProtocol) {
		t.Error("the last number: ", err)
	}
}

func TestTheQuotaHoldsAndARefusalLeavesNothing(t *testing.T) {
	storage := newMemory()
	a := Archive{Storage: storage, Directory: "."}
	if _, err := push(a, rand.New(rand.NewPCG(1, 0)), wire.Start{Number: 1}, nil, 10*blockSize); !errors.Is(err, syscall.EDQUOT) || len(storage.objects) > 0 {
		t.Error(err, slices.Collect(maps.Keys(storage.objects)))
	}
}

func TestPruningFreesADiskThatOthersHaveFilled(t *testing.T) {
	for seed := range uint64(12) {
		disk := &smallDisk{newMemory(), math.MaxInt}
		a := Archive{Storage: disk, Directory: ".", Reserve: "reserve"}
		states := history(t, seed, a)
		a.RenewReserve()
		disk.capacity = disk.used()
		expect.Must(a.Prune(Policy{Keeps: KeepLast(1)})) // with a quota of nothing, no dead block stays
		wantStates(t, a, states)
		if bytes := disk.used() - len(disk.objects["reserve"]); bytes > (len(states[8])+1)*blockSize || len(disk.objects["reserve"]) == 0 {
			t.Errorf("seed %d: %d bytes are left for %d blocks, beside a reserve of %d", seed, bytes, len(states[8]), len(disk.objects["reserve"]))
		}
	}
}

func TestPruningRemovesNoMoreThanTheQuotaNeeds(t *testing.T) {
	a := Archive{Storage: newMemory(), Directory: "."}
	states := history(t, 1, a)
	expect.Must(a.Prune(Policy{Keeps: KeepLast(5)}))
	for left := 4; left > 0; left-- {
		quota := bytesOf(a) - 1
		expect.Must(a.Prune(Policy{Keeps: KeepLast(5), Quota: quota, MakesFit: true}))
		if held := wantStates(t, a, states); len(held) != left || bytesOf(a) > quota {
			t.Fatalf("%d checkpoints take %d bytes of %d", len(held), bytesOf(a), quota)
		}
		expect.Must(a.Prune(Policy{Keeps: KeepLast(5)}))
	}
}

// goOn sends the blocks from the pending token on, and commits once it has sent 16.
func goOn(a Archive, start wire.Start, upTo blockproto.Position) error {
	token, err := a.Pending()
	var set *ChangeSet
	if err == nil && token == nil {
		set, err = a.Begin(start, unlimited)
		token = wire.Token{0}
	} else if err == nil {
		set, err = a.Resume(wire.Resumption{Start: start, Token: token}, unlimited)
	}
	if err != nil {
		return err
	}
	defer set.Close()
	set.maxPending, set.maxLogs, err = 3, 3, set.Reach(token)
	for position := blockproto.Position(token[0]); position < upTo && err == nil; position++ {
		err = errors.Join(set.Add(&fsproto.Found{Blocks: blockproto.Extents{{Start: position, End: position + 1}}}, blockOf(1+uint32(position))), set.Reach(wire.Token{byte(position + 1)}))
		if err == nil && position%2 == 1 {
			err = set.Save()
		}
	}
	if err != nil || upTo < 16 {
		return err
	}
	return set.Commit(wire.Summary{}, time.Time{})
}

func TestAChangeSetGoesOnAfterACrashAtEveryStepAndAfterPruning(t *testing.T) {
	original := newMemory()
	states := history(t, 1, Archive{Storage: original, Directory: "."})
	start := wire.Start{Number: 9, Base: 8}
	states[9] = maps.Clone(states[8])
	for position := range blockproto.Position(16) {
		states[9][place{0, position}] = 1 + uint32(position)
	}
	for steps, finished := 0, false; !finished; steps++ {
		storage := &memory{maps.Clone(original.objects), steps}
		a := Archive{Storage: storage, Directory: "."}
		err := errors.Join(goOn(a, start, 3), goOn(a, start, 11), expect.ErrorOf(a.Prune(Policy{Keeps: KeepLast(1)})), goOn(a, start, 13))
		if finished = err == nil && storage.steps > 0; err != nil && !errors.Is(err, errCrash) {
			t.Fatal(err)
		}
		if token := expect.Must(a.Pending()); finished && token[0] != 12 {
			t.Errorf("it goes on from block %d", token[0])
		}
		storage.steps = -1
		expect.Must(0, goOn(a, start, 16))
		if held := wantStates(t, a, states); held[len(held)-1].Number != 9 || expect.Must(a.Pending()) != nil || len(expect.Must(a.listContents()).drafts) > 0 {
			t.Fatalf("after %d steps it holds %q", steps, slices.Sorted(maps.Keys(storage.objects)))
		}
	}
}

func TestNothingIsBuiltOnWhatIsLostOfAnUnfinishedChangeSet(t *testing.T) {
	original, start := newMemory(), wire.Start{Number: 1}
	expect.Must(0, errors.Join(goOn(Archive{Storage: original, Directory: "."}, start, 5), goOn(Archive{Storage: original, Directory: "."}, start, 9)))
	want := state{}
	for position := range blockproto.Position(16) {
		want[place{0, position}] = 1 + uint32(position)
	}
	for name, content := range original.objects {
		remains := [][]byte{content[:len(content)/2], nil}
		if name >= "1-2.pack" { // it has a log, and so a checksum
			remains = append(remains, make([]byte, len(content)))
		}
		for _, left := range remains {
			storage := &memory{maps.Clone(original.objects), -1}
			if storage.objects[name] = left; left == nil {
				delete(storage.objects, name)
			}
			a := Archive{Storage: storage, Directory: ".", Reserve: "reserve"}
			if err := goOn(a, start, 16); errors.Is(err, ErrCannotResume) {
				expect.Must(0, goOn(a, start, 16))
			}
			if !maps.Equal(stateOf(t, a, 1), want) {
				t.Errorf("without %s, the checkpoint is not what was sent", name)
			}
		}
	}
}

func TestOnlyTheNewestCheckpointMustBeWholeAndAQuotaThatItExceedsRemovesNothing(t *testing.T) {
	storage := newMemory()
	a := Archive{Storage: storage, Directory: "."}
	states := history(t, 1, a)
	states[9] = expect.Must(push(a, rand.New(rand.NewPCG(2, 0)), wire.Start{Number: 9}, nil, math.MaxUint64))
	if removed := expect.Must(a.Prune(Policy{Keeps: KeepLast(9), Quota: blockSize, MakesFit: true})); removed > 0 {
		t.Errorf("%d checkpoints are gone", removed)
	}
	storage.objects["7.index"] = storage.objects["7.index"][:10]
	maps.DeleteFunc(storage.objects, func(name string, _ []byte) bool { return strings.HasPrefix(name, "8-") })
	if _, err := a.Prune(last(3)); !errors.Is(err, ipc.ErrIntegrity) {
		t.Error("an index that may yet be read was given up unasked: ", err)
	}
	expect.Must(a.Prune(Policy{Keeps: KeepLast(3), Quota: math.MaxUint64, MakesFit: true}))
	if held := expect.Must(a.Entries()); len(held) != 2 || held[0].Number != 8 || !maps.Equal(stateOf(t, a, 9), states[9]) {
		t.Errorf("it holds %v", held)
	}
}

func TestSmallLogsCountAgainstTheQuota(t *testing.T) {
	storage := newMemory()
	set := expect.Must(Archive{Storage: storage, Directory: "."}.Begin(wire.Start{Number: 1}, Quota{Bytes: 10 * blockSize}))
	for err := set.Reach(wire.Token{1}); err == nil; {
		err = errors.Join(set.Add(&fsproto.Found{}, nil), set.Save())
	}
	if len(storage.objects) > 10 {
		t.Errorf("there are %d objects", len(storage.objects))
	}
}
