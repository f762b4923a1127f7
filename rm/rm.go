// Package rm attaches dataspaces to the calling process, through its region mapper.
//
// Page faults are served by other processes, because a goroutine that did so here would hang as soon as the garbage
// collector waited for the faulting one. Programs that map files use it through package client.
//
// The package runs in the app, and only that app depends on it. It trusts the region mapper and the dataspace provider
// with the mapped files. Of this module, it may import only ipc, its own protocol, and dsproto and uffd under
// servers/dataspace.
package rm

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// CapabilityName is the name under which a task is granted its region mapper.
const CapabilityName = "rm"

// A Mapper is this process's connection to a region mapper.
type Mapper struct {
	server *ipc.Cap
	// If the last copy of faults were closed, missing pages would read as zeros. So this copy stays open for as long as
	// any region might be touched.
	faults   uffd.FD
	features uffd.Features
	watchdog watchdog
}

// Inherited returns the region mapper that this task was granted.
func Inherited() (*Mapper, error) { return inherited() }

var inherited = sync.OnceValues(func() (*Mapper, error) {
	server, err := ipc.Inherited(CapabilityName)
	if err != nil {
		return nil, err
	}
	return Connect(server)
})

// Connect takes over a region mapper's capability.
func Connect(server *ipc.Cap) (*Mapper, error) {
	m := &Mapper{server: server}
	if err := m.begin(); err != nil {
		server.Close()
		return nil, fmt.Errorf("region mapper: %w", err)
	}
	return m, nil
}

func (m *Mapper) begin() (err error) {
	if os.Getpagesize() != dsproto.PageSize {
		return fmt.Errorf("%w: mapping files needs a kernel with 4 KiB pages", errors.ErrUnsupported)
	}
	if m.faults, m.features, err = uffd.Open(); err != nil {
		return err
	}
	shared, err := ipc.FD(m.faults).Dup()
	if err == nil {
		err = m.server.Call(protocol.OpBegin, &shared, nil)
	}
	var watched ipc.FD
	if err == nil {
		watched, err = m.server.Dup()
	}
	if err != nil {
		ipc.FD(m.faults).Close()
		return err
	}
	m.watchdog.fired = make(chan struct{})
	go m.watchdog.fireOnHangUp(watched)
	return nil
}

// Close ends the connection. Touching a region that is still attached then fails.
// It must not overlap [Mapper.Attach], or be called twice.
func (m *Mapper) Close() {
	m.server.Close()
	<-m.watchdog.fired
	ipc.FD(m.faults).Close()
}

var errMapperGone = ipc.Explain(ipc.ErrGone, "the region mapper is gone")

// call calls the region mapper, and says in its error if the region mapper has died.
func (m *Mapper) call(op ipc.Op, request, reply ipc.Message) error {
	err := m.server.Call(op, request, reply)
	if err == ipc.ErrGone { //nolint:errorlint // a wrapped one speaks of the provider
		return errMapperGone
	}
	return err
}
