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
	// untrustedPatience bounds each wait for a server that nobody trusts.
	untrustedPatience = 10 * time.Second
	// deathPatience is how long a hang-up may precede the news of a death.
	deathPatience = time.Second
)

// A loan is the supervisor's hold on a grant: the capability from which the
// task's own was derived.
type loan struct {
	lender  *ipc.Cap
	server  *task
	revoked bool
}

func (t *task) patience() time.Duration {
	if t.Trusted {
		return 0
	}
	return untrustedPatience
}

// derive asks t's service for a capability.
func (t *task) derive(from *ipc.Cap, rights ipc.Rights, path string) (*ipc.Cap, error) {
	derived, err := from.DeriveWithin(t.patience(), rights, path)
	return derived, t.explain(err)
}

// explain makes the failure of a call to t fit to show.
func (t *task) explain(err error) error {
	if errors.Is(err, ipc.ErrGone) && t.endsWithin(deathPatience) {
		return fmt.Errorf("task %s %v", t.Name, t.exit)
	}
	if err != nil && !t.Trusted {
		return fmt.Errorf("task %s: %s", t.Name, printable(err.Error()))
	}
	return err
}

func (s *supervisor) borrow(client *task, grant *control.Grant) (loan, error) {
	server := s.provider(grant.Service)
	if client != nil && client.roots[grant.Service] != nil { // it may not be among the tasks yet
		server = client
	}
	if server == nil {
		return loan{}, ipc.Explain(syscall.ENXIO, fmt.Sprintf("no task provides the capability %q", grant.Service))
	}
	selector, err := s.selector(server, client, grant)
	if err != nil {
		return loan{}, err
	}
	lender, err := server.derive(server.roots[grant.Service], grant.Rights, selector)
	return loan{lender: lender, server: server}, err
}

func (s *supervisor) grantToCaller(grant *control.Grant) (ipc.Message, error) {
	borrowed, err := s.borrow(nil, grant)
	if err != nil {
		return nil, err
	}
	return new(borrowed.lender.Release()), nil
}

// lend returns a capability for t, and keeps the means to revoke it.
func (s *supervisor) lend(t *task, grant *control.Grant) (ipc.FD, error) {
	borrowed, err := s.borrow(t, grant)
	if err != nil {
		return -1, err
	}
	granted, err := borrowed.server.derive(borrowed.lender, grant.Rights, "")
	if err != nil {
		borrowed.lender.Close()
		return -1, err
	}
	if earlier, renewed := t.loans[grant.Name]; renewed {
		_ = earlier.lender.RevokeWithin(earlier.server.patience()) // in case its server lives after all
		earlier.lender.Close()
	}
	t.loans[grant.Name] = borrowed
	return granted.Release(), nil
}

// endow adds a grant to what t will inherit.
func (s *supervisor) endow(t *task, grant *control.Grant) error {
	t.lending.Lock()
	defer t.lending.Unlock()
	if _, taken := t.loans[grant.Name]; taken {
		return fmt.Errorf("task %s has two grants named %q", t.Name, grant.Name)
	}
	if t.roots[grant.Service] == nil { // or else the task must run before it can answer
		granted, err := s.lendPatiently(t, grant)
		if err != nil {
			return err
		}
		t.Files = append(t.Files, control.File{Name: grant.Name, FD: granted})
		if !t.loans[grant.Name].server.Restart {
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
	t.lending.Lock()
	defer t.lending.Unlock()
	lent, ok := t.loans[name.Grant]
	if !ok {
		return nil, fmt.Errorf("task %s has no grant named %q", t.Name, name.Grant)
	}
	lent.revoked = true
	t.loans[name.Grant] = lent
	return nil, lent.server.explain(lent.lender.RevokeWithin(lent.server.patience()))
}
