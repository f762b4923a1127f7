//go:build !minimal

package ipc

import (
	"errors"
	"syscall"
)

// The calls of a renewal capability.
const (
	// OpRenew returns a new capability for the grant. Empty → FD.
	OpRenew = 1 | NeedsRead
	// OpReplace is OpRenew, but from a later run of the server than the one that served the last grant. Empty → FD.
	OpReplace = 2 | NeedsRead
)

// RenewalName names the capability that a task inherits beside a grant whose
// server is restarted when it dies.
func RenewalName(grant string) string { return "renew:" + grant }

// Renew returns a grant again, once its server runs. The new capability shares no
// state with the old one.
func Renew(renewal *Cap) (*Cap, error) { return renew(renewal, OpRenew) }

// Replace is [Renew] for a server that has failed but may still run. The supervisor kills that server, and its
// successor opens all its files anew. If the renewal capability cannot replace servers, Replace only renews the grant.
func Replace(renewal *Cap) (*Cap, error) {
	granted, err := renew(renewal, OpReplace)
	if errors.Is(err, syscall.ENOSYS) {
		return Renew(renewal)
	}
	return granted, err
}

func renew(renewal *Cap, op Op) (*Cap, error) {
	var fd FD
	if err := renewal.Call(op, nil, &fd); err != nil {
		return nil, err
	}
	return Adopt(fd)
}
