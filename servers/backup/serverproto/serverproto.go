// Package serverproto is the protocol through which the tfs command drives a backup server, and tells it whom to admit.
//
// The server trusts the command, but not the connections that the command hands it. Of this module, the package may
// import only ipc and servers/sealed/attest.
package serverproto

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
)

// The calls.
const (
	// OpKey returns the server's key, which the server makes at its first start. Empty → backupproto.Key.
	OpKey = 1 | ipc.NeedsManage
	// OpAccept hands the server a connection that does not block. FD → Empty.
	OpAccept = 2 | ipc.NeedsManage
)

// AllowedDirectory holds an [Admission] for each volume, as JSON under the volume's key.
const AllowedDirectory = "allowed"

// An Admission lets one volume use a server.
type Admission struct {
	Quota uint64 `json:"quota,omitempty"` // in bytes; by default the server's
	// AttestationKey is a key in PEM form. If it is set, the client must show a quote of Expected that this key has
	// signed.
	AttestationKey string               `json:"attestation_key,omitempty"`
	Expected       *attest.Measurements `json:"expected,omitempty"`
}
