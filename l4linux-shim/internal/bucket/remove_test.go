package bucket

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
	"github.com/trustedfs/trustedfs/tests/fakes3"
)

func settingsOf(service *fakes3.Service) bucketsettings.Settings {
	return bucketsettings.Settings{
		Endpoint: strings.TrimPrefix(service.URL, "http://"), IsPlain: true, Region: "us-east-1", Bucket: fakes3.Bucket,
		AccessKey: "access", SecretKey: "secret", RetryTimeout: time.Minute,
	}
}

func TestARefusedDeletionIsAnErrorAndIsRetriedOnlyIfItMayPass(t *testing.T) {
	for name, c := range map[string]struct {
		firstAnswer fakes3.Fault // later requests succeed
		want        error
		requests    int64
	}{
		"each object is denied": {fakes3.RefuseDeletions("AccessDenied"), syscall.EIO, 1},
		"the request is denied": {func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			fakes3.Refuse(w, http.StatusForbidden, "AccessDenied")
		}, syscall.EIO, 1},
		"the service fails once": {fakes3.RefuseDeletions("InternalError"), nil, 2},
		"the object is missing":  {fakes3.RefuseDeletions("NoSuchKey"), nil, 1},
	} {
		t.Run(name, func(t *testing.T) {
			service := fakes3.Start(t)
			service.Put("object", []byte("content"))
			service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
				service.Inject(nil)
				c.firstAnswer(w, r, serve)
			})
			b, err := Open(settingsOf(service))
			if err == nil {
				err = b.Remove([]string{"object"})
			}
			if !errors.Is(err, c.want) || err != nil && !strings.Contains(err.Error(), "AccessDenied") {
				t.Errorf("got %v, want %v", err, c.want)
			}
			if got := service.Requests.Load(); got != c.requests {
				t.Errorf("the removal has taken %d requests, want %d", got, c.requests)
			}
		})
	}
}

// A refused deletion has no HTTP status of its own, and so looks like a failure of the network, which is retried until the time-out.
func TestARefusedDeletionIsGivenUpAlthoughARoleRenewsItsCredentials(t *testing.T) {
	service := fakes3.Start(t)
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if service.Requests.Load() > maxRenewals {
			service.Inject(nil) // one request too many would succeed
		}
		fakes3.RefuseDeletions("AccessDenied")(w, r, serve)
	})
	task, command, err := ipc.Pair()
	if err != nil {
		t.Fatal(err)
	}
	defer task.Close()
	first := bucketsettings.Access{Settings: settingsOf(service), Generation: 1}
	go func() {
		defer command.Close()
		for next, query := first, make([]byte, bucketsettings.MaxQuery); ; {
			if n, _ := ignoringEINTR(syscall.Read, command, query); n <= 0 {
				return
			}
			next.Generation++
			next.AccessKey = fmt.Sprint("access", next.Generation)
			_, _ = ignoringEINTR(syscall.Write, command, ipc.Append(query[:len(bucketsettings.ID{})], &next))
		}
	}()
	b, err := open(newCredentialCache(first, &socket{fd: task}), nil)
	if err == nil {
		err = b.Remove([]string{"object"})
	}
	if requests := service.Requests.Load(); !errors.Is(err, syscall.EIO) || requests != 1+maxRenewals {
		t.Errorf("got %v after %d requests", err, requests)
	}
}
