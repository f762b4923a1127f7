package bucket

import (
	"errors"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
	"github.com/trustedfs/trustedfs/tests/fakes3"
)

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
			b, err := Open(bucketsettings.Settings{
				Endpoint: strings.TrimPrefix(service.URL, "http://"), IsPlain: true, Region: "us-east-1", Bucket: fakes3.Bucket,
				AccessKey: "access", SecretKey: "secret", Patience: time.Minute,
			})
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
