// Package proxy makes a component that stands between two others, such as an audit log or a cache. It serves whatever
// protocol the component behind it does, and shows each call to a [Filter]. Capabilities that pass through it in
// calls and replies are replaced by its own, so it sees the calls on those too. Content passes it by, in windows.
package proxy

import (
	"errors"
	"flag"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
)

// allowance leaves it to the server behind to limit capabilities.
const allowance = 4096

// A Filter answers the calls on one capability, one at a time. As a rule it ends with [Call.Forward].
type Filter func(call *Call) (reply *ipc.Raw, err error)

// A Call is a request that has not been passed on yet. [ipc.Unmarshal] reads its data, if it has no descriptors.
type Call struct {
	Op      ipc.Op
	Request ipc.Raw // unless it is forwarded, the proxy closes its descriptors

	from *capability
	call *ipc.Call
}

// Forward passes the call on, once, and returns the reply.
func (c *Call) Forward() (*ipc.Raw, error) {
	request, reply := c.Request, new(ipc.Raw)
	c.Request.FDs = nil
	if err := c.from.replaceCapabilities(c.call, request.FDs); err != nil {
		return nil, err
	}
	if err := c.from.upstream.Call(c.Op, &request, reply); err != nil {
		return nil, err
	}
	return reply, c.from.replaceCapabilities(c.call, reply.FDs)
}

// New returns a component that calls newFilter for each capability. The path is the one to which that was narrowed.
// It is empty for the whole service, and for a capability that has come in a message.
func New(newFilter func(path string) Filter) component.Component { return proxy(newFilter) }

type proxy func(path string) Filter

func (proxy) AddFlags(*flag.FlagSet) {}

// Run takes the component behind it from the grant that has the proxy's own name, and all rights.
func (p proxy) Run(task *component.Task) error {
	behind, err := task.Grant(task.Name)
	if err != nil {
		task.Serve(ipc.Refusal{Err: err}, 0).Wait()
		return nil //nolint:nilerr // its clients were told
	}
	source := newSource(behind, ipc.All)
	source.users.Add(1) // so that only the server can end it
	server := task.Serve(&capability{newFilter: p, source: source}, allowance)
	ended := make(chan error, 2)
	go func() { server.Wait(); ended <- nil }()
	go func() { behind.AwaitEnd(); ended <- errors.New("the server behind " + task.Name + " is gone") }()
	err = <-ended
	server.Stop()
	return err
}
