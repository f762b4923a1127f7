package machinetest

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// A liar is a block server that zeroes blocks, or presents another checkpoint.
type liar struct {
	service.Store
	hides      func(isOwnLine bool, first blockproto.Extent) bool
	checkpoint []byte
}

func (l *liar) spoil(isOwnLine bool, extents blockproto.Extents, out []byte) {
	for _, e := range extents {
		for ; e.Start < e.End && l.hides != nil; e.Start, out = e.Start+1, out[blockproto.BlockSize:] {
			if l.hides(isOwnLine, e) {
				clear(out[:blockproto.BlockSize])
			}
		}
	}
}

func (l *liar) Read(extents blockproto.Extents, out []byte, isFrozen bool) error {
	defer l.spoil(true, extents, out)
	return l.Store.Read(extents, out, isFrozen)
}

func (l *liar) ReadAt(request *blockproto.ReadAt, out []byte) error {
	defer l.spoil(false, request.Extents, out)
	return l.Store.ReadAt(request, out)
}

func (l *liar) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	opened, err := l.Store.Open(request)
	if err == nil && l.checkpoint != nil {
		opened.Checkpoint = l.checkpoint
	}
	return opened, err
}

func (m *machine) openLying(l liar) error {
	return m.openThrough(sealedproto.ModeWrite, func(root ipc.FD, honest service.Store) { service.Serve(root, &liar{honest, l.hides, l.checkpoint}) })
}

// checkpointOften adds writers that change nothing, as backups and compactions do.
func (m *machine) checkpointOften(times int) error {
	err := m.close()
	for ; times > 0 && err == nil; times-- {
		if err = m.open(sealedproto.ModeWrite); err == nil {
			err = cmp.Or(m.call(fsproto.OpCheckpoint, nil, nil), m.close())
		}
	}
	return err
}

func hidingArchiveLeaf(position blockproto.Position) liar {
	return liar{hides: func(_ bool, e blockproto.Extent) bool {
		return e.Container == blockproto.LiveContainers+1 && e.Start == position
	}}
}

func TestAGapInAHistoryHidesNoChange(t *testing.T) {
	t.Parallel()
	const firstLeaf, secondLeaf = 0, 2
	g := groupWith(t, 2, "write a 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, first.checkpointOften(70))
	expect.Must(g.converge())
	expect.NoError(t, cmp.Or(first.do("write precious 1"), first.checkpointOften(130)))
	for n := range 140 { // until its version is the higher one
		expect.NoError(t, second.do(fmt.Sprint("write a ", n)))
	}
	expect.NoError(t, second.close())
	g.deliver(all)

	for m, want := range map[*machine]string{first: "a=0 precious=1", second: "a=139"} {
		expect.NoError(t, m.openLying(hidingArchiveLeaf(secondLeaf)))
		report := expect.Must(m.lines.Reconcile(machines.MergeAcceptingLoss)) // the gap may hide an adoption
		if len(report.Unmerged) != 1 || !errors.Is(report.Unmerged[0].Cause, machines.ErrGap) || m.call(fsproto.OpFollow, &report.Unmerged[0].End, nil) == nil {
			t.Errorf("machine %d: %+v", m.id, report)
		}
		wantListing(t, m, want)
	}

	expect.NoError(t, cmp.Or(first.close(), first.openLying(hidingArchiveLeaf(firstLeaf))))
	expect.Must(first.reconcile(machines.MergeIfSure)) // that gap lies in what both lines share
	wantListing(t, first, "a=139 precious=1")
}

type discarding struct{ ipc.Refusal }

func (discarding) Invoke(call *ipc.Call) (ipc.Message, error) {
	return ipc.Handle(call, func(*fsproto.Found) (ipc.Message, error) { return nil, nil })
}

func TestABackupsCheckpointDoesNotPassForOneWithoutSnapshots(t *testing.T) {
	t.Parallel()
	m := groupWith(t, 1, "write a 0; snapshot s; write a 1").machines[0]
	near, far, errPair := ipc.Pair()
	_, memory, errWindow := ipc.NewWindow(fsproto.ScanWindow)
	expect.NoError(t, cmp.Or(errPair, errWindow, m.do("")))
	defer ipc.Serve(far, discarding{}, 0).Stop()
	var scanned fsproto.Scanned
	expect.NoError(t, cmp.Or(m.call(fsproto.OpScan, &fsproto.ScanRequest{Sink: near, Window: memory}, &scanned), m.close()))
	for _, mode := range []sealedproto.Mode{sealedproto.ModeWrite, sealedproto.ModeAdopt} {
		err := m.openThrough(mode, func(root ipc.FD, honest service.Store) { service.Serve(root, &liar{honest, nil, scanned.Checkpoint}) })
		if !errors.Is(err, ipc.ErrFreshness) {
			t.Error(mode, err)
		}
	}
}

func TestAnInodeThatCannotBeReadSendsNoOpenFileToAnOldConflictCopy(t *testing.T) {
	t.Parallel()
	const files = 3000
	g := groupWith(t, 2, "write a 0")
	first, second := g.machines[0], g.machines[1]
	g.conflict(t, "write a 1", "write a 2")
	for i := range files {
		expect.NoError(t, first.Root.Store(fmt.Sprint("f", i), nil, 0, fsproto.Attr{}))
	}
	expect.NoError(t, first.close())
	expect.Must(g.converge())
	var isHidden atomic.Bool
	expect.NoError(t, cmp.Or(first.close(), first.openLying(liar{hides: func(isOwnLine bool, e blockproto.Extent) bool {
		return isOwnLine && isHidden.Load() && e.Container == 0 && e.Start == 0
	}})))
	a := expect.Must(first.Root.OpenFile("a", os.O_RDWR, 0))
	for n := range fsproto.FileNumber(3 * files / fsproto.InodesPerLeaf) { // which drives the first leaf out of the cache
		expect.NoError(t, first.call(fsproto.OpDescribe, &fsproto.Cursor{File: fsproto.InodesPerLeaf + n*fsproto.InodesPerLeaf%files}, new(fsproto.Descriptions)))
	}
	expect.NoError(t, second.do("write other 2"))
	g.deliver(all)
	isHidden.Store(true)
	if report := expect.Must(first.reconcile(machines.FollowOnly)); !report.HasMoved || expect.Must(readAll(a)) != "2" {
		t.Errorf("%+v; the open file has %s", report, expect.Must(readAll(a)))
	}
}

// withoutLines denies the calls that came with them.
type withoutLines struct{ ipc.Object }

func (w withoutLines) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == blockproto.OpHasLines {
		return nil, ipc.ErrUnknownOp
	}
	return w.Object.Invoke(call)
}

func (w withoutLines) Narrow(selector string) (ipc.Object, error) {
	part, err := w.Object.Narrow(selector)
	return withoutLines{part}, err
}

// A labeller gives commits the labels that it is no longer told.
type labeller struct {
	service.Store
	last blockproto.Label
}

func (l *labeller) Load(request *blockproto.Opening) (*blockproto.Loaded, error) {
	opened, err := l.Open(request)
	if err != nil {
		return nil, err
	}
	l.last = blockproto.Label{Writer: request.Session, Sequence: opened.Last.Sequence}
	return &opened.Loaded, nil
}

func (l *labeller) Commit(_ blockproto.Label, batch *blockproto.Batch, blocks, record []byte) (*blockproto.Advice, error) {
	l.last.Sequence++
	return l.Store.Commit(l.last, batch, blocks, record)
}

func (l *labeller) Checkpoint(request *blockproto.LabelledCheckpoint) (*blockproto.Advice, error) {
	l.last.Sequence++
	request.Label = l.last
	return l.Store.Checkpoint(request)
}

func TestABlockServerThatPlaysAnEarlierOneErasesNoAdoption(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0")
	first, second := g.machines[0], g.machines[1]
	older := first.files.Kill()
	expect.NoError(t, cmp.Or(first.do("write lost 1"), first.close(), second.do("write given-up 2"), second.close()))
	first.files = older
	expect.NoError(t, cmp.Or(first.open(sealedproto.ModeAdopt), first.close()))
	expect.NoError(t, first.openThrough(sealedproto.ModeWrite, func(root ipc.FD, honest service.Store) {
		server := ipc.Serve(root, withoutLines{service.Root(&labeller{Store: honest})}, service.Allowance)
		server.Wait()
		server.Stop()
		honest.Close()
	}))
	expect.NoError(t, cmp.Or(first.do("write b 1"), first.close()))
	g.deliver(all)
	if _, err := first.reconcile(machines.MergeAll); !errors.Is(err, machines.ErrGivenUp) {
		t.Error(err)
	}
	wantListing(t, first, "a=0 b=1")
}
