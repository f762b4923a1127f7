package anchor

import (
	"errors"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func scratch(t *testing.T) Directory {
	directory, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = directory.Close() })
	return Directory{ipc.FD(directory.Fd())}
}

func TestASecondReaderCannotMoveTheAnchorBack(t *testing.T) {
	d, volume := scratch(t), sealedproto.VolumeID{1}
	version := func(n uint64) sealedproto.State { return sealedproto.State{Sequence: n} }
	for _, step := range []struct {
		from, to uint64
		want     error
	}{{0, 7, nil}, {7, 10, nil}, {7, 10, nil}, {7, 8, ipc.ErrFreshness}} {
		if err := d.Advance(volume, version(step.from), version(step.to)); !errors.Is(err, step.want) {
			t.Errorf("%+v: %v", step, err)
		}
	}
	if state, err := d.Read(volume); err != nil || state != version(10) {
		t.Error(state, err)
	}
}

func TestWhatAPowerCutLeavesOfAnUpdateIsIgnored(t *testing.T) {
	d, volume, old, next := scratch(t), sealedproto.VolumeID{1}, sealedproto.State{Sequence: 1}, sealedproto.State{Sequence: 2}
	for length := range len(anchorText(next)) + 1 {
		err := errors.Join(d.replaceFile(volume.String()+".anchor", anchorText(old)), d.replaceFile(volume.String()+".anchor.DRAFT", anchorText(next)[:length]))
		if state, readErr := d.Read(volume); errors.Join(err, readErr, d.Advance(volume, old, next)) != nil || state != old {
			t.Fatal(length, state, err, readErr)
		}
	}
}
