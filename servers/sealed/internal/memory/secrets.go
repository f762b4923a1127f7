//go:build !minimal

package memory

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

const (
	secretFormat = 1
	headerSize   = 1 + 32 // the format and a salt
)

func (c *client) program() (measure.Digest, error) {
	if !c.log.ForTask || len(c.log.Events) == 0 {
		return measure.Digest{}, fmt.Errorf("%w: only a task that the supervisor has measured can have secrets", ipc.ErrDenied)
	}
	return c.log.Events[len(c.log.Events)-1].Digest, nil
}

// secretCipher has a key for one blob and one program, so it needs no nonce.
func (m *Memory) secretCipher(header []byte, program measure.Digest) (cipher.AEAD, error) {
	block, err := aes.NewCipher(m.Master.Derive("secret", slices.Concat(header, program[:])))
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

func (c *client) sealSecret(secret *keyproto.Secret) (ipc.Message, error) {
	defer clear(secret.Data)
	own, err := c.program()
	if err != nil {
		return nil, err
	}
	if len(secret.Data) > keyproto.MaxSecret {
		return nil, fmt.Errorf("%w: a secret can have %d bytes", syscall.EMSGSIZE, keyproto.MaxSecret)
	}
	// A zero digest stands for the program itself, as recipient and as sender.
	recipient, by := secret.Program, own
	if recipient == (measure.Digest{}) || recipient == own {
		recipient, by = own, measure.Digest{}
	}
	return c.sealFor(recipient, by, secret.Data)
}

func (m *Memory) sealFor(recipient, by measure.Digest, secret []byte) (ipc.Message, error) {
	header := make([]byte, headerSize)
	_, _ = rand.Read(header) // never fails
	header[0] = secretFormat
	aead, err := m.secretCipher(header, recipient)
	if err != nil {
		return nil, err
	}
	plain := slices.Concat(by[:], secret)
	defer clear(plain)
	return new(keyproto.Blob(aead.Seal(header, make([]byte, aead.NonceSize()), plain, nil))), nil
}

func (c *client) unsealSecret(blob *keyproto.Blob) (ipc.Message, error) {
	own, err := c.program()
	if err != nil {
		return nil, err
	}
	return c.openFor(own, blob)
}

// carrySecret seals a secret for a program's successor. It keeps the recorded sender, so the successor takes its
// predecessor's secrets for its own.
func (m *Memory) carrySecret(succession *keyproto.Succession) (ipc.Message, error) {
	secret, err := m.openFor(succession.From, &succession.Sealed)
	if err != nil {
		return nil, err
	}
	defer clear(secret.Data)
	return m.sealFor(succession.To, secret.Program, secret.Data)
}

func (m *Memory) openFor(own measure.Digest, blob *keyproto.Blob) (*keyproto.Secret, error) {
	header := (*blob)[:min(len(*blob), headerSize)]
	if len(header) > 0 && header[0] > secretFormat {
		return nil, ipc.NewerFormat("the secret", header[0], secretFormat)
	}
	aead, err := m.secretCipher(header, own)
	if err != nil {
		return nil, err
	}
	plain, err := aead.Open(nil, make([]byte, aead.NonceSize()), (*blob)[len(header):], nil)
	if err != nil {
		return nil, fmt.Errorf("%w: the secret was sealed for another program or volume, or was altered; if that program is an earlier build, see 'tfs secrets carry'", ipc.ErrDenied)
	}
	return &keyproto.Secret{Program: measure.Digest(plain), Data: plain[len(own):]}, nil
}
