package segments

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestReadsOverlapCommitsAndCleaningInARealDirectory(t *testing.T) {
	t.Parallel()
	directory := must(os.Open(t.TempDir()))
	defer directory.Close()
	expect.NoError(t, os.WriteFile(directory.Name()+"/.DS_Store", nil, 0o600))
	in := storage.InDirectory(vfs.Directory(directory.Fd()))
	defer in.Close()
	c := created(t, in, 1)
	expect.NoError(t, cmp.Or(c.writeRun(9, 0, 100, blockproto.New), c.takeCheckpoint()))
	unchanged := maps.Clone(c.committed.blocks)
	var readers sync.WaitGroup
	var isDone atomic.Bool
	for range 2 {
		readers.Go(func() {
			for s := c.Store; !isDone.Load() && !t.Failed(); time.Sleep(time.Millisecond) {
				if err := compareBlocks(s, unchanged); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for i := 0; i < 15 && !t.Failed(); i++ {
		if err := cmp.Or(c.commit(c.randomBatch()), c.write(c.randomBatch()), c.takeCheckpoint(), c.Compact()); err != nil {
			t.Error(err)
		}
	}
	isDone.Store(true)
	readers.Wait()
	if expect.NoError(t, c.open(request{})); strings.Join(c.UnknownFiles, " ") != ".DS_Store" {
		t.Errorf("the strangers are %q", c.UnknownFiles)
	}
}

func inBucket(service *fakes3.Service) storage.Storage {
	return storage.InBucket(must(bucket.Open(bucketsettings.Settings{
		Endpoint: strings.TrimPrefix(service.URL, "http://"), IsPlain: true, Region: "here", Bucket: fakes3.Bucket, Prefix: "v/",
		AccessKey: rig.AccessKey, SecretKey: rig.SecretKey, RetryTimeout: time.Minute,
	})))
}

func TestABucketThatIsFullRefusesChangesAndLosesNone(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	var refusals atomic.Int64
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut && refusals.Add(-1) >= 0 {
			fakes3.Refuse(w, http.StatusForbidden, "QuotaExceeded")
		} else {
			serve.ServeHTTP(w, r)
		}
	})
	c := created(t, inBucket(service), 3)
	for round := range 30 {
		refusals.Store(1 + c.random.Int64N(4))
		batch := c.randomBatch()
		for _, step := range []func() error{
			func() error { return c.write(batch) }, []func() error{c.takeCheckpoint, func() error { return c.commit(batch) }}[round%2],
		} {
			for err := step(); err != nil; err = step() {
				if !errors.Is(err, syscall.EDQUOT) {
					t.Fatal(err)
				}
			}
		}
		if c.config.Storage = inBucket(service); round%3 == 0 {
			expect.NoError(t, c.open(request{}))
		}
	}
	if expect.NoError(t, cmp.Or(checkUsage(c.Store), c.open(request{}))); c.Others.hasCommits() {
		t.Errorf("a false alarm: %+v", c.Others)
	}
}

func TestABucketNeedsNoConditionAndSurvivesAnyUploadThatIsLost(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	var refuseIn atomic.Int64
	var uploaded sync.Map
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != "" {
			t.Error("a request has a condition")
		}
		if r.Method == http.MethodPut && refuseIn.Add(-1) == 0 {
			fakes3.Refuse(w, http.StatusForbidden, "AccessDenied")
			return
		}
		if _, isAgain := uploaded.LoadOrStore(r.Method+r.URL.Path, true); isAgain && r.Method == http.MethodPut {
			t.Error(r.URL.Path, "is written again")
		}
		serve.ServeHTTP(w, r)
	})
	c := created(t, inBucket(service), 2)
	var batch blockproto.Batch
	batch.Add(2, 0, 0)
	before := service.Requests.Load()
	if expect.NoError(t, c.commit(batch)); service.Requests.Load()-before > 2 {
		t.Errorf("a commit takes %d requests", service.Requests.Load()-before)
	}
	for range 25 {
		refuseIn.Store(1 + c.random.Int64N(6))
		for c.step() == nil { //nolint:revive // until the upload fails
		}
		c.config.Storage = inBucket(service)
		if expect.NoError(t, c.open(request{})); c.Others.hasCommits() {
			t.Fatalf("a false alarm: %+v", c.Others)
		}
	}
	expect.NoError(t, cmp.Or(c.takeCheckpoint(), checkUsage(c.Store)))
}
