package tpm

import (
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/ipc"
)

const nonceSize = 16

var errOwnerPassword = fmt.Errorf("%w: the TPM has an owner password; give it with --tpm-owner-file", ipc.ErrDenied)

// hmac starts a session that proves an authorisation without showing it, and authenticates the answer.
func (c *connection) hmac(options ...tpm2.AuthOption) (tpm2.Session, error) {
	session, _, err := tpm2.HMACSession(c, tpm2.TPMAlgSHA256, nonceSize, options...)
	if err == nil {
		c.flushAfterwards(session.Handle())
	}
	return session, err
}

// asOwner runs one command under the owner's authorisation.
func (c *connection) asOwner(command func(owner tpm2.AuthHandle) error, options ...tpm2.AuthOption) error {
	session, err := c.hmac(append(options, tpm2.Auth(c.OwnerPassword))...)
	if err != nil {
		return err
	}
	err = command(tpm2.AuthHandle{Handle: tpm2.TPMRHOwner, Auth: session})
	// A TPM need hold no more than three sessions.
	c.cleanUp[len(c.cleanUp)-1]()
	if c.cleanUp = c.cleanUp[:len(c.cleanUp)-1]; isWrongAuth(err) {
		return errOwnerPassword
	}
	return err
}

// A primary is a key that the TPM derives from one of its seeds, and so makes the same every time.
type primary struct {
	tpm2.NamedHandle
	public *tpm2.TPMTPublic
}

func (c *connection) createPrimary(hierarchy tpm2.AuthHandle, template tpm2.TPMTPublic) (key primary, err error) {
	created, err := tpm2.CreatePrimary{PrimaryHandle: hierarchy, InPublic: tpm2.New2B(template)}.Execute(c)
	if err != nil {
		return key, err
	}
	key.Handle = created.ObjectHandle
	if key.public, err = created.OutPublic.Contents(); err != nil {
		return key, err
	}
	name, err := tpm2.ObjectName(key.public) // computed here, since the name in the reply need not be this key's
	if err == nil {
		key.Name = *name
	}
	return key, err
}

// storageKey returns the standard storage root key, which changes when the TPM is cleared.
func (c *connection) storageKey() (key primary, err error) {
	err = c.asOwner(func(owner tpm2.AuthHandle) (err error) {
		key, err = c.createPrimary(owner, tpm2.ECCSRKTemplate)
		return err
	})
	if key.Handle != 0 {
		c.flushAfterwards(key.Handle)
	}
	return key, err
}

// salt keeps a session's key from whoever listens on the bus.
func (key primary) salt() tpm2.AuthOption { return tpm2.Salted(key.Handle, *key.public) }

func (key primary) authorise(session tpm2.Session) tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: key.Handle, Name: key.Name, Auth: session}
}
