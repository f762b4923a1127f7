package repairtest

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const (
	blockSize     = blockproto.BlockSize
	inodesPerLeaf = 16
	smallestCache = 1 // the fs server raises it to its minimum

	top fsproto.FileNumber = 1
)

// The race detector's run, which is short, has all CPUs.
func TestMain(m *testing.M) {
	if flag.Parse(); !testing.Short() {
		rig.RestartOnOneCPU()
	}
	debug.SetGCPercent(800) // the heap is small, and each opening makes a new cache
	os.Exit(m.Run())
}

// A block is a place in a container.
type block struct {
	container blockproto.Container
	position  blockproto.Position
}

func (b block) extent() blockproto.Extent {
	return blockproto.Extent{Container: b.container, Start: b.position, End: b.position + 1}
}

// A disk is a store, its anchor, and what is wrong with it.
type disk struct {
	t      *testing.T
	files  *simfs.FS
	anchor *rig.Anchor
	// damaged holds what each damaged block was. One that has been written since is whole again.
	damaged      map[block][]byte
	hidesJournal bool
	rehearsed    fsproto.Replay // which an opening must repeat, unless it is empty

	mu    sync.Mutex
	hooks hooks
}

// hooks run in the block server.
type hooks struct {
	beforeRead      func(block)
	afterCheckpoint func()
}

func newDisk(t *testing.T) *disk {
	return &disk{t: t, files: simfs.New(), anchor: &rig.Anchor{}, damaged: map[block][]byte{}}
}

func (d *disk) with(files *simfs.FS) *disk {
	return &disk{t: d.t, files: files, anchor: rig.NewAnchor(d.anchor.State()), damaged: maps.Clone(d.damaged)}
}

// killed returns the disk as it would be if all tasks were killed now.
func (d *disk) killed() (after *disk) {
	d.files.Locked(func() { after = d.with(d.files.Kill()) })
	return after
}

func (d *disk) setHooks(h hooks) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hooks = h
}

func (d *disk) currentHooks() hooks {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.hooks
}

func (d *disk) newStore() service.Store { return segments.NewServer(segments.InDirectory(d.files, 1)) }

func (d *disk) openStore(request blockproto.LoadRequest) (service.Store, *blockproto.Opened) {
	store := d.newStore()
	key := blockproto.LayoutKey((&sealedproto.Secret{1}).Derive("layout", nil))
	return store, expect.Must(store.Open(&blockproto.Opening{LoadRequest: request, Key: key, Wanted: blockproto.Label(d.anchor.State())}))
}

// damage needs a disk that is not in use.
func (d *disk) damage(blocks ...block) {
	store, _ := d.openStore(blockproto.LoadRequest{})
	defer store.Close()
	for _, b := range blocks {
		d.damaged[b] = make([]byte, blockSize)
		expect.NoError(d.t, store.Read(blockproto.Extents{b.extent()}, d.damaged[b], false))
	}
}

type damagedStore struct {
	service.Store
	disk *disk
}

func (s damagedStore) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	loaded, err := s.Store.Open(request)
	if err == nil && s.disk.hidesJournal {
		loaded.Transactions = 0
	}
	return loaded, err
}

func (s damagedStore) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	err, beforeRead := s.Store.Read(extents, out, frozen), s.disk.currentHooks().beforeRead
	for _, extent := range extents {
		for b := (block{extent.Container, extent.Start}); b.position < extent.End; b.position, out = b.position+1, out[blockSize:] {
			if beforeRead != nil {
				beforeRead(b)
			}
			if bytes.Equal(out[:blockSize], s.disk.damaged[b]) {
				out[blockSize/2] ^= 4
			}
		}
	}
	return err
}

func (s damagedStore) Checkpoint(request *blockproto.LabelledCheckpoint) (*blockproto.Advice, error) {
	advice, err := s.Store.Checkpoint(request)
	if after := s.disk.currentHooks().afterCheckpoint; err == nil && after != nil {
		after()
	}
	return advice, err
}

// A volume is open. Its methods end the test if they fail.
type volume struct {
	Root  *client.Dir
	Close func() error
	t     *testing.T
}

func (d *disk) open(mode sealedproto.Mode) (volume, error) {
	root, stop, err := startDirectly(damagedStore{d.newStore(), d}, d.anchor, mode, d.rehearsed.Digest)
	return volume{root, stop, d.t}, err
}

// use opens the volume, and closes it in order.
func (d *disk) use(mode sealedproto.Mode, do func(volume)) {
	d.t.Helper()
	v, err := d.open(mode)
	expect.NoError(d.t, err)
	defer v.Close() // if do ends the test
	do(v)
	expect.NoError(d.t, v.Close())
}

// crashAfter returns a disk on which the changes that do has made are only in the journal.
func (d *disk) crashAfter(do func(volume)) (after *disk) {
	d.t.Helper()
	d.use(sealedproto.ModeWrite, func(v volume) {
		do(v)
		expect.NoError(d.t, v.Root.SyncAnchored())
		after = d.killed()
	})
	return after
}

func (v volume) write(name, content string) {
	v.t.Helper()
	expect.NoError(v.t, v.Root.WriteFile(name, []byte(content), 0o644))
}

func (v volume) wantContent(name, want string) {
	v.t.Helper()
	if got, err := v.Root.ReadFile(name); err != nil || string(got) != want {
		v.t.Errorf("%s has %d bytes %.20q (%v), and should have %d bytes %.20q", name, len(got), got, err, len(want), want)
	}
}

func (v volume) number(name string) fsproto.FileNumber {
	v.t.Helper()
	info, err := v.Root.Lstat(name)
	expect.NoError(v.t, err)
	return client.AttrOf(info).File
}

func (v volume) repairNames() (repairs fsproto.Repairs) {
	v.t.Helper()
	expect.NoError(v.t, v.Root.Capability().Call(fsproto.OpRepairNames, nil, &repairs))
	return repairs
}

func (v volume) structure() *fsck.Structure {
	v.t.Helper()
	structure, err := fsck.Read(v.Root.Capability())
	expect.NoError(v.t, err)
	return structure
}

func (v volume) wantSoundStructure() {
	v.t.Helper()
	if problems := v.structure().Problems(); len(problems) > 0 {
		v.t.Fatalf("the structure has problems: %q", problems)
	}
}

func (v volume) loss() fsck.Loss {
	v.t.Helper()
	loss, err := v.structure().Loss(func(fsproto.FileNumber) bool { return false })
	expect.NoError(v.t, err)
	return loss
}

func (v volume) replay() (replay fsproto.Replay) {
	v.t.Helper()
	expect.NoError(v.t, v.Root.Capability().Call(fsproto.OpReplay, nil, &replay))
	return replay
}

func (v volume) limitDamage() {
	v.t.Helper()
	_, err := v.structure().Limit(func(fsproto.FileNumber) bool { return false })
	expect.NoError(v.t, err)
}

func (v volume) inodes() (all []fsproto.Inode) {
	v.t.Helper()
	for {
		var part fsproto.Inodes
		expect.NoError(v.t, v.Root.Capability().Call(fsproto.OpInodes, &fsproto.Cursor{File: fsproto.FileNumber(len(all))}, &part))
		if all = append(all, part.List...); len(part.List) < fsproto.InodesPerCall {
			return all
		}
	}
}
