//go:build !minimal

package component

import (
	"errors"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A group is the components of this task.
type group struct {
	members  []*member
	holdsApp bool
	// unlisted has the roots of the components whose services the manifest does not list.
	unlisted map[string]*ipc.Cap
	ended    chan struct{} // gets a value from each member

	limiting sync.Mutex
	limit    int64
}

type member struct {
	Task
	rootCopy ipc.FD // stays open when the server closes its own
	outcome  chan error
}

func (m *member) hangUp() { _ = unix.Shutdown(int(m.rootCopy), unix.SHUT_RDWR) } // it cannot fail on a socket

// Link runs components inside an app. If the task provides no service, root is the root capability of the last
// component, and closing it stops all components. wait returns once they have stopped.
func Link(args []string, components ...Named) (root *ipc.Cap, wait func() error, err error) {
	running, err := start(args, true, components)
	if err != nil {
		return nil, nil, err
	}
	return running.unlisted[components[len(components)-1].Name], running.wait, nil
}

func start(args []string, holdsApp bool, components []Named) (*group, error) {
	operands, err := parse(args, components)
	if err != nil {
		return nil, err
	}
	stage.UseInherited()
	stage.LogInherited(components[len(components)-1].Name)
	g := &group{holdsApp: holdsApp, unlisted: map[string]*ipc.Cap{}, ended: make(chan struct{}, len(components))}
	for i, named := range components {
		m := &member{Task: Task{Name: named.Name, Args: operands, IsShared: holdsApp || len(components) > 1, sharing: sharing{group: g}}, outcome: make(chan error, 1)}
		if m.root, err = g.takeRoot(named.Name, i, i == len(components)-1); err == nil {
			m.rootCopy, err = m.root.Dup()
		}
		if err != nil {
			return nil, err
		}
		g.members = append(g.members, m)
	}
	go g.runInOrder(components)
	return g, nil
}

// runInOrder starts each component once the components before it serve, since the supervisor answers a task's requests
// for grants one at a time.
func (g *group) runInOrder(components []Named) {
	for i, m := range g.members {
		isReady := make(chan struct{})
		m.ready = sync.OnceFunc(func() { close(isReady) })
		go func() {
			m.outcome <- components[i].Component.Run(&m.Task)
			m.hangUp() // if it has failed before serving, others may be waiting for it
			m.ready()
			g.ended <- struct{}{}
		}()
		<-isReady
	}
}

func (g *group) takeRoot(component string, index int, isLast bool) (ipc.FD, error) {
	name := ipc.FurtherRootName(index)
	if isLast {
		name = ipc.RootName
	}
	if root, err := ipc.InheritedFD(name); err == nil || isLast && !g.holdsApp {
		return root, err
	}
	near, far, err := ipc.Pair()
	if err == nil {
		g.unlisted[component], err = ipc.Adopt(near)
	}
	return far, err
}

// wait waits until any component has ended, and then stops the others, last first. So each component can still call the
// earlier ones while it saves.
func (g *group) wait() (err error) {
	<-g.ended
	for _, m := range slices.Backward(g.members) {
		m.hangUp()
		err = errors.Join(err, <-m.outcome)
	}
	return err
}
