package supervisor

import (
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

// A guest is a command that works through a system that another command runs. The guest is trusted like the system's
// owner, but its tasks must not outlive it.
type guest struct {
	*supervisor
	gone bool // guarded by the supervisor's lock
}

// A guestCall is a capability that was derived from a guest's. Closing it does not end the guest.
type guestCall struct{ *guest }

func (guestCall) Close() {}

func (g *guest) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case control.OpStart:
		return ipc.Handle(call, func(spec *control.Task) (ipc.Message, error) { return nil, g.start(spec, g) })
	case control.OpShutdown:
		return nil, g.stopAll(g.own())
	}
	return g.supervisor.Invoke(call)
}

func (g *guest) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return guestCall{g}, nil
}

func (g *guest) own() []*task {
	return slices.DeleteFunc(g.snapshot(), func(t *task) bool { return t.owner != g })
}

func (g *guest) Close() {
	g.mu.Lock()
	g.gone = true
	g.mu.Unlock()
	for _, t := range g.own() {
		t.isStopping.Store(true)
		t.kill("outlived its command")
		<-t.ended
		t.release()
		g.mu.Lock()
		g.tasks = slices.DeleteFunc(g.tasks, func(other *task) bool { return other == t })
		g.mu.Unlock()
	}
}
