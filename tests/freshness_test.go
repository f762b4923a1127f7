package tests

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (f *fixture) tryOpen(mode sealedproto.Mode) error {
	options := f.Options
	options.Mode = mode
	volume, err := openOnOneCPU(options)
	if err != nil {
		return err
	}
	return volume.Close()
}

func TestAnAnchorThatLagsIsCaughtUp(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	anchors, older := takeSnapshot(f.State), takeSnapshot(f.Store)
	for range 3 {
		f.write(map[string][]byte{"file": nil})
	}
	anchors.restore(t, f.State)
	check(t, f.tryOpen(sealedproto.ModeRead))
	older.restore(t, f.Store) // having been shown the newer state, even a reader must not go back
	wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrFreshness)
}

func TestAWithheldStateIsRefusedOnceAnotherHasChanged(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	anchors, shown := takeSnapshot(f.State), takeSnapshot(f.Store)
	for range 3 { // further ahead than the other branch will get
		f.write(map[string][]byte{"withheld": nil})
	}
	withheld := takeSnapshot(f.Store)
	anchors.restore(t, f.State)
	shown.restore(t, f.Store)
	f.write(map[string][]byte{"other": nil})

	withheld.restore(t, f.Store)
	_, stderr := f.tfs(5, "ls", "STORE")
	wantText(t, stderr, "forked")
}

// A second machine that commits for no reason forks a synced store.
func TestLookingLeavesTheStoreAloneEvenAfterACrash(t *testing.T) {
	m := mounted(t)
	m.put("file", "x")
	nameless := must(os.OpenFile(m.point, unix.O_TMPFILE|os.O_WRONLY, 0o600))
	check(t, nameless.Sync())
	crashed := m.copyDisk()
	check(t, nameless.Close())
	m.unmount()
	for _, before := range []disk{m.copyDisk(), crashed} {
		m.putBack(before)
		m.mount()
		m.want("file", "x")
		check(t, syncFile(m.in("file")))
		m.unmount()
		m.tfs(0, "sync", "STORE")
		m.tfs(0, "run", "STORE", "--grant=/:rw", "--", "tfs-search", "x")
		if !before.store.equal(takeSnapshot(m.Store)) {
			t.Error("the store has changed")
		}
	}
}

func TestARefusedStoreAndItsAnchorAreLeftAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	older := takeSnapshot(f.Store)
	f.write(map[string][]byte{"file": nil})
	older.restore(t, f.Store)
	anchors := takeSnapshot(f.State)
	wantError(t, f.tryOpen(sealedproto.ModeWrite), ipc.ErrFreshness)
	check(t, f.tryOpen(sealedproto.ModeStale))
	if !takeSnapshot(f.Store).equal(older) || !takeSnapshot(f.State).equal(anchors) {
		t.Error("the store or the anchor changed")
	}
}

func TestADamagedAnchorIsNoProof(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	check(t, os.Truncate(must(filepath.Glob(f.State + "/*.anchor"))[0], 30))
	wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrFreshness)
	check(t, f.tryOpen(sealedproto.ModeAdopt))
	check(t, f.tryOpen(sealedproto.ModeRead))
}

func TestThereIsOneWriterThroughAnyCopyOrStateDirectory(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	writer := f.open()
	copied, otherMachine := *f, *f
	copied.Store, otherMachine.State = f.path("copy"), t.TempDir()
	takeSnapshot(f.Store).restore(t, copied.Store)
	refusals := make(chan error)
	for _, second := range []*fixture{f, &copied, &otherMachine} {
		for _, mode := range []sealedproto.Mode{sealedproto.ModeAdopt, sealedproto.ModeStale} {
			go func() { refusals <- second.tryOpen(mode) }()
		}
	}
	for range 6 {
		wantError(t, <-refusals, syscall.EBUSY)
	}
	check(t, writer.Root.WriteFile("file", nil, 0o644))
	check(t, writer.Close())

	f.Mode = sealedproto.ModeRead
	f.open()
	check(t, f.tryOpen(sealedproto.ModeRead))
}
