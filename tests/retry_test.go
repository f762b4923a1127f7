package tests

import (
	"os"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// withMode runs use while a file has another mode. That binds the tasks even under root, since they have no capabilities.
func withMode(t testing.TB, name string, mode os.FileMode, use func()) {
	before := must(os.Stat(name)).Mode()
	check(t, os.Chmod(name, mode))
	defer func() { check(t, os.Chmod(name, before)) }()
	use()
}

func TestNoNumberOfWritersThatCannotAnchorMakesAFork(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	older := takeSnapshot(f.Store)
	f.write(map[string][]byte{"file": []byte("kept")})
	anchored := takeSnapshot(f.Store)
	withMode(t, f.State, 0o500, func() {
		modes := []sealedproto.Mode{sealedproto.ModeWrite, sealedproto.ModeRepair, sealedproto.ModeAdopt}
		for retry := range rig.Effort(132, 400) { // a checkpoint names 128 writers
			wantError(t, f.tryOpen(modes[retry%len(modes)]), syscall.EACCES)
		}
	})
	if content, _ := f.tfs(0, "cat", "STORE", "file"); content != "kept" {
		t.Errorf("the file holds %q", content)
	}
	for _, stale := range []snapshot{older, anchored} {
		stale.restore(t, f.Store)
		wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrFreshness)
	}
}
