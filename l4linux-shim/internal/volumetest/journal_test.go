package volumetest

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !happened(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting for ", what)
		}
	}
}

func killed(files *simfs.FS) (left *simfs.FS) {
	files.Locked(func() { left = files.Kill() })
	return left
}

// emptyVolume returns a store with a checkpoint and nothing after it.
func emptyVolume(t testing.TB) (*simfs.FS, sealedproto.State) {
	files, anchor := simfs.New(), &rig.Anchor{}
	check(t, mustOpen(t, files, anchor, sealedproto.ModeCreate).Close())
	return files, anchor.State()
}

// commitEach makes a directory for each name, in a transaction each, and returns the store as a kill leaves it.
func commitEach(t testing.TB, base *simfs.FS, anchor *rig.Anchor, names ...string) *simfs.FS {
	files := killed(base)
	volume := mustOpen(t, files, anchor, sealedproto.ModeWrite)
	for _, name := range names {
		check(t, errors.Join(volume.Root.Mkdir(name, 0o755), volume.Root.SyncAnchored()))
	}
	left, state := killed(files), anchor.State()
	check(t, volume.Close())
	anchor.Set(state)
	return left
}

func recordsOf(files vfs.FS) (records []record) {
	j := journal{file: must(files.Open(storedir.JournalName, vfs.ReadOnly))}
	must(j.scan(math.MaxInt64, func(e entry, _ uint32) error {
		e.payload = slices.Clone(e.payload)
		records = append(records, e.record)
		return nil
	}))
	return records
}

// withRecords returns a store with another journal, whose checksums are right, as a hostile block server's would be.
func withRecords(files *simfs.FS, records ...record) *simfs.FS {
	content, checksum := []byte(journalMagic), uint32(0)
	for _, r := range records {
		content = r.encode(content, &checksum)
	}
	files = killed(files)
	must(replaceFile(files, storedir.JournalName, content))
	return files
}

func namesIn(files *simfs.FS, anchor sealedproto.State, mode sealedproto.Mode) (names string, err error) {
	volume, err := openOn(killed(files), rig.NewAnchor(anchor), mode)
	if err != nil {
		return "", err
	}
	for _, entry := range must(volume.Root.ReadDir(".")) {
		names += entry.Name()
	}
	return names, volume.Close()
}

func TestOnlyTheJournalThatWasWrittenIsReplayed(t *testing.T) {
	base, start := emptyVolume(t)
	anchor := rig.NewAnchor(start)
	files := commitEach(t, base, anchor, "a", "b", "c")
	r := recordsOf(files) // checkpoint, session, a, b, c
	foreign := recordsOf(commitEach(t, base, rig.NewAnchor(start), "x", "y", "z"))
	otherBase, _ := emptyVolume(t)
	if len(r) != 5 {
		t.Fatalf("%d records", len(r))
	}
	cut := r[4]
	cut.payload = cut.payload[:len(cut.payload)-1]
	for name, c := range map[string]struct {
		records  []record
		want     error
		salvaged string
	}{
		"whole":                    {r, nil, "abc"},
		"reordered":                {append(r[:3:3], r[4], r[3]), ipc.ErrIntegrity, "a"},
		"repeated":                 {append(r[:5:5], r[4]), ipc.ErrIntegrity, "abc"},
		"one left out":             {append(r[:3:3], r[4]), ipc.ErrIntegrity, "a"},
		"cut inside":               {append(r[:4:4], cut), ipc.ErrIntegrity, "ab"},
		"cut behind the anchor":    {r[:4], ipc.ErrFreshness, "ab"},
		"cut to the checkpoint":    {r[:1], ipc.ErrFreshness, ""},
		"of a sibling":             {append(r[:4:4], foreign[4]), ipc.ErrIntegrity, "ab"},
		"all of a sibling":         {foreign, ipc.ErrFreshness, "xyz"},
		"after another checkpoint": {append(recordsOf(otherBase), r[1:]...), ipc.ErrIntegrity, ""},
		"checkpoint in its place":  {append(r[:5:5], record{kind: kindTransaction, payload: r[0].payload}), ipc.ErrIntegrity, "abc"},
	} {
		altered := withRecords(files, c.records...)
		if name == "after another checkpoint" {
			altered = withRecords(otherBase, c.records...)
		}
		for _, mode := range []sealedproto.Mode{sealedproto.ModeRead, sealedproto.ModeWrite} {
			if names, err := namesIn(altered, anchor.State(), mode); !errors.Is(err, c.want) || err == nil && names != "abc" {
				t.Errorf("%s, for %s: %q, %v", name, mode, names, err)
			}
		}
		if names, err := namesIn(altered, anchor.State(), sealedproto.ModeAdopt); err != nil || names != c.salvaged {
			t.Errorf("%s, adopted: %q, %v", name, names, err)
		}
	}
}

// sealedAs seals a record as docs/format.md says.
func sealedAs(text, chain []byte) []byte {
	master, salt := sealedproto.Secret{1}, make([]byte, 32)
	aead := must(cipher.NewGCM(must(aes.NewCipher(master.Derive("record", salt)))))
	return aead.Seal(salt, make([]byte, aead.NonceSize()), text, chain)
}

func chainAfter(chain, sealed []byte) []byte {
	mac := hmac.New(sha256.New, (&sealedproto.Secret{1}).Derive("chain", nil))
	mac.Write(slices.Concat(chain, sealed))
	return mac.Sum(nil)
}

func TestNoModeTakesANewerCheckpointOrTransactionForDamage(t *testing.T) {
	files, anchor := emptyVolume(t)
	checkpoint, start := recordsOf(files)[0], make([]byte, sha256.Size)
	for what, records := range map[string][]record{
		"the volume has format 2":                  {{kind: kindCheckpoint, payload: sealedAs([]byte{2}, start)}},
		"a transaction of the volume has format 2": {checkpoint, {kind: kindTransaction, payload: sealedAs([]byte{2}, chainAfter(start, checkpoint.payload))}},
	} {
		for _, mode := range []sealedproto.Mode{sealedproto.ModeRead, sealedproto.ModeAdopt, sealedproto.ModeRepair} {
			if _, err := namesIn(withRecords(files, records...), anchor, mode); !errors.Is(err, ipc.ErrFormat) || !strings.Contains(err.Error(), what) {
				t.Errorf("for %s: %v", mode, err)
			}
		}
	}
}

func TestTransactionsShowTheirSizeInStepsOnly(t *testing.T) {
	base, start := emptyVolume(t)
	const saltAndTag = 32 + 16
	for _, r := range recordsOf(commitEach(t, base, rig.NewAnchor(start), "a", strings.Repeat("b", 100), strings.Repeat("c", 255))) {
		if r.kind == kindTransaction && len(r.payload)%256 != saltAndTag {
			t.Errorf("one has %d bytes", len(r.payload))
		}
	}
}

func TestAWithheldTransactionIsNeverAcceptedLater(t *testing.T) {
	base, start := emptyVolume(t)
	whole := commitEach(t, base, rig.NewAnchor(start), "a", "b", "c", "d", "e", "f", "g") // the anchor lagged behind all these
	r := recordsOf(whole)
	anchor := rig.NewAnchor(start)
	wentOn := commitEach(t, withRecords(whole, r[:3]...), anchor, "z")
	if names, err := namesIn(wentOn, anchor.State(), sealedproto.ModeRead); err != nil || names != "az" {
		t.Fatalf("%q, %v", names, err)
	}
	for length := 3; length <= len(r); length++ {
		if names, err := namesIn(withRecords(whole, r[:length]...), anchor.State(), sealedproto.ModeRead); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("the old journal's first %d records: %q, %v", length, names, err)
		}
	}
	if names, err := namesIn(withRecords(wentOn, append(recordsOf(wentOn), r[3])...), anchor.State(), sealedproto.ModeRead); !errors.Is(err, ipc.ErrIntegrity) {
		t.Errorf("the withheld transaction after the new ones: %q, %v", names, err)
	}
}

func TestTheSameWorkAfterARestoreRepeatsNoCiphertext(t *testing.T) {
	base, start := emptyVolume(t)
	seen := map[string]bool{}
	for range 3 {
		files := killed(base)
		volume := mustOpen(t, files, rig.NewAnchor(start), sealedproto.ModeWrite)
		check(t, errors.Join(volume.Root.WriteFile("zeros", make([]byte, 3*blockSize), 0o644), volume.Root.Sync()))
		// Equal plaintext under one key and nonce would begin alike.
		for _, r := range recordsOf(files)[1:] {
			for piece := range slices.Chunk(r.payload, blockSize) {
				if seen[string(piece[:16])] {
					t.Fatalf("a record of kind %d repeats", r.kind)
				}
				seen[string(piece[:16])] = true
			}
		}
		check(t, volume.Close())
	}
	if len(seen) < 3*5 {
		t.Errorf("only %d pieces were compared", len(seen))
	}
}

func TestFilesThatWereOpenAndNamelessAreReclaimedAfterACrash(t *testing.T) {
	files, anchor := simfs.New(), &rig.Anchor{}
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	for _, file := range []*client.File{must(volume.Root.Create("removed")), must(volume.Root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0))} {
		must(file.Write(make([]byte, 1<<20)))
	}
	check(t, errors.Join(volume.Root.Remove("removed"), volume.Root.Sync()))
	must(must(volume.Root.Create("uncommitted")).Write(make([]byte, 2<<20)))
	left, state := killed(files), anchor.State()
	check(t, volume.Close())

	volume = mustOpen(t, left, rig.NewAnchor(state), sealedproto.ModeWrite)
	_ = volume.Root.Remove("uncommitted") // a commit in the background may have caught it
	var info fsproto.VolumeInfo
	check(t, errors.Join(volume.Root.Capability().Call(fsproto.OpVolume, nil, &info), volume.Close()))
	if info.Files != 1 || left.Used() > 64<<10 {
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
	check(t, volume.Root.Mkdir("a", 0o755))
	eventually(t, "the anchor to move", func() bool { return anchor.State() != opened })
	if names, err := namesIn(base, anchor.State(), sealedproto.ModeRead); err != nil || names != "a" {
		t.Errorf("%q, %v", names, err)
	}
	eventually(t, "an idle volume's journal to be emptied", func() bool { return len(recordsOf(killed(base))) == 1 })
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
	check(t, errors.Join(volume.Root.WriteFile("cold", []byte("content"), 0o644), volume.Close()))
	volume = mustOpen(t, files, anchor, sealedproto.ModeWrite)
	defer volume.Close()

	files.gate.Lock()
	before := files.syncs.Load()
	var clients sync.WaitGroup
	for i := range 10 {
		own := must(volume.Root.Narrow(".", client.ReadWrite))
		check(t, own.WriteFile(fmt.Sprint(i), []byte("small"), 0o644))
		clients.Go(func() {
			if err := errors.Join(own.Sync(), own.Close()); err != nil {
				t.Error(err)
			}
		})
		eventually(t, "the first commit to reach the disk", func() bool { return files.syncs.Load() > before })
	}
	if read := must(volume.Root.ReadFile("cold")); string(read) != "content" {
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
	files := hostDirectory(t)
	volume := mustOpen(t, files, &rig.Anchor{}, sealedproto.ModeCreate)
	defer volume.Close()
	largest := func(rounds int, change func() error) (size int64) {
		for range rounds {
			check(t, errors.Join(change(), volume.Root.Sync()))
			journal := must(files.Open(storedir.JournalName, vfs.ReadOnly))
			size = max(size, must(journal.Size()))
			check(t, journal.Close())
		}
		return size
	}
	// Each is twice its limit, since cleaning up waits for idleness until the next checkpoint.
	if size := largest(1200, func() error { return volume.Root.SetXattr(".", "user.a", make([]byte, 30_000)) }); size > 20<<20 {
		t.Errorf("36 MB of records made a journal of %d bytes", size)
	}
	file, data := must(volume.Root.Create("file")), make([]byte, 16<<20)
	if size := largest(45, func() error { return errorOf(file.WriteAt(data, 0)) }); size > 540<<20 {
		t.Errorf("720 MiB of overwrites made a journal of %d bytes", size)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestStrangersAreToldFromOurOwnFiles(t *testing.T) {
	for name, want := range map[string]bool{
		"keys": true, "journal.new": true, "000": true, "1a2b": true, "000/f": true, "001/1000": true, "000/f.d": true, "000/f.d/2": true,
		".DS_Store": false, "._keys": false, "journal (conflicted copy)": false, "0": false, "0000": false, "000/0f": false, "000/F": false,
		"001/f": false, "000/._f": false, "000/f (1)": false, "000/f.d/0": false, "000/f.d/x": false,
	} {
		if ours, _ := isOurs(name); ours != want {
			t.Errorf("%s is ours: %v", name, ours)
		}
	}
}

// Whatever the journal holds, the volume is refused or shows a state that it once had.
func FuzzJournal(f *testing.F) {
	base, start := emptyVolume(f)
	files := commitEach(f, base, rig.NewAnchor(start), "a", "b")
	records := append(recordsOf(files), record{kindWrite, blockproto.Extent{Container: 3, End: 1}, make([]byte, blockSize)})
	f.Add([]byte{0, 1, 2, 3, 4}, []byte{}, uint16(0))
	f.Add([]byte{0, 1, 5, 2, 2, 9}, []byte{3, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}, uint16(400))
	f.Fuzz(func(t *testing.T, order, patch []byte, at uint16) {
		var chosen []record
		for _, i := range order[:min(len(order), 12)] {
			r := records[int(i)%len(records)]
			if header := append(slices.Clone(patch), make([]byte, recordHeaderSize)...); i >= 128 {
				r.kind, r.Extent = recordKind(header[0]), extentOf(header[8:])
			} else if r.payload = slices.Clone(r.payload); i >= 64 {
				copy(r.payload[int(at)%len(r.payload):], patch)
			}
			chosen = append(chosen, r)
		}
		altered := withRecords(files, chosen...)
		must(must(altered.Open(storedir.JournalName, vfs.ReadWrite)).WriteAt(patch, int64(at)))
		volume, err := openOn(altered, rig.NewAnchor(start), sealedproto.ModeWrite)
		if err != nil {
			return
		}
		defer volume.Close()
		if state, err := model.Read(volume.Root); err == nil && len(state) > 1 && !strings.HasPrefix(state[1], `"a" d`) || len(state) > 3 {
			t.Fatalf("it shows %q", state)
		}
	})
}
