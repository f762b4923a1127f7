// Package tpm seals, counts and quotes on a TPM 2.0.
//
// Each method is one transaction on a connection that nobody else has meanwhile. A method leaves no object or session
// loaded, and the event log in no PCR. Nothing that the package makes counts towards the dictionary-attack lockout,
// which power cuts alone would otherwise set off.
//
// Sealed memory trusts this package. The package trusts the TPM, but assumes that somebody listens on the bus. Of this
// module, it may import only ipc, kernel/measure and keyproto.
package tpm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Module is a TPM.
type Module struct {
	// Connect returns the device or a socket. It fails with ENODEV if the machine has no TPM.
	Connect       func() (ipc.FD, error)
	OwnerPassword []byte
}

const (
	headerSize  = 10
	maxResponse = 4096
	// timeout bounds the wait for one answer, and the retries of one command.
	timeout = 20 * time.Second
)

type connection struct {
	*Module
	fd      ipc.FD
	cleanUp []func() // run last first
}

func (m *Module) transact(work func(*connection) error) error {
	fd, err := m.Connect()
	if err != nil {
		return err
	}
	defer fd.Close()
	err = m.attempt(fd, work)
	if errors.Is(err, tpm2.TPMRCObjectMemory) || errors.Is(err, tpm2.TPMRCSessionMemory) {
		(&connection{fd: fd}).flushLeftovers()
		err = m.attempt(fd, work)
	}
	// Any PCR that the machine extends meanwhile spoils a policy session.
	for deadline := time.Now().Add(timeout); errors.Is(err, tpm2.TPMRCPCRChanged) && time.Now().Before(deadline); {
		err = m.attempt(fd, work)
	}
	return explain(err)
}

// Probe fails if there is no TPM.
func (m *Module) Probe() error {
	return m.transact(func(*connection) error { return nil })
}

func (m *Module) attempt(fd ipc.FD, work func(*connection) error) error {
	c := &connection{Module: m, fd: fd}
	err := work(c)
	for _, undo := range slices.Backward(c.cleanUp) {
		if !errors.Is(err, syscall.ETIMEDOUT) { // otherwise each step would time out too
			undo()
		}
	}
	return err
}

func (c *connection) flush(handle tpm2.TPMHandle) {
	_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(c) // a later transaction clears up what this leaves
}

func (c *connection) flushAfterwards(handle tpm2.TPMHandle) {
	c.cleanUp = append(c.cleanUp, func() { c.flush(handle) })
}

// flushLeftovers frees what killed programs have left in a TPM that has no resource manager.
func (c *connection) flushLeftovers() {
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession} { // the second kind lists all loaded sessions
		listed, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 64}.Execute(c)
		if err != nil {
			continue
		}
		if handles, err := listed.CapabilityData.Data.Handles(); err == nil {
			for _, handle := range handles.Handle {
				c.flush(handle)
			}
		}
	}
}

// Send sends a command, and repeats it for as long as the TPM asks for a retry. A retry leaves sessions as they were.
func (c *connection) Send(command []byte) ([]byte, error) {
	later := []tpm2.TPMRC{tpm2.TPMRCNVRate, tpm2.TPMRCNVUnavailable, tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting}
	for pause, deadline := 10*time.Millisecond, time.Now().Add(timeout); ; pause = min(2*pause, time.Second) {
		response, err := c.exchange(command)
		if err != nil || !slices.Contains(later, tpm2.TPMRC(binary.BigEndian.Uint32(response[6:]))) || time.Now().After(deadline) {
			return response, err
		}
		time.Sleep(pause)
	}
}

func (c *connection) exchange(command []byte) ([]byte, error) {
	if n, err := unix.Write(int(c.fd), command); err != nil || n < len(command) {
		return nil, errors.Join(err, errors.New("it does not take commands"))
	}
	response, deadline := make([]byte, maxResponse), time.Now().Add(timeout)
	for got := 0; ; {
		if got >= headerSize && uint32(got) >= binary.BigEndian.Uint32(response[2:]) {
			return response[:got], nil
		}
		ready, err := unix.Ppoll([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}}, new(unix.NsecToTimespec(int64(max(time.Until(deadline), 0)))), nil)
		n := 0
		if err == nil && ready > 0 {
			n, err = unix.Read(int(c.fd), response[got:])
		}
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, err
		case ready == 0:
			return nil, syscall.ETIMEDOUT
		case n == 0:
			return nil, io.ErrUnexpectedEOF
		default:
			got += n
		}
	}
}

// explain adds what to do about the failures that users meet.
func explain(err error) error {
	if _, explained := errors.AsType[ipc.Code](err); explained || err == nil {
		return err
	}
	switch {
	case errors.Is(err, tpm2.TPMRCNVSpace):
		return errors.New("the TPM has no room left for a counter; free some of its NV space, or do without it: 'tfs init' takes --anchor file, and 'tfs adopt' takes --tpm none")
	case errors.Is(err, tpm2.TPMRCNVRate):
		return errors.New("the TPM goes on refusing to write, to spare its flash (TPM_RC_NV_RATE); try again later")
	case errors.Is(err, tpm2.TPMRCInitialize):
		return errors.New("the TPM was never started; swtpm needs '--flags not-need-init,startup-clear'")
	}
	return fmt.Errorf("the TPM: %v", err) //nolint:errorlint // its errno is not one of a file
}

func isWrongAuth(err error) bool {
	return errors.Is(err, tpm2.TPMRCBadAuth) || errors.Is(err, tpm2.TPMRCAuthFail)
}

// authValue replaces zero bytes, since the library cuts an authorisation off at the first zero and the TPM does not.
func authValue(secret []byte) []byte { return bytes.ReplaceAll(secret, []byte{0}, []byte{1}) }
