package volumetest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// firstFile is the container of the first file in a new volume.
const firstFile = 3

func forEachScheme(t *testing.T, test func(*testing.T, fsproto.Scheme)) {
	for _, scheme := range []fsproto.Scheme{fsproto.Rand, fsproto.Comp} {
		t.Run(scheme.String(), func(t *testing.T) { test(t, scheme) })
	}
}

// A hoarder keeps every version of one leaf that it is given, and can answer with any of them.
type hoarder struct {
	t      *testing.T
	files  *simfs.FS
	anchor *rig.Anchor
	volume *rig.Local

	mu       sync.Mutex
	versions [][]byte
	answer   []byte
	refuses  bool
}

const hoarded = 1 // the leaf

type hoardingStore struct {
	service.Store
	*hoarder
}

func isHoarded(e blockproto.Extent) bool {
	return e.Container == firstFile && e.Start <= hoarded && hoarded < e.End
}

func (s hoardingStore) keep(batch *blockproto.Batch, blocks []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, write := range batch.Writes {
		if isHoarded(write.Extent) {
			s.versions = append(s.versions, bytes.Clone(blocks[(hoarded-write.Start)*blockSize:][:blockSize]))
		}
		blocks = blocks[(write.End-write.Start)*blockSize:]
	}
	return map[bool]error{true: syscall.ENOSPC}[s.refuses]
}

func (s hoardingStore) Write(batch *blockproto.Batch, blocks []byte) error {
	if err := s.keep(batch, blocks); err != nil {
		return err
	}
	return s.Store.Write(batch, blocks)
}

func (s hoardingStore) Commit(label blockproto.Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error) {
	if err := s.keep(batch, blocks); err != nil {
		return nil, err
	}
	return s.Store.Commit(label, batch, blocks, transaction)
}

func (s hoardingStore) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	err := s.Store.Read(extents, out, frozen)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, extent := range extents {
		if isHoarded(extent) {
			copy(out[(hoarded-extent.Start)*blockSize:], s.answer)
		}
		out = out[(extent.End-extent.Start)*blockSize:]
	}
	return err
}

func (h *hoarder) set(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

func (h *hoarder) open(mode sealedproto.Mode) {
	var err error
	files := h.files
	h.volume, err = rig.StartLocal(func(root ipc.FD) { service.Serve(root, hoardingStore{newStore(files), h}) }, h.anchor, mode, tinyCache)
	expect.NoError(h.t, err)
}

func (h *hoarder) do(ops ...model.Op) {
	for _, op := range ops {
		expect.NoError(h.t, op.Do(h.volume.Root))
	}
}

// write gives the leaf new content, and syncs.
func (h *hoarder) write(class model.Class) {
	h.do(model.Write("a", hoarded*blockSize, class.Bytes(rand.Uint64(), blockSize)), model.Sync())
}

// loseWhatFollows returns a function that goes back to the store and the anchor of this moment.
func (h *hoarder) loseWhatFollows() (goBack func()) {
	var files *simfs.FS
	h.files.Locked(func() { files = h.files.Kill() })
	anchored := h.anchor.State()
	return func() {
		expect.NoError(h.t, h.volume.Close())
		h.files, h.anchor = files, rig.NewAnchor(anchored)
		h.open(sealedproto.ModeWrite)
	}
}

// Each history would bring a counter back in the schemes as they were published, or in a careless variant.
func TestNoOlderVersionOfALeafEverVerifies(t *testing.T) {
	histories := map[string]func(*hoarder){
		"overwritten":     func(*hoarder) {},
		"shrunk":          func(h *hoarder) { h.do(model.Truncate("a", blockSize)) },
		"emptied":         func(h *hoarder) { h.do(model.Truncate("a", 0)) },
		"punched":         func(h *hoarder) { h.do(model.Punch("a", hoarded, 1)) },
		"random a moment": func(h *hoarder) { h.write(model.Random) },
		"a failed write": func(h *hoarder) {
			h.set(func() { h.refuses = true })
			h.do(model.Write("a", hoarded*blockSize, model.Text.Bytes(1, blockSize)))
			if err := h.volume.Root.Sync(); !errors.Is(err, syscall.ENOSPC) {
				h.t.Fatal(err)
			}
			h.set(func() { h.refuses = false })
		},
		"a crash before the counter is recorded": func(h *hoarder) {
			goBack := h.loseWhatFollows()
			h.write(model.Text)
			goBack()
		},
		"a restore, which brings a generation back": func(h *hoarder) {
			goBack := h.loseWhatFollows()
			expect.NoError(h.t, h.volume.Close())
			h.open(sealedproto.ModeWrite)
			h.write(model.Text)
			goBack()
		},
	}
	forEachScheme(t, func(t *testing.T, scheme fsproto.Scheme) {
		for name, history := range histories {
			h := &hoarder{t: t, files: simfs.New(), anchor: &rig.Anchor{}}
			h.open(sealedproto.ModeCreate)
			h.do(model.Create("a", fsproto.NewFile{Scheme: scheme}), model.Write("a", 0, []byte("first")))
			h.write(model.Text)
			history(h)
			h.write(model.Text)
			expect.NoError(t, h.volume.Close())
			for i, version := range h.versions {
				h.set(func() { h.answer = version })
				h.open(sealedproto.ModeRead)
				_, err := h.volume.Root.ReadFile("a")
				if isCurrent := i == len(h.versions)-1; i == 0 && isCurrent || isCurrent != (err == nil) || !isCurrent && !errors.Is(err, ipc.ErrIntegrity) {
					t.Errorf("%s: version %d of %d reads with %v", name, i+1, len(h.versions), err)
				}
				expect.NoError(t, h.volume.Close())
			}
		}
	})
}

// storedBlocks returns those at the beginning of a container.
func storedBlocks(files *simfs.FS, container blockproto.Container) [][]byte {
	store, _ := inspect(files)
	defer store.Close()
	blocks := make([]byte, blockproto.BatchBlocks*blockSize)
	expect.Must(0, store.Read(blockproto.Extents{{Container: container, End: blockproto.BatchBlocks}}, blocks, false))
	return slices.DeleteFunc(slices.Collect(slices.Chunk(blocks, blockSize)), func(block []byte) bool { return [blockSize]byte(block) == [blockSize]byte{} })
}

// storedNodes counts those of the first file.
func storedNodes(files *simfs.FS) int {
	return len(storedBlocks(files, firstFile+blockproto.NodeContainers))
}

func TestCountersStayInTheInodeWhileTheyFitAndScatteredOnesAreRekeyed(t *testing.T) {
	forEachScheme(t, func(t *testing.T, scheme fsproto.Scheme) {
		const leaves = 600
		files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
		mode, random := sealedproto.ModeCreate, rand.New(rand.NewPCG(1, 2))
		session := func(what string, class model.Class, written []int, wantNodes int) {
			volume := mustOpen(t, files, anchor, mode)
			if mode == sealedproto.ModeCreate {
				expect.NoError(t, model.Create("a", fsproto.NewFile{Scheme: scheme}).Run(m, volume.Root))
			}
			for _, leaf := range written {
				expect.NoError(t, model.Write("a", int64(leaf)*blockSize, class.Bytes(random.Uint64(), blockSize)).Run(m, volume.Root))
			}
			expect.NoError(t, volume.Close())
			if mode = sealedproto.ModeWrite; storedNodes(files) != wantNodes {
				t.Errorf("after %s, %d nodes are stored, not %d", what, storedNodes(files), wantNodes)
			}
			volume = mustOpen(t, files, anchor, sealedproto.ModeRead)
			expect.NoError(t, errors.Join(compare(volume.Root, m), volume.Close()))
		}
		session("writing in random order", model.Text, random.Perm(leaves), 0)
		session("two overwrites", model.Executable, []int{5, 300}, 0)
		session("some more", model.Text, random.Perm(leaves)[:20], 1)
		session("many more", model.Text, random.Perm(leaves)[:200], 0)
		session("random data", model.Random, random.Perm(leaves), 5)
		session("text again", model.Text, random.Perm(leaves), 0)
	})
}

// Tags and counters all over several levels make nodes fold, overflow and spill.
func TestScatteredFilesSurviveReopeningAndKills(t *testing.T) {
	forEachScheme(t, func(t *testing.T, scheme fsproto.Scheme) {
		files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
		volume, random := mustOpen(t, files, anchor, sealedproto.ModeCreate), rand.New(rand.NewPCG(uint64(scheme), 3))
		expect.NoError(t, model.Create("a", fsproto.NewFile{Scheme: scheme}).Run(m, volume.Root))
		for round := range 12 {
			leaf := func() int64 {
				return random.Int64N(2)*(128*128) + random.Int64N(int64(10+round*10))*128 + random.Int64N(4)
			}
			for range 150 {
				content := []model.Class{model.Text, model.Random, model.Random}[random.IntN(3)].Bytes(random.Uint64(), blockSize)
				expect.NoError(t, model.Write("a", leaf()*blockSize, content).Run(m, volume.Root))
			}
			expect.NoError(t, []model.Op{model.Sync(), model.Punch("a", leaf(), 300), model.Sync(), model.Truncate("a", leaf()*blockSize+1)}[round%4].Run(m, volume.Root))
			expect.NoError(t, volume.Root.SyncAnchored())
			if round%3 == 0 {
				running, anchored := files, anchor.State()
				running.Locked(func() { files, anchor = running.Kill(), rig.NewAnchor(anchored) })
			}
			expect.NoError(t, volume.Close())
			volume = mustOpen(t, files, anchor, sealedproto.ModeWrite)
			expect.NoError(t, compare(volume.Root, m))
		}
		expect.NoError(t, errors.Join(volume.Root.Remove("a"), volume.Close()))
		if storedNodes(files) > 0 {
			t.Error("nodes are left")
		}
	})
}
