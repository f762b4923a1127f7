// Package memory is sealed memory: passphrases, the recovery key or a TPM guard the master
// secret, and a file, perhaps bound to the TPM's counter, holds the anchor.
package memory

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/anchor"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Memory serves one opening of one volume. All its capabilities share it.
type Memory struct {
	Anchors    anchor.Directory
	Locations  []string // the paths by which the user reaches the store
	Credential sealedproto.Credential
	Master     *sealedproto.Secret // room for it
	TPM        *tpm.Module
	Interval   time.Duration // between raisings of the counter that nobody has asked for

	// For a new volume.
	OnTPM bool
	PCRs  keyproto.PCRs

	mu           sync.Mutex
	asked        bool
	locked       *locking         // between OpLock and OpUnseal
	unlocked     bool             // the master secret is known, and the volume locked
	mode         sealedproto.Mode // empty until unsealed
	log          measure.Events   // of whoever has unsealed it
	keys         []byte           // as the store has them
	edited       []byte           // as it is about to
	leaving      bool             // that edit takes the volume off the TPM
	keysWentBack bool             // they are older than the anchor's, and were accepted
	anchoring
}

// A client is one capability.
type client struct {
	*Memory
	log    measure.Log
	isRoot bool
}

// Root returns the object for the supervisor's capability.
func (m *Memory) Root() ipc.Object { return &client{Memory: m, isRoot: true} }

func (c *client) Invoke(call *ipc.Call) (ipc.Message, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case call.Op == sealedproto.OpLock:
		return ipc.Handle(call, func(request *sealedproto.UnsealRequest) (ipc.Message, error) { return nil, c.lock(request) })
	case call.Op == sealedproto.OpUnseal:
		return ipc.Handle(call, c.unseal)
	case call.Op == keyproto.OpQuote:
		return ipc.Handle(call, c.quote)
	case call.Op == keyproto.OpUnlocked && c.unlocked && len(c.keys) == 0:
		return nil, nil
	case call.Op == keyproto.OpUnlocked && c.unlocked:
		return nil, c.checkLocations(c.Master.Volume(), sealedproto.ModeRead)
	case call.Op == keyproto.OpBackupKeys && c.unlocked:
		return c.backupKeys(), nil
	case call.Op == keyproto.OpLayoutKey && c.unlocked:
		return new(keyproto.Blob(c.Master.Derive("layout", nil))), nil
	case c.mode == "":
		return nil, fmt.Errorf("%w: the volume is not unsealed", ipc.ErrDenied)
	}
	switch call.Op {
	case sealedproto.OpAdvance:
		return ipc.Handle(call, c.advance)
	case sealedproto.OpReread:
		return new(c.anchor.Reread()), nil
	case sealedproto.OpVerify:
		return ipc.Handle(call, func(credential *sealedproto.Credential) (ipc.Message, error) {
			_, err := c.verify(credential)
			return nil, err
		})
	case sealedproto.OpRecoveryKey:
		if c.mode != sealedproto.ModeCreate {
			return nil, fmt.Errorf("%w: the recovery key is shown only when a volume is created", ipc.ErrDenied)
		}
		return new(keyslots.FormatRecoveryKey(c.Master)), nil
	case keyproto.OpDescribe:
		return c.describe(), nil
	case keyproto.OpEdit:
		return ipc.Handle(call, c.edit)
	case keyproto.OpEdited:
		return nil, c.finishEdit()
	case keyproto.OpSettle:
		return nil, c.settle()
	case keyproto.OpSeal:
		return ipc.Handle(call, c.sealSecret)
	case keyproto.OpUnseal:
		return ipc.Handle(call, c.unsealSecret)
	case keyproto.OpCarry:
		return ipc.Handle(call, c.carrySecret)
	}
	return nil, ipc.ErrUnknownOp
}

// Narrow takes a log from the supervisor, and from nobody else.
func (c *client) Narrow(selector string) (ipc.Object, error) {
	derived := &client{Memory: c.Memory, log: c.log}
	if selector == "" {
		return derived, nil
	}
	marshalled, isLog := strings.CutPrefix(selector, measure.SelectorPrefix)
	if !isLog || !c.isRoot {
		return nil, ipc.ErrNoParts
	}
	return derived, ipc.Unmarshal([]byte(marshalled), &derived.log)
}

func (*client) Close() {}

func (c *client) quote(request *keyproto.QuoteRequest) (ipc.Message, error) {
	if len(request.Nonce) > keyproto.MaxNonce || !request.PCRs.Valid() || len(c.log.Events) == 0 {
		return nil, fmt.Errorf("a quote needs a nonce of up to %d bytes, and a capability that came with the event log", keyproto.MaxNonce)
	}
	quote, err := c.TPM.Quote(request, c.log.Events)
	return &quote, err
}
