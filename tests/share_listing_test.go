package tests

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
)

func TestADamagedDirectoryOfAShareIsReportedOnce(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	owner.invite("/", "--write").share(0, "mkdir", "new")
	owner.share(0, "refresh")
	for _, pack := range must(filepath.Glob(owner.Store + "/members/*/*.pack")) {
		check(t, os.Remove(pack))
	}
	reports := 0
	for _, err := range owner.open().Root.Entries() {
		if wantError(t, err, ipc.ErrIntegrity); reports == 2 {
			break
		}
		reports++
	}
	if reports != 1 {
		t.Errorf("the damage was reported %d times", reports)
	}
}
