package volumetest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests run the real fs server on the real store, in this process.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type machine struct {
	*fakes3.Service
	anchor   *rig.Anchor
	patience time.Duration
	timeout  time.Duration // of the fs server
}

func newMachine(t *testing.T) machine {
	return machine{fakes3.Start(t), &rig.Anchor{}, time.Minute, time.Minute}
}

func (m machine) bucket() *bucket.Bucket {
	return must(bucket.Open(bucketsettings.Settings{
		Endpoint: strings.TrimPrefix(m.URL, "http://"), IsPlain: true, Region: "here", Bucket: fakes3.Bucket, Prefix: "v/",
		AccessKey: rig.AccessKey, SecretKey: rig.SecretKey, Patience: m.patience,
	}))
}

func (m machine) tryOpen(mode sealedproto.Mode) (*rig.Local, error) {
	return rig.StartLocalWithin(m.timeout, func(root ipc.FD) { service.Serve(root, New(m.bucket(), false)) }, m.anchor, mode, 1)
}

func (m machine) open(t *testing.T, mode sealedproto.Mode) *rig.Local {
	t.Helper()
	volume, err := m.tryOpen(mode)
	check(t, err)
	t.Cleanup(func() { _ = volume.Close() })
	return volume
}

// state is what another machine finds in the bucket alone.
func (m machine) state(t *testing.T) model.State {
	t.Helper()
	m.anchor = rig.NewAnchor(m.anchor.State())
	volume := m.open(t, sealedproto.ModeRead)
	defer volume.Close()
	return must(model.Read(volume.Root))
}

func TestRandomOperationsOutlastThrottlingAndLostAnswers(t *testing.T) {
	m, want, generator := newMachine(t), model.New(), model.NewGenerator(1)
	var count atomic.Int64
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		switch count.Add(1) % 31 {
		case 3:
			fakes3.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
		case 8:
			http.NotFound(w, r) // as a proxy does
		case 13:
			fakes3.Refuse(w, http.StatusConflict, "ConditionalRequestConflict")
		case 22, 24: // it is carried out, and the connection breaks
			serve.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		default:
			serve.ServeHTTP(w, r)
		}
	})
	for mode, round := sealedproto.ModeCreate, 0; round < 4; mode, round = sealedproto.ModeWrite, round+1 {
		volume := m.open(t, mode)
		for range map[bool]int{false: 350, true: 100}[testing.Short()] {
			check(t, generator.Next(want).Run(want, volume.Root))
		}
		check(t, volume.Root.Sync())
		check(t, errors.Join(must(model.Read(volume.Root)).Diff(want.State()), volume.Close(), m.state(t).Diff(want.State())))
	}
}

// refuseFrom refuses so many requests, from the one with the number at/2 on. For an odd at, that one is carried out, and only its answer is lost.
func (m machine) refuseFrom(at, requests int64) (count *atomic.Int64) {
	count = new(atomic.Int64)
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		n := count.Add(1) - 1
		if n < at/2 || n-at/2 >= requests {
			serve.ServeHTTP(w, r)
			return
		}
		if n == at/2 && at%2 == 1 {
			serve.ServeHTTP(httptest.NewRecorder(), r)
		}
		fakes3.Refuse(w, http.StatusForbidden, "AccessDenied") // which the block server does not try again
	})
	return count
}

func TestAnOutageAtEveryRequestOfAnOpeningIsAnIOError(t *testing.T) {
	for at, isOver := int64(0), false; !isOver; at++ {
		m := newMachine(t)
		check(t, m.open(t, sealedproto.ModeCreate).Close())
		m.refuseFrom(at, math.MaxInt64)
		volume, err := m.tryOpen(sealedproto.ModeWrite)
		if m.Inject(nil); err == nil {
			isOver, err = true, volume.Close()
		} else if errors.Is(err, syscall.EIO) && strings.Contains(err.Error(), "AccessDenied") {
			err = nil
		}
		check(t, errors.Join(err, m.state(t).Diff(model.New().State())))
	}
}

// The cache is tiny, so the block server holds blocks, provisional ones among them, when it is replaced.
func TestClientsNoticeNothingOfAnOutageAtAnyRequest(t *testing.T) {
	for at, isOver := int64(0), false; !isOver; at += map[bool]int64{false: 1, true: 7}[testing.Short()] {
		m, want := newMachine(t), model.New()
		volume := m.open(t, sealedproto.ModeCreate)
		count := m.refuseFrom(at, 1+at%3)
		for i := range uint64(3) {
			for directory := range 60 {
				check(t, errors.Join(model.Mkdir(fmt.Sprint(i, "-", directory)).Run(want, volume.Root), model.Mkdir(fmt.Sprint(i, "-", directory, "/a")).Run(want, volume.Root)))
			}
			check(t, errors.Join(model.Replace(fmt.Sprint(i%2), model.Content(i, 700_000)).Run(want, volume.Root), volume.Root.Sync()))
		}
		check(t, volume.Close())
		isOver = count.Load() <= at/2
		m.Inject(nil)
		if err := m.state(t).Diff(want.State()); err != nil {
			t.Fatalf("request %d: %v", at/2, err)
		}
	}
}

func TestASilentServiceIsAskedAgain(t *testing.T) {
	m := newMachine(t)
	check(t, m.open(t, sealedproto.ModeCreate).Close())
	var stalled atomic.Bool
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut && !stalled.Swap(true) {
			<-r.Context().Done()
			return
		}
		serve.ServeHTTP(w, r)
	})
	m.patience = 8 * time.Second
	check(t, m.open(t, sealedproto.ModeWrite).Close())
}

func TestASecondWriterFencesOffTheFirstAndNothingSyncedIsLost(t *testing.T) {
	m := newMachine(t)
	first := m.open(t, sealedproto.ModeCreate)
	check(t, errors.Join(first.Root.WriteFile("synced", model.Content(1, 9000), 0o644), first.Root.SyncAnchored(), first.Root.WriteFile("late", model.Content(2, 9000), 0o644)))
	other := m
	other.anchor = rig.NewAnchor(m.anchor.State())
	second := other.open(t, sealedproto.ModeWrite)
	check(t, errors.Join(second.Root.WriteFile("second", model.Content(3, 9000), 0o644), second.Root.Sync()))
	want := must(model.Read(second.Root))
	if err := cmp.Or(first.Root.Remove("synced"), first.Root.Sync()); !errors.Is(err, syscall.EIO) || first.Close() == nil {
		t.Error("the first writer goes on: ", err)
	}
	check(t, errors.Join(second.Close(), other.state(t).Diff(want)))
	if !bytes.Equal(must(other.open(t, sealedproto.ModeRead).Root.ReadFile("synced")), model.Content(1, 9000)) {
		t.Error("what the first had synced has changed")
	}
}

// Both machines offer the first transaction after one checkpoint.
func TestASecondWritersCommitIsNotTakenForOneWhoseAnswerWasLost(t *testing.T) {
	m := newMachine(t)
	first := m.open(t, sealedproto.ModeCreate)
	other := m
	other.anchor = rig.NewAnchor(m.anchor.State())
	second := other.open(t, sealedproto.ModeWrite)
	check(t, errors.Join(second.Root.Mkdir("other", 0o755), second.Root.Sync()))
	if err := cmp.Or(first.Root.Mkdir("first", 0o755), first.Root.Sync()); !errors.Is(err, syscall.EIO) {
		t.Error("the first writer goes on: ", err)
	}
	check(t, errors.Join(second.Root.Mkdir("second", 0o755), second.Close()))
}

func TestAServiceThatIgnoresConditionsIsRefused(t *testing.T) {
	m := newMachine(t)
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		r.Header.Del("If-Match")
		serve.ServeHTTP(w, r)
	})
	if _, err := m.tryOpen(sealedproto.ModeCreate); err == nil || len(m.Sizes()) > 0 {
		t.Error(err, m.Sizes())
	}
}

func TestDeadObjectsAreCollectedAndAReaderThatMissesThemRaisesNoAlarm(t *testing.T) {
	m := newMachine(t)
	volume := m.open(t, sealedproto.ModeCreate)
	for i := range 160 {
		check(t, errors.Join(volume.Root.WriteFile(fmt.Sprint(i), model.Content(uint64(i), 100<<10), 0o644), volume.Root.Sync()))
	}
	check(t, volume.Close())
	if count := len(m.Sizes()); count > 8 {
		t.Errorf("160 commits have left %d objects", count)
	}
	fenced := m.open(t, sealedproto.ModeWrite)
	for i := range 1100 { // more than one listing holds
		m.Put(fmt.Sprintf("v/data/%08x-%08x-%08x", 1, 7, i), []byte("from a writer that died"))
	}
	m.Put("v/stranger", []byte("not ours"))
	reader := machine{m.Service, rig.NewAnchor(m.anchor.State()), m.patience, m.timeout}.open(t, sealedproto.ModeRead)

	volume = m.open(t, sealedproto.ModeWrite)
	for i := range 160 {
		if i%8 != 0 {
			check(t, volume.Root.Remove(fmt.Sprint(i)))
		}
	}
	want := must(model.Read(volume.Root))
	check(t, errors.Join(volume.Close(), m.state(t).Diff(want)))
	if sizes := m.Sizes(); len(sizes) > 8 || m.Bytes() > 3<<20 || sizes["v/stranger"] == 0 {
		t.Errorf("2 MiB of files have left %v", sizes)
	}
	for _, earlier := range []*rig.Local{reader, fenced} {
		if _, err := earlier.Root.ReadFile("1"); !errors.Is(err, syscall.EIO) {
			t.Error("one whose state was collected: ", err)
		}
	}
}

func TestAWriterThatHasOnlyLookedRaisesNoAlarmWhenItsStateIsCollected(t *testing.T) {
	m := newMachine(t)
	first := m.open(t, sealedproto.ModeCreate)
	check(t, errors.Join(first.Root.WriteFile("file", model.Content(1, 20<<20), 0o644), first.Root.Sync()))
	other := m
	other.anchor = rig.NewAnchor(m.anchor.State())
	second := other.open(t, sealedproto.ModeWrite)
	check(t, errors.Join(first.Root.Remove("file"), first.Close()))
	if _, err := second.Root.ReadFile("file"); !errors.Is(err, syscall.EIO) || errors.Is(err, ipc.ErrIntegrity) {
		t.Error(err)
	}
}

func TestChangingTheKeysEndsTheSessionBefore(t *testing.T) {
	b := newMachine(t).bucket
	open := func(session byte) *Store {
		s := New(b(), false)
		t.Cleanup(s.Close)
		must(s.Load(&blockproto.LoadRequest{Writable: true, Session: [16]byte{session}}))
		return s
	}
	one := blockproto.Extent{End: 1}
	provisional := &blockproto.Batch{Writes: []blockproto.Write{{Extent: one, Hints: blockproto.Provisional}}}
	crashed := open(1)
	check(t, errors.Join(crashed.Checkpoint(&blockproto.Checkpoint{Record: []byte("record")}),
		crashed.Commit(provisional, model.Content(1, blockSize), []byte("transaction"))))
	check(t, open(2).SetKeys([]byte("keys")))
	if pieces, _, err := open(2).locate(blockproto.Extents{one}, make([]byte, blockSize), false); err != nil || len(pieces) > 0 {
		t.Errorf("a successor has the provisional block of a session that is over, in a pack that was swept: %v", err)
	}
}

func TestAStagedStoreReplacesOnlyTheOneThatItWasBegunBeside(t *testing.T) {
	m := newMachine(t)
	check(t, m.open(t, sealedproto.ModeCreate).Close())
	stage := func(meanwhile func()) {
		s := New(m.bucket(), true)
		must(s.Load(&blockproto.LoadRequest{Writable: true}))
		meanwhile()
		check(t, s.Checkpoint(&blockproto.Checkpoint{Record: []byte("staged")}))
	}
	stage(func() {
		writer := m.open(t, sealedproto.ModeWrite)
		check(t, errors.Join(writer.Root.Mkdir("meanwhile", 0o755), writer.Close()))
	})
	if Promote(m.bucket(), false) == nil {
		t.Error("a writer's commits are thrown away")
	}
	stage(func() {})
	old := m.Sizes()
	check(t, Promote(m.bucket(), true))
	s := New(m.bucket(), false)
	if loaded := must(s.Load(&blockproto.LoadRequest{Writable: true})); string(loaded.Checkpoint) != "staged" {
		t.Errorf("it holds %q", loaded.Checkpoint)
	}
	check(t, s.SetKeys([]byte("which is followed by a sweep")))
	s.Close()
	if now := m.Sizes(); len(now) != len(old) { // the kept head is in the place of the staged one
		t.Errorf("it held %v, and holds %v", old, now)
	}
}

func TestAFrozenCheckpointOutlastsCollection(t *testing.T) {
	s := New(newMachine(t).bucket(), false)
	must(s.Load(&blockproto.LoadRequest{Writable: true}))
	all := blockproto.Extent{End: blockproto.BatchBlocks}
	for version := range uint64(3) {
		check(t, errors.Join(s.Write(&blockproto.Batch{Writes: []blockproto.Write{{Extent: all}}}, model.Content(version, service.SizeOf(all))),
			s.Checkpoint(&blockproto.Checkpoint{Record: []byte("record")})))
		if version == 0 {
			check(t, s.Freeze(true))
		}
	}
	s.Close()
	s.cache = bucket.NewCache(s.bucket)
	got := make([]byte, service.SizeOf(all))
	if check(t, s.Read(blockproto.Extents{all}, got, true)); !bytes.Equal(got, model.Content(0, len(got))) {
		t.Error("it has changed")
	}
}

func TestDamageInTheBucketIsAnIntegrityError(t *testing.T) {
	m := newMachine(t)
	volume := m.open(t, sealedproto.ModeCreate)
	check(t, errors.Join(volume.Root.WriteFile("file", model.Content(1, 9000), 0o644), volume.Close()))
	for name := range m.Sizes() {
		whole := m.Get(name)
		for _, damaged := range [][]byte{make([]byte, len(whole)), whole[:len(whole)/3], nil} {
			m.Put(name, damaged)
			volume, err := m.tryOpen(sealedproto.ModeRead)
			if err == nil {
				_, err = model.Read(volume.Root)
				check(t, volume.Close())
			}
			if !errors.Is(err, ipc.ErrIntegrity) {
				t.Errorf("%s with %d bytes: %v", name, len(damaged), err)
			}
		}
		m.Put(name, whole)
	}
}

func TestASyncTakesTwoRequestsWhateverTheFilesSize(t *testing.T) {
	m := newMachine(t)
	volume := m.open(t, sealedproto.ModeCreate)
	file := must(volume.Root.Create("large"))
	must(file.Write(make([]byte, 24<<20)))
	check(t, errors.Join(file.Close(), volume.Close()))
	volume = m.open(t, sealedproto.ModeWrite)
	file = must(volume.Root.OpenFile("large", os.O_WRONLY, 0))
	const syncs = 100
	var puts, sent atomic.Int64
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut {
			puts.Add(1)
			sent.Add(r.ContentLength)
		}
		serve.ServeHTTP(w, r)
	})
	for i := range int64(syncs) {
		must(file.WriteAt(make([]byte, blockSize), i*blockSize))
		check(t, file.Sync())
	}
	if t.Logf("%d requests, %d bytes", puts.Load(), sent.Load()); puts.Load() > 2*syncs+10 || sent.Load() > syncs*16<<10 {
		t.Error("that is too much")
	}
}
