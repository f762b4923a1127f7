package objectserver

import (
	"cmp"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests run the real share server on the real object server, in this process.

func keyOf(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(append(make([]byte, 31), seed))
}

func serve(run func(root ipc.FD) error) (*ipc.Cap, chan error) {
	near, far, err := ipc.Pair()
	ended := make(chan error, 1)
	go func() { ended <- run(far) }()
	return expect.Must(ipc.Adopt(expect.Must(near, err))), ended
}

// withShare opens it on a machine that has never seen it.
func withShare(t *testing.T, files *simfs.FS, key ed25519.PrivateKey, mode sealedproto.Mode, use func(root *client.Dir, administration *ipc.Cap) error) error {
	state := expect.Must(os.Open(t.TempDir()))
	defer state.Close()
	storage, _ := serve(func(root ipc.FD) error {
		Serve(root, NewDirectory(files))
		return nil
	})
	identity := shareproto.Identity{KeyFile: pem.EncodeToMemory(expect.Must(ssh.MarshalPrivateKey(key, ""))), Terms: shareproto.Terms{MaxAge: time.Hour}}
	server, ended := serve(func(root ipc.FD) error {
		return share.Serve(root, share.Config{Storage: storage, State: ipc.FD(state.Fd()), Identity: identity, Mode: mode})
	})
	root, err := server.Derive(ipc.All, "")
	if err == nil {
		err = use(client.New(root, nil), expect.Must(server.Derive(ipc.All, shareproto.Selector)))
	}
	server.Close()
	return cmp.Or(err, <-ended)
}

func TestAPowerCutAtEveryStepLeavesAShareOldOrNew(t *testing.T) {
	owner, member := keyOf(1), keyOf(2)
	change := &shareproto.Change{Path: "/d", Keys: []shareproto.PublicKey{shareproto.PublicKey(member[32:])}, Write: true}
	write := func(ops ...model.Op) func(*client.Dir, *ipc.Cap) error {
		return func(root *client.Dir, _ *ipc.Cap) (err error) {
			for _, op := range ops {
				err = cmp.Or(err, op.Do(root))
			}
			return err
		}
	}
	call := func(op ipc.Op, request, reply ipc.Message) func(*client.Dir, *ipc.Cap) error {
		return func(_ *client.Dir, administration *ipc.Cap) error { return administration.Call(op, request, reply) }
	}
	// shown is what both see, or that they are refused.
	shown := func(files *simfs.FS) (both []string) {
		for _, key := range []ed25519.PrivateKey{owner, member} {
			err := withShare(t, files, key, sealedproto.ModeRead, func(root *client.Dir, _ *ipc.Cap) error {
				state, err := model.Read(root)
				both = append(both, slices.DeleteFunc(state, func(line string) bool { return line[:3] == `"."` })...)
				return err
			})
			if both = append(both, fmt.Sprint(errors.Is(err, ipc.ErrDenied))); err != nil && !errors.Is(err, ipc.ErrDenied) {
				t.Fatal(err)
			}
		}
		return both
	}
	files, random := simfs.New(), rand.New(rand.NewPCG(1, 2))
	if err := withShare(t, files, owner, sealedproto.ModeCreate, write()); err != nil {
		t.Fatal(err)
	}
	cuts := 0
	steps := []struct {
		key ed25519.PrivateKey
		do  func(*client.Dir, *ipc.Cap) error
	}{
		{owner, write(model.Mkdir("d"), model.Replace("d/a", model.Content(1, 30_000)), model.Replace("b", model.Content(2, 100)))},
		{owner, call(shareproto.OpGrant, change, nil)},
		{member, write(model.Write("d/a", 5000, model.Content(3, 9000)), model.Replace("d/draft", nil), model.Rename("d/draft", "d/c"))},
		{owner, call(shareproto.OpRevoke, change, nil)},
		{owner, call(shareproto.OpCollect, new(shareproto.Grace), new(shareproto.Count))},
		{owner, write(model.Replace("large", model.Content(4, 5<<20)), model.Replace("note", model.Content(5, 5000)))},
		{owner, write(model.Replace("large", nil))},
		{owner, func(_ *client.Dir, administration *ipc.Cap) error {
			var done shareproto.Repacked
			if err := administration.Call(shareproto.OpRepack, new(shareproto.Repacking), &done); err != nil || done.Rewritten == 0 {
				return cmp.Or(err, errors.New("nothing was repacked"))
			}
			return nil
		}},
	}
	for i, step := range steps[:rig.Effort(5, len(steps))] { // repacking needs some MiB to be worth it
		before := shown(files)
		var crashes []*simfs.FS
		files.Locked(func() {
			files.Before = func(call simfs.Call) error {
				if call.Changes {
					crashes = append(crashes, files.PowerCut(random), files.PowerCut(random))
				}
				return nil
			}
		})
		if err := withShare(t, files, step.key, sealedproto.ModeWrite, step.do); err != nil {
			t.Fatal(err)
		}
		files.Locked(func() { files.Before = nil })
		after := shown(files)
		if durable := shown(files.PowerCut(random)); !slices.Equal(durable, after) {
			t.Errorf("step %d was not durable: %v", i, durable)
		}
		for _, crashed := range crashes {
			if got := shown(crashed); !slices.Equal(got, before) && !slices.Equal(got, after) {
				t.Errorf("a cut in step %d leaves %v", i, got)
			}
		}
		cuts += len(crashes)
	}
	if cuts < 50 {
		t.Errorf("only %d cuts were taken", cuts)
	}
}
