package volumetest

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func killed(files *simfs.FS) (left *simfs.FS) {
	files.Locked(func() { left = files.Kill() })
	return left
}

// emptyVolume returns a store with a checkpoint and nothing after it.
func emptyVolume(t testing.TB) (*simfs.FS, sealedproto.State) {
	files, anchor := simfs.New(), &rig.Anchor{}
	expect.NoError(t, mustOpen(t, files, anchor, sealedproto.ModeCreate).Close())
	return files, anchor.State()
}

// commitEach makes a directory for each name, in a transaction each, and returns the store as a kill leaves it after each.
func commitEach(t testing.TB, base *simfs.FS, anchor *rig.Anchor, names ...string) (left []*simfs.FS) {
	files := killed(base)
	volume := mustOpen(t, files, anchor, sealedproto.ModeWrite)
	for _, name := range names {
		expect.NoError(t, errors.Join(volume.Root.Mkdir(name, 0o755), volume.Root.SyncAnchored()))
		left = append(left, killed(files))
	}
	state := anchor.State()
	expect.NoError(t, volume.Close())
	anchor.Set(state)
	return left
}

// A journal is a checkpoint, and the transactions after it.
type journal [][]byte

func journalOf(files *simfs.FS) journal {
	store, opened := inspect(files)
	defer store.Close()
	found, window := journal{opened.Checkpoint}, make([]byte, blockproto.MaxTransaction)
	for i := range opened.Transactions {
		found = append(found, slices.Clone(window[:expect.Must(store.Transaction(blockproto.TransactionAt{Index: i}, window))]))
	}
	return found
}

// A forgingStore presents any journal, as a hostile block server can.
type forgingStore struct {
	service.Store
	journal journal
}

func (s forgingStore) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	opened, err := s.Store.Open(request)
	if err == nil {
		opened.Loaded = blockproto.Loaded{Checkpoint: s.journal[0], Transactions: blockproto.Count(len(s.journal) - 1)}
	}
	return opened, err
}

func (s forgingStore) Transaction(at blockproto.TransactionAt, out []byte) (int, error) {
	index := at.Index
	return copy(out, s.journal[1+index]), nil
}

func openWith(files *simfs.FS, presented journal, anchor sealedproto.State, mode sealedproto.Mode) (*rig.Local, error) {
	files = killed(files)
	return rig.StartLocal(func(root ipc.FD) { service.Serve(root, forgingStore{newStore(files), presented}) }, rig.NewAnchor(anchor), mode, tinyCache)
}

func namesIn(files *simfs.FS, presented journal, anchor sealedproto.State, mode sealedproto.Mode) (names string, err error) {
	volume, err := openWith(files, presented, anchor, mode)
	if err != nil {
		return "", err
	}
	for _, entry := range expect.Must(volume.Root.ReadDir(".")) {
		names += entry.Name()
	}
	return names, volume.Close()
}

func TestOnlyTheJournalThatWasWrittenIsReplayed(t *testing.T) {
	base, start := emptyVolume(t)
	anchor := rig.NewAnchor(start)
	files := commitEach(t, base, anchor, "a", "b", "c")[2]
	r, foreign := journalOf(files), journalOf(commitEach(t, base, rig.NewAnchor(start), "x", "y", "z")[2])
	otherBase, _ := emptyVolume(t)
	if len(r) != 4 {
		t.Fatalf("%d records", len(r))
	}
	for name, c := range map[string]struct {
		presented journal
		want      error
		salvaged  string
	}{
		"whole":                    {r, nil, "abc"},
		"reordered":                {append(r[:2:2], r[3], r[2]), ipc.ErrIntegrity, "a"},
		"repeated":                 {append(r[:4:4], r[3]), ipc.ErrIntegrity, "abc"},
		"one left out":             {append(r[:2:2], r[3]), ipc.ErrIntegrity, "a"},
		"cut inside":               {append(r[:3:3], r[3][:len(r[3])-1]), ipc.ErrIntegrity, "ab"},
		"cut behind the anchor":    {r[:3], ipc.ErrFreshness, "ab"},
		"cut to the checkpoint":    {r[:1], ipc.ErrFreshness, ""},
		"of a sibling":             {append(r[:3:3], foreign[3]), ipc.ErrIntegrity, "ab"},
		"all of a sibling":         {foreign, ipc.ErrFreshness, "xyz"},
		"after another checkpoint": {append(journalOf(otherBase), r[1:]...), ipc.ErrIntegrity, ""},
		"checkpoint in its place":  {append(r[:4:4], r[0]), ipc.ErrIntegrity, "abc"},
	} {
		blocks := files
		if name == "after another checkpoint" {
			blocks = otherBase
		}
		for _, mode := range []sealedproto.Mode{sealedproto.ModeRead, sealedproto.ModeWrite} {
			if names, err := namesIn(blocks, c.presented, anchor.State(), mode); !errors.Is(err, c.want) || err == nil && names != "abc" {
				t.Errorf("%s, for %s: %q, %v", name, mode, names, err)
			}
		}
		if names, err := namesIn(blocks, c.presented, anchor.State(), sealedproto.ModeAdopt); err != nil || names != c.salvaged {
			t.Errorf("%s, adopted: %q, %v", name, names, err)
		}
	}
}

// sealedAs seals a record as docs/format.md says.
func sealedAs(text, chain []byte) []byte {
	master, salt := sealedproto.Secret{1}, make([]byte, 32)
	aead := expect.Must(cipher.NewGCM(expect.Must(aes.NewCipher(master.Derive("record", salt)))))
	return aead.Seal(salt, make([]byte, aead.NonceSize()), text, chain)
}

func chainAfter(chain, sealed []byte) []byte {
	mac := hmac.New(sha256.New, (&sealedproto.Secret{1}).Derive("chain", nil))
	mac.Write(slices.Concat(chain, sealed))
	return mac.Sum(nil)
}

func TestNoModeTakesANewerCheckpointOrTransactionForDamage(t *testing.T) {
	files, anchor := emptyVolume(t)
	checkpoint, start := journalOf(files)[0], make([]byte, sha256.Size)
	for what, presented := range map[string]journal{
		"the volume has format 3":                  {sealedAs([]byte{3}, start)},
		"a transaction of the volume has format 2": {checkpoint, sealedAs([]byte{2}, chainAfter(start, checkpoint))},
	} {
		for _, mode := range []sealedproto.Mode{sealedproto.ModeRead, sealedproto.ModeAdopt, sealedproto.ModeRepair} {
			if _, err := namesIn(files, presented, anchor, mode); !errors.Is(err, ipc.ErrFormat) || !strings.Contains(err.Error(), what) {
				t.Errorf("for %s: %v", mode, err)
			}
		}
	}
}

func TestTransactionsShowTheirSizeInStepsOnly(t *testing.T) {
	base, start := emptyVolume(t)
	const saltAndTag = 32 + 16
	for _, transaction := range journalOf(commitEach(t, base, rig.NewAnchor(start), "a", strings.Repeat("b", 100), strings.Repeat("c", 255))[2])[1:] {
		if len(transaction)%256 != saltAndTag {
			t.Errorf("one has %d bytes", len(transaction))
		}
	}
}

func TestAWithheldTransactionIsNeverAcceptedLater(t *testing.T) {
	base, start := emptyVolume(t)
	withheld := commitEach(t, base, rig.NewAnchor(start), "a", "b", "c", "d", "e", "f", "g") // the anchor lagged behind all these
	anchor := rig.NewAnchor(start)
	wentOn := commitEach(t, withheld[0], anchor, "z")[0]
	if names, err := namesIn(wentOn, journalOf(wentOn), anchor.State(), sealedproto.ModeRead); err != nil || names != "az" {
		t.Fatalf("%q, %v", names, err)
	}
	for i, files := range withheld {
		if names, err := namesIn(files, journalOf(files), anchor.State(), sealedproto.ModeRead); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("the first %d old transactions: %q, %v", i+1, names, err)
		}
	}
	if names, err := namesIn(wentOn, append(journalOf(wentOn), journalOf(withheld[1])[2]), anchor.State(), sealedproto.ModeRead); !errors.Is(err, ipc.ErrIntegrity) {
		t.Errorf("the withheld transaction after the new ones: %q, %v", names, err)
	}
}

func TestTheSameWorkAfterARestoreRepeatsNoCiphertext(t *testing.T) {
	base, start := emptyVolume(t)
	seen := map[string]bool{}
	for range 3 {
		files := killed(base)
		volume := mustOpen(t, files, rig.NewAnchor(start), sealedproto.ModeWrite)
		expect.NoError(t, errors.Join(volume.Root.WriteFile("zeros", make([]byte, 3*blockSize), 0o644), volume.Root.Sync()))
		// Equal plaintext under one key and nonce would begin alike.
		for _, piece := range append(storedBlocks(files, firstFile), journalOf(files)[1:]...) {
			if seen[string(piece[:16])] {
				t.Fatal("a block or a transaction repeats")
			}
			seen[string(piece[:16])] = true
		}
		expect.NoError(t, volume.Close())
	}
	if len(seen) < 3*4 {
		t.Errorf("only %d pieces were compared", len(seen))
	}
}

func TestFilesThatWereOpenAndNamelessAreReclaimedAfterACrash(t *testing.T) {
	files, anchor := simfs.New(), &rig.Anchor{}
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	for _, file := range []*client.File{expect.Must(volume.Root.Create("removed")), expect.Must(volume.Root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0))} {
		expect.Must(file.Write(make([]byte, 1<<20)))
	}
	expect.NoError(t, errors.Join(volume.Root.Remove("removed"), volume.Root.Sync()))
	expect.Must(expect.Must(volume.Root.Create("uncommitted")).Write(make([]byte, 2<<20)))
	left, state := killed(files), anchor.State()
	expect.NoError(t, volume.Close())

	volume = mustOpen(t, left, rig.NewAnchor(state), sealedproto.ModeWrite)
	_ = volume.Root.Remove("uncommitted") // a commit in the background may have caught it
	var info fsproto.VolumeInfo
	expect.NoError(t, errors.Join(volume.Root.Capability().Call(fsproto.OpVolume, nil, &info), compact(volume), volume.Close()))
	if info.Files != 1 || left.Used() > 128<<10 {
		t.Errorf("%d files and %d bytes are left", info.Files, left.Used())
	}
}

func TestUnsyncedChangesAreCommittedAnchoredAndCleanedUpUnasked(t *testing.T) {
	t.Parallel()
	base, start := emptyVolume(t)
	anchor := rig.NewAnchor(start)
	volume := mustOpen(t, base, anchor, sealedproto.ModeWrite)
	defer volume.Close()
	opened := anchor.State()
	expect.NoError(t, volume.Root.Mkdir("a", 0o755))
	expect.Eventually(t, "the anchor to move", func() bool { return anchor.State() != opened })
	if names, err := namesIn(base, journalOf(base), anchor.State(), sealedproto.ModeRead); err != nil || names != "a" {
		t.Errorf("%q, %v", names, err)
	}
	expect.Eventually(t, "an idle volume's journal to be emptied", func() bool { return len(journalOf(base)) == 1 })
}

// A gatedFS counts the syncs of files, and can hold them up.
type gatedFS struct {
	vfs.FS
	gate  sync.RWMutex
	syncs atomic.Int64
}

type gatedFile struct {
	vfs.File
	fs *gatedFS
}

func (g *gatedFS) Open(name string, access vfs.Access) (vfs.File, error) {
	file, err := g.FS.Open(name, access)
	return gatedFile{file, g}, err
}

func (f gatedFile) Sync() error {
	f.fs.syncs.Add(1)
	f.fs.gate.RLock()
	defer f.fs.gate.RUnlock()
	return f.File.Sync()
}

func TestReadsAndWritesOvertakeACommitAndSyncsShareTheNext(t *testing.T) {
	files, anchor := &gatedFS{FS: simfs.New()}, &rig.Anchor{}
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	expect.NoError(t, errors.Join(volume.Root.WriteFile("cold", []byte("content"), 0o644), volume.Close()))
	volume = mustOpen(t, files, anchor, sealedproto.ModeWrite)
	defer volume.Close()

	files.gate.Lock()
	before := files.syncs.Load()
	var clients sync.WaitGroup
	for i := range 10 {
		own := expect.Must(volume.Root.Narrow(".", client.ReadWrite))
		expect.NoError(t, own.WriteFile(fmt.Sprint(i), []byte("small"), 0o644))
		clients.Go(func() {
			if err := errors.Join(own.Sync(), own.Close()); err != nil {
				t.Error(err)
			}
		})
		expect.Eventually(t, "the first commit to reach the disk", func() bool { return files.syncs.Load() > before })
	}
	if read := expect.Must(volume.Root.ReadFile("cold")); string(read) != "content" {
		t.Errorf("read %q", read)
	}
	files.gate.Unlock()
	if clients.Wait(); files.syncs.Load()-before != 2 {
		t.Errorf("ten Syncs took %d syncs", files.syncs.Load()-before)
	}
}

func TestCheckpointsBoundTheJournal(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	files, anchor := hostDirectory(t), &rig.Anchor{}
	volume := expect.Must(rig.StartLocal(func(root ipc.FD) { service.Serve(root, segments.NewServer(segments.InDirectory(files, 1))) }, anchor, sealedproto.ModeCreate, tinyCache))
	defer volume.Close()
	for range 500 {
		expect.NoError(t, errors.Join(volume.Root.SetXattr(".", "user.a", make([]byte, 30_000)), volume.Root.Sync()))
	}
	reader := mustOpen(t, files, rig.NewAnchor(anchor.State()), sealedproto.ModeRead)
	var info fsproto.VolumeInfo
	if expect.NoError(t, errors.Join(reader.Root.Capability().Call(fsproto.OpVolume, nil, &info), reader.Close())); info.ReplayedBytes > 9<<20 {
		t.Errorf("15 MB of records left %d bytes to replay", info.ReplayedBytes)
	}
}

// Whatever journal the block server presents, the volume is refused or shows a state that it once had.
func FuzzJournal(f *testing.F) {
	base, start := emptyVolume(f)
	files := commitEach(f, base, rig.NewAnchor(start), "a", "b")[1]
	records := journalOf(files)
	f.Add([]byte{1, 2}, []byte{}, uint16(0))
	f.Add([]byte{1, 65, 2, 2}, []byte{3, 0, 1}, uint16(400))
	f.Fuzz(func(t *testing.T, order, patch []byte, at uint16) {
		presented := journal{records[0]}
		for _, i := range order[:min(len(order), 12)] {
			record := slices.Clone(records[int(i)%len(records)])
			if i >= 64 {
				copy(record[int(at)%len(record):], patch)
			}
			presented = append(presented, record)
		}
		volume, err := openWith(files, presented, start, sealedproto.ModeWrite)
		if err != nil {
			return
		}
		defer volume.Close()
		if state, err := model.Read(volume.Root); err == nil && len(state) > 1 && !strings.HasPrefix(state[1], `"a" d`) || len(state) > 3 {
			t.Fatalf("it shows %q", state)
		}
	})
}
