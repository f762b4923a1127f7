package anchor

import (
	"errors"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func TestAnUnfinishedCreationCountsOnlyAtItsLocationAndUntilTheNext(t *testing.T) {
	state, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer state.Close()
	var d Directory
	d.FD = ipc.FD(state.Fd())
	givenUp, next := sealedproto.VolumeID{1}, sealedproto.VolumeID{2}
	want := func(before error, location string, volume sealedproto.VolumeID, want bool) {
		t.Helper()
		if got, err := d.IsUnfinished(location, volume); errors.Join(before, err) != nil || got != want {
			t.Errorf("%v at %s: %v, %v, %v", volume, location, got, before, err)
		}
	}
	want(d.BeginCreation("/a", givenUp), "/a", givenUp, true)
	want(nil, "/b", givenUp, false)
	want(d.BeginCreation("/a", next), "/a", givenUp, false)
	want(d.EndCreation("/a"), "/a", next, false)
}
