package volumetest

import (
	"errors"
	"fmt"
	"io"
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
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketstore"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type machine struct {
	*fakes3.Service
	id       machineid.ID
	anchor   *rig.Anchor
	patience time.Duration
	timeout  time.Duration // of the fs server
}

func newMachine(t *testing.T) machine {
	return machine{fakes3.Start(t), 1, &rig.Anchor{}, time.Minute, time.Minute}
}

func (m machine) bucket() *bucket.Bucket {
	return expect.Must(bucket.Open(bucketsettings.Settings{
		Endpoint: strings.TrimPrefix(m.URL, "http://"), IsPlain: true, Region: "here", Bucket: fakes3.Bucket, Prefix: "v/",
		AccessKey: rig.AccessKey, SecretKey: rig.SecretKey, RetryTimeout: m.patience,
	}))
}

func (m machine) tryOpen(mode sealedproto.Mode) (*rig.Local, error) {
	return rig.StartLocalWithin(m.timeout, func(root ipc.FD) { service.Serve(root, segments.NewServer(bucketstore.Config(m.bucket(), m.id))) }, m.anchor, mode, 1)
}

func (m machine) open(t *testing.T, mode sealedproto.Mode) *rig.Local {
	t.Helper()
	volume, err := m.tryOpen(mode)
	expect.NoError(t, err)
	t.Cleanup(func() { _ = volume.Close() })
	return volume
}

// another returns a machine that has the anchor of this one.
func (m machine) another() machine {
	m.id, m.anchor = m.id+1, rig.NewAnchor(m.anchor.State())
	return m
}

// state is what another machine finds in the bucket alone.
func (m machine) state(t *testing.T) model.State {
	t.Helper()
	m.anchor = rig.NewAnchor(m.anchor.State())
	volume := m.open(t, sealedproto.ModeRead)
	defer volume.Close()
	return expect.Must(model.Read(volume.Root))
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
		for range map[bool]int{false: rig.Efforts(100, 350, 350), true: 100}[testing.Short()] {
			expect.NoError(t, generator.Next(want).Run(want, volume.Root))
		}
		expect.NoError(t, volume.Root.Sync())
		expect.NoError(t, errors.Join(expect.Must(model.Read(volume.Root)).Diff(want.State()), volume.Close(), m.state(t).Diff(want.State())))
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
		expect.NoError(t, m.open(t, sealedproto.ModeCreate).Close())
		m.refuseFrom(at, math.MaxInt64)
		volume, err := m.tryOpen(sealedproto.ModeWrite)
		if m.Inject(nil); err == nil {
			isOver, err = true, volume.Close()
		} else if errors.Is(err, syscall.EIO) && strings.Contains(err.Error(), "AccessDenied") {
			err = nil
		}
		expect.NoError(t, errors.Join(err, m.state(t).Diff(model.New().State())))
	}
}

// The cache is tiny, so the block server holds blocks, provisional ones among them, when it is replaced.
func TestClientsNoticeNothingOfAnOutageAtAnyRequest(t *testing.T) {
	for at, isOver := int64(0), false; !isOver; at += map[bool]int64{false: int64(rig.Efforts(3, 1, 1)), true: 7}[testing.Short()] {
		m, want := newMachine(t), model.New()
		volume := m.open(t, sealedproto.ModeCreate)
		count := m.refuseFrom(at, 1+at%3)
		for i := range uint64(3) {
			for directory := range 60 {
				expect.NoError(t, errors.Join(model.Mkdir(fmt.Sprint(i, "-", directory)).Run(want, volume.Root), model.Mkdir(fmt.Sprint(i, "-", directory, "/a")).Run(want, volume.Root)))
			}
			expect.NoError(t, errors.Join(model.Replace(fmt.Sprint(i%2), model.Content(i, 700_000)).Run(want, volume.Root), volume.Root.Sync()))
		}
		expect.NoError(t, volume.Close())
		isOver = count.Load() <= at/2
		m.Inject(nil)
		if err := m.state(t).Diff(want.State()); err != nil {
			t.Fatalf("request %d: %v", at/2, err)
		}
	}
}

func TestASilentServiceIsAskedAgain(t *testing.T) {
	m := newMachine(t)
	expect.NoError(t, m.open(t, sealedproto.ModeCreate).Close())
	var stalled atomic.Bool
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut && !stalled.Swap(true) {
			_, _ = io.Copy(io.Discard, r.Body) // or the server would not notice the client's leaving
			<-r.Context().Done()
			return
		}
		serve.ServeHTTP(w, r)
	})
	m.patience = 8 * time.Second
	volume := m.open(t, sealedproto.ModeWrite)
	if expect.NoError(t, errors.Join(volume.Root.Mkdir("a", 0o755), volume.Close())); !stalled.Load() {
		t.Error("nothing was uploaded")
	}
}

func TestTwoWritersAtOnceLoseNothingOnAServiceThatIgnoresConditions(t *testing.T) {
	m := newMachine(t)
	m.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		r.Header.Del("If-Match")
		r.Header.Del("If-None-Match")
		serve.ServeHTTP(w, r)
	})
	expect.NoError(t, m.open(t, sealedproto.ModeCreate).Close())
	machines := []machine{m, m.another()}
	expect.NoError(t, machines[1].open(t, sealedproto.ModeAdopt).Close())
	volumes, models := []*rig.Local{m.open(t, sealedproto.ModeWrite), machines[1].open(t, sealedproto.ModeWrite)}, []*model.FS{model.New(), model.New()}
	for step := range uint64(12) {
		i := step % 2
		expect.NoError(t, errors.Join(model.Replace(fmt.Sprint(step%3), model.Content(step, 300_000)).Run(models[i], volumes[i].Root), volumes[i].Root.Sync(), compact(volumes[i])))
	}
	expect.NoError(t, errors.Join(volumes[0].Close(), volumes[1].Close()))
	for i, one := range machines {
		if _, err := one.tryOpen(sealedproto.ModeWrite); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("machine %d: %v", i, err)
		}
		expect.NoError(t, compare(one.open(t, sealedproto.ModeStale).Root, models[i]))
	}
}

func TestDeadObjectsAreRemovedAndWhoeverMissesThemRaisesNoAlarm(t *testing.T) {
	m := newMachine(t)
	volume := m.open(t, sealedproto.ModeCreate)
	for i := range 160 {
		expect.NoError(t, errors.Join(volume.Root.WriteFile(fmt.Sprint(i), model.Content(uint64(i), 100<<10), 0o644), volume.Root.Sync()))
	}
	expect.NoError(t, volume.Close())
	m.Put("v/stranger", []byte("not ours"))
	other := m.another()
	other.timeout = 200 * time.Millisecond
	lookers := []*rig.Local{other.open(t, sealedproto.ModeRead), other.open(t, sealedproto.ModeWrite)}

	volume = m.open(t, sealedproto.ModeWrite)
	for i := range 160 {
		if i%8 != 0 {
			expect.NoError(t, volume.Root.Remove(fmt.Sprint(i)))
		}
	}
	want := expect.Must(model.Read(volume.Root))
	expect.NoError(t, errors.Join(compact(volume), volume.Close(), m.state(t).Diff(want)))
	if sizes := m.Sizes(); len(sizes) > 8 || m.Bytes() > 3<<20 || sizes["v/stranger"] == 0 {
		t.Errorf("2 MiB of files have left %v", sizes)
	}
	for _, earlier := range lookers {
		if _, err := earlier.Root.ReadFile("1"); !errors.Is(err, syscall.EIO) || errors.Is(err, ipc.ErrIntegrity) {
			t.Error("one whose state was removed: ", err)
		}
	}
}

func TestAStagedStoreReplacesOnlyTheOneThatItWasBegunBeside(t *testing.T) {
	m := newMachine(t)
	expect.NoError(t, m.open(t, sealedproto.ModeCreate).Close())
	opening := &blockproto.Opening{LoadRequest: blockproto.LoadRequest{Writable: true}, Key: blockproto.LayoutKey{1}}
	stage := func(meanwhile func()) {
		expect.NoError(t, bucketstore.DiscardStaged(m.bucket()))
		staged := segments.NewServer(bucketstore.Staged(m.bucket(), 1))
		expect.Must(staged.Open(opening))
		meanwhile()
		expect.NoError(t, staged.SetKeys([]byte("staged slots")))
		expect.Must(staged.Checkpoint(&blockproto.LabelledCheckpoint{Label: blockproto.Label{Sequence: 1}, Checkpoint: blockproto.Checkpoint{Record: []byte("staged")}}))
	}
	stage(func() {
		writer := m.open(t, sealedproto.ModeWrite)
		expect.NoError(t, errors.Join(writer.Root.Mkdir("meanwhile", 0o755), writer.Close()))
	})
	if bucketstore.Promote(m.bucket(), false) == nil {
		t.Error("a writer's commits are thrown away")
	}
	old := len(m.Sizes())
	stage(func() {})
	expect.NoError(t, errors.Join(bucketstore.Promote(m.bucket(), true), bucketstore.DiscardStaged(m.bucket())))
	promoted := segments.NewServer(bucketstore.Config(m.bucket(), 1))
	if found, keys := expect.Must(promoted.Open(opening)).Checkpoint, expect.Must(promoted.Keys()).Slots; string(found) != "staged" || string(keys) != "staged slots" {
		t.Errorf("it holds %q and %q", found, keys)
	}
	if now := m.Sizes(); len(now) != old { // the kept objects are in the place of the staged ones
		t.Errorf("it held %d objects, and holds %v", old, now)
	}
}

func TestDamageInTheBucketIsAnIntegrityErrorOrHarmless(t *testing.T) {
	m, want := newMachine(t), model.New()
	volume := m.open(t, sealedproto.ModeCreate)
	expect.NoError(t, errors.Join(model.Replace("file", model.Content(1, 90_000)).Run(want, volume.Root), volume.Close()))
	noticed := 0
	for name := range m.Sizes() {
		whole := m.Get(name)
		for _, damaged := range [][]byte{make([]byte, len(whole)), whole[:len(whole)/3], nil} {
			m.Put(name, damaged)
			volume := m.open(t, sealedproto.ModeRead)
			if err := errors.Join(compare(volume.Root, want), volume.Close()); errors.Is(err, ipc.ErrIntegrity) {
				noticed++
			} else if err != nil {
				t.Errorf("%s with %d bytes: %v", name, len(damaged), err)
			}
		}
		m.Put(name, whole)
	}
	if noticed == 0 {
		t.Error("no object held the file")
	}
}

func TestASyncTakesTwoRequestsWhateverTheFilesSize(t *testing.T) {
	m := newMachine(t)
	volume := m.open(t, sealedproto.ModeCreate)
	file := expect.Must(volume.Root.Create("large"))
	expect.Must(file.Write(make([]byte, 24<<20)))
	expect.NoError(t, errors.Join(file.Close(), volume.Close()))
	volume = m.open(t, sealedproto.ModeWrite)
	file = expect.Must(volume.Root.OpenFile("large", os.O_WRONLY, 0))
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
		expect.Must(file.WriteAt(make([]byte, blockSize), i*blockSize))
		expect.NoError(t, file.Sync())
	}
	if t.Logf("%d requests, %d bytes", puts.Load(), sent.Load()); puts.Load() > 2*syncs+10 || sent.Load() > syncs*16<<10 {
		t.Error("that is too much")
	}
}
