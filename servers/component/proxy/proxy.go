// Package proxy makes a component that stands between two others, such as an audit log or a cache.
//
// The proxy serves whatever protocol its upstream server does, and shows each call to a [Filter]. It replaces the
// capabilities in calls and replies by its own, so it sees the calls on them too. File content bypasses the proxy, in
// windows.
//
// Clients trust a proxy as much as they trust the upstream server, and the proxy trusts no client. Of this module, the
// package may import only ipc and servers/component.
package proxy

import (
	"errors"
	"flag"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
)

// allowance is so large that only the upstream server limits capabilities.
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

// New returns a component that calls newFilter for each capability, with the path to which the capability was narrowed.
// The path is empty for the whole service, and for a capability that has come in a message.
func New(newFilter func(path string) Filter) component.Component { return proxy(newFilter) }

type proxy func(path string) Filter

func (proxy) AddFlags(*flag.FlagSet) {}

// Run reaches the upstream server through the grant that has the proxy's own name. That grant must have all rights.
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
