package keyslots

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	recoveryPrefix = "TFS1"
	checksumSize   = 3 // which also fills the last base32 character
	groupSize      = 7
)

func withChecksum(master sealedproto.Secret) []byte {
	checksum := sha256.Sum256(append([]byte("trustedfs/1 recovery\x00"), master[:]...))
	return append(master[:], checksum[:checksumSize]...)
}

// FormatRecoveryKey writes master so that people can copy it.
func FormatRecoveryKey(master sealedproto.Secret) sealedproto.RecoveryKey {
	key := recoveryPrefix
	for group := range slices.Chunk(base32.StdEncoding.AppendEncode(nil, withChecksum(master)), groupSize) {
		key += "-" + string(group)
	}
	return sealedproto.RecoveryKey(key)
}

// ParseRecoveryKey ignores case, spaces and dashes, and reads the digits that
// base32 lacks as the letters that they look like.
func ParseRecoveryKey(key string) (master sealedproto.Secret, err error) {
	key = strings.ToUpper(strings.Join(strings.Fields(strings.ReplaceAll(key, "-", " ")), ""))
	letters, ok := strings.CutPrefix(key, recoveryPrefix)
	if !ok {
		return master, fmt.Errorf("%w: this is not a recovery key, which begins with %s-", ipc.ErrDenied, recoveryPrefix)
	}
	decoded, err := base32.StdEncoding.DecodeString(strings.NewReplacer("0", "O", "1", "I", "8", "B").Replace(letters))
	if copy(master[:], decoded); err != nil || !bytes.Equal(decoded, withChecksum(master)) {
		return sealedproto.Secret{}, fmt.Errorf("%w: the recovery key is mistyped", ipc.ErrDenied)
	}
	return master, nil
}
