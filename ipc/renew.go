package ipc

// OpRenew is the one call of a renewal capability. Empty → FD.
const OpRenew = 1 | NeedsRead

// RenewalName names the capability that a task inherits beside a grant whose
// server is restarted when it dies.
func RenewalName(grant string) string { return "renew:" + grant }

// Renew returns a grant again, once its server runs. The new capability shares no
// state with the old one.
func Renew(renewal *Cap) (*Cap, error) {
	var fd FD
	if err := renewal.Call(OpRenew, nil, &fd); err != nil {
		return nil, err
	}
	return Adopt(fd)
}
