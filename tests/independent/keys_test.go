package independent

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base32"
	"slices"
	"strings"

	"golang.org/x/crypto/argon2"
)

var zeroNonce = make([]byte, 12)

func hash(parts ...[]byte) []byte {
	sum := sha256.Sum256(slices.Concat(parts...))
	return sum[:]
}

func mac(key []byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(slices.Concat(parts...))
	return h.Sum(nil)
}

func openGCM(key, nonce, sealed, associated []byte) []byte {
	text, err := must(cipher.NewGCM(must(aes.NewCipher(key)))).Open(nil, nonce, sealed, associated)
	require(err == nil, "a sealed text is not authentic")
	return text
}

// unseal is for a text that follows its nonce.
func unseal(key, sealed, associated []byte) []byte {
	return openGCM(key, sealed[:12], sealed[12:], associated)
}

// A secret is the master secret or a stretched passphrase.
type secret []byte

func (s secret) derive(purpose string, context ...[]byte) []byte {
	return must(hkdf.Expand(sha256.New, s, "trustedfs/1 "+purpose+"\x00"+string(slices.Concat(context...)), 32))
}

func (s secret) volumeID() []byte { return s.derive("volume")[:16] }

func parseRecoveryKey(text []byte) secret {
	groups := strings.Split(strings.TrimSpace(string(text)), "-")
	master, check := cutTail(must(base32.StdEncoding.DecodeString(strings.Join(groups[1:], ""))), 3)
	require(groups[0] == "TFS1" && bytes.HasPrefix(hash([]byte("trustedfs/1 recovery\x00"), master), check), "the recovery key is mistyped")
	return master
}

type keySlot struct {
	passes, kibibytes, lanes uint64
	salt, escrow, wrapped    []byte
}

type keysFile struct {
	volumeID           []byte
	generation         uint64
	slots              []keySlot
	authenticated, mac []byte
}

func parseKeys(stored []byte) (keys keysFile) {
	body, checksum := cutTail(stored, sha256.Size)
	require(bytes.Equal(hash(body), checksum), "the keys file is damaged")
	d := decoder(body)
	d.expect("tfs-keys")
	version := d.varint()
	require(version == 1 || version == 3, "the format is unknown")
	keys.authenticated, keys.mac = cutTail(d, sha256.Size)
	d = keys.authenticated
	keys.volumeID, keys.generation = d.take(16), d.varint()
	require(d.varint() == 0, "this reader has no TPM")
	keys.slots = list(&d, func(d *decoder) keySlot {
		slot := keySlot{d.varint(), d.varint(), d.varint(), d.take(16), d.take(48), d.bytes()}
		require(d.varint() == 0, "this reader has no TPM")
		return slot
	})
	if version == 3 {
		list(&d, (*decoder).varint) // the earlier generations
	}
	d.end()
	return keys
}

func (keys keysFile) authenticate(master secret) {
	require(bytes.Equal(keys.volumeID, master.volumeID()), "the keys file is another volume's")
	require(hmac.Equal(keys.mac, mac(master.derive("keys"), keys.authenticated)), "the keys file is not authentic")
}

// unlock opens the first slot. The passphrase must be in normal form C.
func (keys keysFile) unlock(passphrase string) secret {
	slot := keys.slots[0]
	stretched := secret(argon2.IDKey([]byte(passphrase), slot.salt, uint32(slot.passes), uint32(slot.kibibytes), uint8(slot.lanes), 32))
	master := secret(openGCM(stretched.derive("wrap"), zeroNonce, slot.wrapped, keys.volumeID))
	keys.authenticate(master)
	escrowed := openGCM(master.derive("escrow", slot.salt), zeroNonce, slot.escrow, keys.volumeID)
	require(bytes.Equal(escrowed, stretched), "the escrow holds another passphrase")
	return master
}
