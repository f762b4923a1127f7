package bucket

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

const (
	addressTTL    = time.Second            // how long connections share one look-up
	staleWait     = time.Second            // how long a look-up may take before the last addresses are tried
	fallbackDelay = 300 * time.Millisecond // how long one address is tried alone, before the next
)

// A dialer asks the command to resolve names. A resolver in the sandbox would keep the configuration that it had at its start.
type dialer struct {
	command *socket
	asking  singleflight.Group

	mu    sync.Mutex
	known map[string]lookup
}

type lookup struct {
	addresses []string
	at        time.Time
}

func newDialer(command *socket) *dialer { return &dialer{command: command, known: map[string]lookup{}} }

func (d *dialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	addresses, err := d.addressesOf(ctx, host)
	if err != nil {
		return nil, err
	}
	connection, err := dialFirst(ctx, network, addresses, port)
	if err != nil { // the host may have moved
		d.mu.Lock()
		defer d.mu.Unlock()
		if last, isKnown := d.known[host]; isKnown {
			d.known[host] = lookup{addresses: last.addresses}
		}
	}
	return connection, err
}

func (d *dialer) addressesOf(ctx context.Context, host string) ([]string, error) {
	if _, err := netip.ParseAddr(host); err == nil {
		return []string{host}, nil
	}
	d.mu.Lock()
	last, isKnown := d.known[host]
	d.mu.Unlock()
	if isKnown && time.Since(last.at) < addressTTL {
		return last.addresses, nil
	}
	var isLate <-chan time.Time
	if isKnown {
		isLate = time.After(staleWait)
	}
	select {
	case answer := <-d.asking.DoChan(host, func() (any, error) { return d.lookUp(host) }):
		return answer.Val.([]string), answer.Err
	case <-isLate:
		return last.addresses, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (d *dialer) lookUp(host string) ([]string, error) {
	var found bucketsettings.Addresses
	err := d.command.ask(&bucketsettings.NameQuery{Name: host}, &found)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil || len(found.List) == 0 {
		delete(d.known, host)
		return nil, cmp.Or(err, errors.New(found.Failure))
	}
	d.known[host] = lookup{found.List, time.Now()}
	return found.List, nil
}

// dialFirst returns the first connection that succeeds. It goes on to the next address when one fails or is slow.
func dialFirst(ctx context.Context, network string, addresses []string, port string) (_ net.Conn, failure error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connected, failed := make(chan net.Conn), make(chan error, len(addresses))
	try := func(address string) {
		connection, err := (&net.Dialer{Timeout: 30 * time.Second, KeepAlive: 30 * time.Second}).DialContext(ctx, network, net.JoinHostPort(address, port))
		if err != nil {
			failed <- err
			return
		}
		select {
		case connected <- connection:
		case <-ctx.Done():
			failed <- cmp.Or(connection.Close(), ctx.Err())
		}
	}
	for untried, open := addresses, len(addresses); open > 0; {
		var isSlow <-chan time.Time
		if len(untried) > 0 {
			go try(untried[0])
			untried, isSlow = untried[1:], time.After(fallbackDelay)
		}
		select {
		case connection := <-connected:
			return connection, nil
		case err := <-failed:
			failure, open = cmp.Or(failure, err), open-1
		case <-isSlow:
		}
	}
	return nil, failure
}
