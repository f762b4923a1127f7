package tpm

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/ipc"
)

// The NV indexes that TCG's registry of handles leaves to the TPM's owner.
const (
	firstIndex = 0x01800000
	indexes    = 0x00400000
	// candidates is how many handles are tried, in case other programs use the first.
	candidates = 4
)

// ErrNoIndex means that the TPM does not have an [Index].
var ErrNoIndex = fmt.Errorf("%w: the TPM has no counter for this volume; it was cleared, or is another machine's", ipc.ErrFreshness)

// An Index is a counter in the TPM's flash. It is written through at every step, and
// if it is removed and made again, it starts above every value that it had.
type Index struct {
	Module *Module
	// Label picks the index's handle, and tells the index from others. The label and a random epoch fill the index's
	// field for a policy digest.
	Label [16]byte
	// Auth is needed to read the index as well as to write it. Only a TPM that knows Auth can make a valid answer.
	Auth []byte
}

func (x Index) public(candidate uint32, epoch []byte, written bool) tpm2.TPMSNVPublic {
	return tpm2.TPMSNVPublic{
		NVIndex: tpm2.TPMHandle(firstIndex + (binary.BigEndian.Uint32(x.Label[:])+candidate)%indexes), NameAlg: tpm2.TPMAlgSHA256,
		Attributes: tpm2.TPMANV{NT: tpm2.TPMNTCounter, AuthRead: true, AuthWrite: true, NoDA: true, Written: written},
		AuthPolicy: tpm2.TPM2BDigest{Buffer: slices.Concat(x.Label[:], epoch)}, DataSize: 8,
	}
}

// A located index has the name that covers all its attributes, and under which the TPM's answers are authenticated.
type located struct {
	tpm2.NamedHandle
	epoch   [16]byte
	written bool
}

func (x Index) find(c *connection) (found located, err error) {
	for candidate := range uint32(candidates) {
		read, err := tpm2.NVReadPublic{NVIndex: x.public(candidate, nil, false).NVIndex}.Execute(c)
		if errors.Is(err, tpm2.TPMRCHandle) {
			continue
		}
		if err != nil {
			return found, err
		}
		claimed, err := read.NVPublic.Contents()
		if err != nil {
			return found, err
		}
		copy(found.epoch[:], bytes.TrimPrefix(claimed.AuthPolicy.Buffer, x.Label[:]))
		public := x.public(candidate, found.epoch[:], claimed.Attributes.Written)
		if name, err := tpm2.NVName(&public); err == nil && bytes.Equal(name.Buffer, read.NVName.Buffer) {
			return located{tpm2.NamedHandle{Handle: public.NVIndex, Name: *name}, found.epoch, claimed.Attributes.Written}, nil
		}
	}
	return located{}, ErrNoIndex
}

// Handle returns where the index is.
func (x Index) Handle() (handle uint32, err error) {
	err = x.Module.transact(func(c *connection) error {
		found, err := x.find(c)
		handle = uint32(found.Handle)
		return err
	})
	return handle, err
}

// Define makes the index, unless it is there.
func (x Index) Define() error {
	return x.Module.transact(func(c *connection) error {
		found, err := x.find(c)
		if errors.Is(err, ErrNoIndex) {
			err = x.define(c)
		}
		if err != nil || found.written {
			return err
		}
		if found, err = x.find(c); err != nil {
			return err
		}
		return x.increment(c, found) // this gives the counter its first value
	})
}

func (x Index) define(c *connection) error {
	epoch := make([]byte, len(located{}.epoch))
	_, _ = rand.Read(epoch) // never fails
	parent, err := c.storageKey()
	for candidate := uint32(0); err == nil || errors.Is(err, tpm2.TPMRCNVDefined) && candidate < candidates; candidate++ {
		if err = c.asOwner(func(owner tpm2.AuthHandle) error {
			_, err := tpm2.NVDefineSpace{AuthHandle: owner, Auth: tpm2.TPM2BAuth{Buffer: authValue(x.Auth)}, PublicInfo: tpm2.New2B(x.public(candidate, epoch, false))}.Execute(c)
			return err
		}, parent.salt(), tpm2.AESEncryption(128, tpm2.EncryptIn)); err == nil {
			break
		}
	}
	return err
}

// Undefine removes the index, if it is there.
func (x Index) Undefine() error {
	err := x.Module.transact(func(c *connection) error {
		found, err := x.find(c)
		if err != nil {
			return err
		}
		return c.asOwner(func(owner tpm2.AuthHandle) error {
			_, err := tpm2.NVUndefineSpace{AuthHandle: owner, NVIndex: found.NamedHandle}.Execute(c)
			return err
		})
	})
	if errors.Is(err, ErrNoIndex) {
		return nil
	}
	return err
}

// authorise needs no salt: the value is no secret, and the authorisation is beyond guessing.
func (x Index) authorise(found located) tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: found.Handle, Name: found.Name, Auth: tpm2.HMAC(tpm2.TPMAlgSHA256, nonceSize, tpm2.Auth(authValue(x.Auth)))}
}

func (x Index) increment(c *connection, found located) error {
	_, err := tpm2.NVIncrement{AuthHandle: x.authorise(found), NVIndex: found.NamedHandle}.Execute(c)
	return err
}

func (x Index) read(c *connection) (found located, value uint64, err error) {
	found, err = x.find(c)
	if err != nil {
		return found, 0, err
	}
	read, err := tpm2.NVRead{AuthHandle: x.authorise(found), NVIndex: found.NamedHandle, Size: 8}.Execute(c)
	switch {
	case !found.written || isWrongAuth(err): // somebody has made it anew
		return found, 0, ErrNoIndex
	case err != nil:
		return found, 0, err
	case len(read.Data.Buffer) != 8:
		return found, 0, errors.New("a counter has the wrong size")
	}
	return found, binary.BigEndian.Uint64(read.Data.Buffer), nil
}

// Read returns the counter's epoch, which changes if the counter is made again, and its value.
func (x Index) Read() (epoch [16]byte, value uint64, err error) {
	err = x.Module.transact(func(c *connection) error {
		found, read, err := x.read(c)
		epoch, value = found.epoch, read
		return err
	})
	return epoch, value, err
}

// Increment takes the counter from one value to the next. Of all who try that step, at most one succeeds.
func (x Index) Increment(from uint64) error {
	return x.Module.transact(func(c *connection) error {
		found, value, err := x.read(c)
		if err == nil && value == from {
			if err = x.increment(c, found); err == nil {
				_, value, err = x.read(c)
			}
			if value == from+1 {
				return err
			}
		}
		if err == nil {
			err = fmt.Errorf("%w: another opening of the volume has moved the TPM's counter", ipc.ErrFreshness)
		}
		return err
	})
}
