package keyslots

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

var (
	secret = sealedproto.Secret{1, 2, 31: 3}
	cheap  = Cost{Passes: 1, Kibibytes: 8, Lanes: 1}
)

func TestOnlyThePassphraseUnlocks(t *testing.T) {
	slots := must(Decode(New(secret, []byte("right"), cheap).Encode()))
	if got, err := slots.Unlock([]byte("right")); err != nil || got != secret {
		t.Error(got, err)
	}
	if _, err := slots.Unlock([]byte("wrong")); !errors.Is(err, ipc.ErrDenied) {
		t.Error(err)
	}
}

func TestDamageAndCostlySlotsAreIntegrityErrors(t *testing.T) {
	slots := New(secret, []byte("right"), cheap)
	whole := slots.Encode()
	var forms [][]byte
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1
		forms = append(forms, flipped, whole[:i])
	}
	for _, slots.slots[0].cost = range []Cost{{1, 1 << 31, 1}, {1 << 31, 8, 1}, {0, 8, 1}, {1, 8, 0}} {
		forms = append(forms, slots.Encode())
	}
	for _, form := range forms {
		if _, err := Decode(form); !errors.Is(err, ipc.ErrIntegrity) {
			t.Fatalf("%x: %v", form, err)
		}
	}
}

func checksummed(body []byte) []byte {
	checksum := sha256.Sum256(body)
	return append(body, checksum[:]...)
}

func TestANewerFormatIsNamed(t *testing.T) {
	if _, err := Decode(checksummed([]byte(magic + "\x02"))); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Error(err)
	}
}

func TestRecoveryKeysSurviveCopyingByHand(t *testing.T) {
	key := string(FormatRecoveryKey(secret))
	for _, typed := range []string{key, strings.ToLower(key), " " + strings.ReplaceAll(key, "-", " "), strings.NewReplacer("O", "0", "I", "1", "B", "8").Replace(key)} {
		if got, err := ParseRecoveryKey(typed); err != nil || got != secret {
			t.Errorf("%q: %v", typed, err)
		}
	}
	for i := range key {
		if _, err := ParseRecoveryKey(key[:i] + "Z" + key[i+1:]); key[i] != 'Z' && !errors.Is(err, ipc.ErrDenied) {
			t.Errorf("a slip at %d: %v", i, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(ipc.Marshal(New(secret, []byte("right"), cheap)))
	f.Fuzz(func(t *testing.T, body []byte) {
		encoded := checksummed(append([]byte(magic+"\x01"), body...))
		if slots, err := Decode(encoded); err == nil && !bytes.Equal(slots.Encode(), encoded) {
			t.Fatal("it accepts a second encoding")
		}
	})
}

func FuzzRecoveryKey(f *testing.F) {
	f.Add(string(FormatRecoveryKey(secret)))
	f.Fuzz(func(t *testing.T, typed string) {
		if master, err := ParseRecoveryKey(typed); err == nil && must(ParseRecoveryKey(string(FormatRecoveryKey(master)))) != master {
			t.Fatal("the key does not come back")
		} else if err != nil && !errors.Is(err, ipc.ErrDenied) {
			t.Fatal(err)
		}
	})
}
