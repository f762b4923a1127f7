// Package memory is sealed memory. Passphrases, the recovery key or a TPM guard the master secret. A file, which may be
// bound to the TPM's counter, holds the anchor.
//
// Everybody trusts it with the whole volume. It trusts the supervisor's event log and the fs server's states, but
// neither apps nor the key slots from the store. Of this module, it may import only ipc, kernel/measure and packages
// under servers/sealed.
package memory

import (
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/anchor"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Memory serves one opening of one volume. All its capabilities share it.
type Memory struct {
	Anchors    anchor.Directory
	Locations  []string // the paths by which the user reaches the store
	Credential sealedproto.Credential
	Master     *sealedproto.Secret // locked memory for the master secret
	parts

	mu           sync.Mutex
	asked        bool
	locked       *locking         // between OpLock and OpUnseal
	unlocked     bool             // the master secret is known, and the volume locked
	mode         sealedproto.Mode // empty until unsealed
	keys         []byte           // the keys file, as the store has it
	keysWentBack bool             // the slots are older than the anchor's generation, and were accepted
	anchor       anchor.Anchor
	accepted     bool // the first state is anchored
}

// A client is one capability.
type client struct {
	*Memory
	log    clientLog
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
	case call.Op == sealedproto.OpAdvance && c.mode != "":
		return ipc.Handle(call, c.advance)
	}
	return c.invokePart(call)
}

func (c *client) Narrow(selector string) (ipc.Object, error) {
	derived := &client{Memory: c.Memory, log: c.log}
	if selector == "" {
		return derived, nil
	}
	return derived, derived.takeLog(selector, c.isRoot)
}

func (*client) Close() {}
