package tests

import (
	"os"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
)

func TestABucketThatRefusesDeletionsStaysUsableAndIsCleanedLater(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	check(t, os.WriteFile(f.path("file"), model.Content(1, size), 0o600))
	f.tfs(0, "put", "STORE", "file", "file")

	service.Inject(fakes3.RefuseDeletions("AccessDenied"))
	check(t, os.WriteFile(f.path("file"), []byte("shorter"), 0o600))
	f.tfs(0, "put", "STORE", "file", "file")
	_, stderr := f.tfs(0, "compact", "STORE")
	if wantText(t, stderr, "1.1 MiB are kept"); service.Bytes() < size {
		t.Error("the bucket has deleted something")
	}
	// The old passphrase still opens the key slots that the bucket keeps, so changing it must not pass for a success.
	f.tfs(1, "key", "passwd", "STORE", "--new-passfile=key")

	service.Inject(nil)
	f.tfs(0, "compact", "STORE")
	keyFiles := 0
	for name := range service.Sizes() {
		if strings.HasSuffix(name, ".keys") {
			keyFiles++
		}
	}
	if service.Bytes() > size/4 || keyFiles != 2 {
		t.Errorf("the bucket still holds %v", service.Sizes())
	}
	f.wantStored("file", "shorter")
}
