package memory

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func newMemory(t *testing.T, key string) *Memory {
	state, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = state.Close() })
	m := &Memory{Master: &sealedproto.Secret{}, Credential: sealedproto.Credential{Text: []byte(key), IsRecoveryKey: true}}
	m.Anchors.FD = ipc.FD(state.Fd())
	return m
}

func TestOnlyTheCallerThatHasLockedGetsTheSecretAndOnlyOnce(t *testing.T) {
	master := &sealedproto.Secret{1}
	key := string(keyslots.FormatRecoveryKey(master))
	stale := &sealedproto.UnsealRequest{Mode: sealedproto.ModeStale, HasCheckpoint: true}
	for name, c := range map[string]struct {
		key                 string
		skipsLock, isOthers bool
		mode                sealedproto.Mode
		isReleased          bool
	}{
		"after locking":            {key: key, mode: sealedproto.ModeStale, isReleased: true},
		"as an earlier fs server":  {key: key, mode: sealedproto.ModeStale, skipsLock: true, isReleased: true},
		"for another caller":       {key: key, mode: sealedproto.ModeStale, isOthers: true},
		"in another mode":          {key: key, mode: sealedproto.ModeAdopt},
		"after a wrong credential": {key: "wrong", mode: sealedproto.ModeStale},
	} {
		m := newMemory(t, c.key)
		caller := &client{Memory: m}
		if !c.skipsLock {
			if err := caller.lock(stale); (err == nil) != (c.key == key) {
				t.Fatalf("%s, locking: %v", name, err)
			}
		}
		if c.isOthers {
			caller = &client{Memory: m}
		}
		reply, err := caller.unseal(&sealedproto.UnsealRequest{Mode: c.mode, HasCheckpoint: true})
		if c.isReleased && (err != nil || *reply.(*sealedproto.Unsealed).Master != *master) || !c.isReleased && !errors.Is(err, ipc.ErrDenied) {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := caller.unseal(stale); !errors.Is(err, ipc.ErrDenied) || len(bytes.Trim(m.Credential.Text, "\x00")) > 0 {
			t.Errorf("%s, a second time: %v, or the credential was kept", name, err)
		}
	}
}
