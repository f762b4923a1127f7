package supervisor

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

const (
	// untrustedTimeout bounds each wait for an untrusted server.
	untrustedTimeout = 10 * time.Second
	// exitTimeout is how long the supervisor waits for a task's exit status after the task has hung up.
	exitTimeout = time.Second
)

// An issuedGrant is the supervisor's record of a grant. It holds the parent capability, from which the task's own was
// derived and through which the supervisor can revoke the grant.
type issuedGrant struct {
	parent  *ipc.Cap
	server  *task
	revoked bool
}

func (t *task) callTimeout() time.Duration {
	if t.Trusted {
		return 0
	}
	return untrustedTimeout
}

// derive asks t's service for a capability.
func (t *task) derive(from *ipc.Cap, rights ipc.Rights, path string) (*ipc.Cap, error) {
	derived, err := from.DeriveWithin(t.callTimeout(), rights, path)
	return derived, t.explain(err)
}

// explain makes the failure of a call to t fit to show.
func (t *task) explain(err error) error {
	if errors.Is(err, ipc.ErrGone) && t.endsWithin(exitTimeout) {
		return fmt.Errorf("task %s %v", t.Name, t.exit)
	}
	if err != nil && !t.Trusted {
		return fmt.Errorf("task %s: %s", t.Name, printable(err.Error()))
	}
	return err
}

func (s *supervisor) deriveParent(client *task, grant *control.Grant) (issuedGrant, error) {
	server := s.provider(grant.Service)
	if client != nil && client.roots[grant.Service] != nil { // the client may not be in the list of tasks yet
		server = client
	}
	if server == nil {
		return issuedGrant{}, ipc.Explain(syscall.ENXIO, fmt.Sprintf("no task provides the capability %q", grant.Service))
	}
	selector, err := s.selector(server, client, grant)
	if err != nil {
		return issuedGrant{}, err
	}
	parent, err := server.derive(server.roots[grant.Service], grant.Rights, selector)
	return issuedGrant{parent: parent, server: server}, err
}

func (s *supervisor) grantToCaller(grant *control.Grant) (ipc.Message, error) {
	issued, err := s.deriveParent(nil, grant)
	if err != nil {
		return nil, err
	}
	return new(issued.parent.Release()), nil
}

// issue returns a capability for t, and keeps the means to revoke it.
func (s *supervisor) issue(t *task, grant *control.Grant) (ipc.FD, error) {
	issued, err := s.deriveParent(t, grant)
	if err != nil {
		return -1, err
	}
	granted, err := issued.server.derive(issued.parent, grant.Rights, "")
	if err != nil {
		issued.parent.Close()
		return -1, err
	}
	if earlier, renewed := t.issued[grant.Name]; renewed {
		_ = earlier.parent.RevokeWithin(earlier.server.callTimeout()) // in case its server lives after all
		earlier.parent.Close()
	}
	t.issued[grant.Name] = issued
	return granted.Release(), nil
}

// addGrant adds a grant to the descriptors that t will inherit.
func (s *supervisor) addGrant(t *task, grant *control.Grant) error {
	t.issuedMu.Lock()
	defer t.issuedMu.Unlock()
	if _, taken := t.issued[grant.Name]; taken {
		return fmt.Errorf("task %s has two grants named %q", t.Name, grant.Name)
	}
	if t.roots[grant.Service] == nil { // a task cannot answer for its own service before it runs
		granted, err := s.issueWithRetry(t, grant)
		if err != nil {
			return err
		}
		t.Files = append(t.Files, control.File{Name: grant.Name, FD: granted})
		if !t.issued[grant.Name].server.Restart {
			return nil
		}
	}
	client, server, err := ipc.Pair()
	if err != nil {
		return err
	}
	ipc.Serve(server, renewal{s, t, grant}, 0)
	t.Files = append(t.Files, control.File{Name: ipc.RenewalName(grant.Name), FD: client})
	return nil
}

func (s *supervisor) revoke(name *control.Name) (ipc.Message, error) {
	t, err := s.named(name.Task)
	if err != nil {
		return nil, err
	}
	t.issuedMu.Lock()
	defer t.issuedMu.Unlock()
	issued, ok := t.issued[name.Grant]
	if !ok {
		return nil, fmt.Errorf("task %s has no grant named %q", t.Name, name.Grant)
	}
	issued.revoked = true
	t.issued[name.Grant] = issued
	return nil, issued.server.explain(issued.parent.RevokeWithin(issued.server.callTimeout()))
}
