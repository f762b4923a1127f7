// Package identity reads OpenSSH keys, and encrypts to them with age.
//
// A member trusts it with their private key. A wrapped secret does not prove who has made it. Of this module, the
// package may import only ipc and shareproto.
package identity

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"syscall"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Parse returns the key in a file. It uses the passphrase only if the file is encrypted.
func Parse(file, passphrase []byte) (ed25519.PrivateKey, error) {
	parsed, err := ssh.ParseRawPrivateKey(file)
	if _, isLocked := errors.AsType[*ssh.PassphraseMissingError](err); isLocked {
		parsed, err = ssh.ParseRawPrivateKeyWithPassphrase(file, passphrase)
		if errors.Is(err, x509.IncorrectPasswordError) || len(passphrase) == 0 {
			return nil, fmt.Errorf("%w: that is not the identity's passphrase", ipc.ErrDenied)
		}
	}
	switch key := parsed.(type) {
	case *ed25519.PrivateKey:
		return ed25519.NewKeyFromSeed(key.Seed()), nil // the public half in the file could be any key
	case ed25519.PrivateKey: // from PKCS #8
		return key, nil
	}
	if err != nil {
		return nil, ipc.Explain(syscall.EINVAL, "the identity cannot be read: "+err.Error())
	}
	return nil, ipc.Explain(syscall.EINVAL, "the identity is no private key from 'ssh-keygen -t ed25519'")
}

// Public returns the public half of key.
func Public(key ed25519.PrivateKey) shareproto.PublicKey {
	return shareproto.PublicKey(key[ed25519.SeedSize:])
}

// Wrap encrypts a secret to a key.
func Wrap(secret []byte, to shareproto.PublicKey) ([]byte, error) {
	key, err := ssh.NewPublicKey(ed25519.PublicKey(to[:]))
	if err != nil {
		return nil, err
	}
	recipient, err := agessh.NewEd25519Recipient(key)
	if err != nil {
		return nil, err
	}
	var wrapped bytes.Buffer
	writer, err := age.Encrypt(&wrapped, recipient)
	if err != nil {
		return nil, err
	}
	_, err = writer.Write(secret)
	err = cmp.Or(err, writer.Close())
	return wrapped.Bytes(), err
}

// Unwrap undoes [Wrap]. Anybody can encrypt to a key, so the caller must have authenticated wrapped.
func Unwrap(wrapped []byte, key ed25519.PrivateKey) ([]byte, error) {
	holder, err := agessh.NewEd25519Identity(key)
	if err != nil {
		return nil, err
	}
	reader, err := age.Decrypt(bytes.NewReader(wrapped), holder)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(reader)
}
