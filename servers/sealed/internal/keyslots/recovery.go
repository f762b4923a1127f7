package keyslots

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	recoveryPrefix = "TFS1"
	checksumSize   = 3 // which also fills the last base32 character
	groupSize      = 7
)

func withChecksum(master *sealedproto.Secret) []byte {
	hash := sha256.New()
	hash.Write([]byte("trustedfs/1 recovery\x00"))
	hash.Write(master[:])
	defer hash.Write(make([]byte, 2*hash.BlockSize())) // overwrites the hash's copy of the secret
	return slices.Concat(master[:], hash.Sum(nil)[:checksumSize])
}

// ParseRecoveryKey fills master, and leaves no copy of it. It ignores case, spaces and
// dashes, and reads the digits that base32 lacks as the letters that they look like.
func ParseRecoveryKey(master *sealedproto.Secret, typed []byte) error {
	key := bytes.Map(func(r rune) rune {
		if r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return cmp.Or(map[rune]rune{'0': 'O', '1': 'I', '8': 'B'}[r], unicode.ToUpper(r))
	}, typed)
	defer clear(key)
	letters, ok := bytes.CutPrefix(key, []byte(strings.Replace(recoveryPrefix, "1", "I", 1)))
	if !ok {
		return fmt.Errorf("%w: this is not a recovery key, which begins with %s-", ipc.ErrDenied, recoveryPrefix)
	}
	decoded, err := base32.StdEncoding.AppendDecode(nil, letters)
	defer clear(decoded)
	copy(master[:], decoded)
	expected := withChecksum(master)
	defer clear(expected)
	if err != nil || !bytes.Equal(decoded, expected) {
		return fmt.Errorf("%w: the recovery key is mistyped", ipc.ErrDenied)
	}
	return nil
}
