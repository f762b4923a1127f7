package volumetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// Otherwise one clean-up could take longer than the fs server waits for it.
func TestCheckpointsBoundTheDiscardsThatAreHeld(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	files := hostDirectory(t)
	volume := must(rig.StartLocal(func(root ipc.FD) { Serve(root, files) }, &rig.Anchor{}, sealedproto.ModeCreate, 64<<20))
	defer volume.Close()
	file := must(volume.Root.Create("file"))
	check(t, errors.Join(errorOf(file.Write([]byte("a first block"))), file.Sync()))
	for range 80_000 { // far less than the 8 MiB of records that force a checkpoint too
		check(t, errors.Join(file.Truncate(2*blockSize), file.Truncate(blockSize)))
	}
	check(t, file.Sync())
	held := 0
	for _, r := range recordsOf(files) {
		if r.kind == kindDiscard {
			held++
		}
	}
	if held > 68_000 {
		t.Errorf("the journal holds %d discards", held)
	}
}

func TestManyFilesAreStoredAndRemovedAcrossPowerCuts(t *testing.T) {
	files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
	content := func(round, i int) []byte { return model.Content(uint64(round*1000+i), 5000) }
	for round := range 3 { // later rounds use the numbers, and so the containers, of earlier ones
		volume := mustOpen(t, files, anchor, map[bool]sealedproto.Mode{true: sealedproto.ModeCreate, false: sealedproto.ModeWrite}[round == 0])
		for i := range 300 {
			check(t, volume.Root.WriteFile(fmt.Sprint(i), content(round, i), 0o644))
		}
		check(t, volume.Close())
		files = files.PowerCut(rand.New(rand.NewPCG(uint64(round), 0)))
		volume = mustOpen(t, files, anchor, sealedproto.ModeWrite)
		for i := range 300 {
			if got := must(volume.Root.ReadFile(fmt.Sprint(i))); string(got) != string(content(round, i)) {
				t.Fatalf("round %d: file %d differs", round, i)
			}
			check(t, volume.Root.Remove(fmt.Sprint(i)))
		}
		check(t, errors.Join(compare(volume.Root, m), volume.Close()))
		if names := must(files.List("000")); len(names) > 2 {
			t.Errorf("containers left: %v", names)
		}
	}
}

func TestTheCensusNeverMissesAContainer(t *testing.T) {
	files := simfs.New()
	c, block := newContainers(files), make([]byte, blockSize)
	c.access = vfs.ReadWrite
	check(t, c.write(blockproto.Extent{Container: 100, Start: 0, End: 1}, block))
	check(t, c.write(blockproto.Extent{Container: 101, Start: segmentBlocks, End: segmentBlocks + 1}, block)) // with no first segment
	for container := range blockproto.Container(2 * censusAfter) {
		must(c.length(container))
	}
	check(t, c.write(blockproto.Extent{Container: 102, Start: 1, End: 2}, block))
	for container, want := range map[blockproto.Container]blockproto.Position{100: 1, 101: segmentBlocks + 1, 102: 2, 103: 0} {
		if got := must(c.length(container)); got != want || !c.census.covers(container) {
			t.Errorf("container %d has %d blocks, not %d", container, got, want)
		}
	}
}

// Linux reports a lost write to one sync only, which may be the one that nobody waits for.
func TestAFailedPresyncFailsTheNextCommit(t *testing.T) {
	files := simfs.New()
	var armed atomic.Bool
	files.Before = func(call simfs.Call) error {
		if call.Op == "sync" && call.Name == "000/3" && armed.Swap(false) {
			return syscall.EIO
		}
		return nil
	}
	s := newStore(files)
	defer s.Close()
	must(s.Load(&blockproto.LoadRequest{Session: session{1}, Writable: true}))
	armed.Store(true)
	blocks := make([]byte, blockproto.BatchBlocks*blockSize)
	for start := blockproto.Position(0); start*blockSize < presyncBytes; start += blockproto.BatchBlocks {
		extent := blockproto.Extent{Container: 3, Start: start, End: start + blockproto.BatchBlocks}
		check(t, s.Write(&blockproto.Batch{Writes: []blockproto.Write{{Extent: extent, Hints: blockproto.New}}}, blocks))
	}
	eventually(t, "a sync", func() bool { return !armed.Load() })
	if err := s.Checkpoint(&blockproto.Checkpoint{Record: []byte("state")}); !errors.Is(err, syscall.EIO) {
		t.Error("the failure was lost: ", err)
	}
}
