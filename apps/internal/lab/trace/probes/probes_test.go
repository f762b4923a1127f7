package probes

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf/btf"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/stage"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const (
	opSucceed ipc.Op = iota + 1
	opFail
)

// A relay passes each call on, if it has a next.
type relay struct{ next *ipc.Cap }

func (r relay) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch {
	case r.next != nil:
		return nil, r.next.Call(call.Op, nil, nil)
	case call.Op == opFail:
		return nil, syscall.ENOENT
	}
	return nil, nil
}

func (relay) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (relay) Close() {}

func serve(t *testing.T, object relay) *ipc.Cap {
	client, server, err := ipc.Pair()
	expect.NoError(t, err)
	t.Cleanup(ipc.Serve(server, object, 1).Stop)
	capability, err := ipc.Adopt(client)
	expect.NoError(t, err)
	t.Cleanup(capability.Close)
	return capability
}

// count also checks that the buckets can account for the total.
func count(t *testing.T, h stage.Histogram) (events uint64) {
	var bound time.Duration
	for i, n := range h.Buckets {
		events, bound = events+n, bound+time.Duration(n<<i)
	}
	if h.Total > bound || h.Total < bound/2 {
		t.Errorf("a total of %v does not fit the buckets %v", h.Total, h.Buckets)
	}
	return events
}

func TestEachServedCallCountsOnceAndNoClientsEndDoes(t *testing.T) {
	_, err := os.Stat("/sys/kernel/btf/vmlinux")
	rig.Need(t, err == nil, "a kernel with BTF")
	p, err := Load()
	rig.Need(t, !errors.Is(err, errNotPermitted), "the privilege to use eBPF")
	expect.NoError(t, err)
	defer p.Close()
	expect.NoError(t, p.Watch(os.Getpid()))

	const rounds = 100
	front := serve(t, relay{serve(t, relay{})})
	for range rounds {
		expect.NoError(t, front.Call(opSucceed, nil, nil))
		if front.Call(opFail, nil, nil) == nil {
			t.Fatal("the failure was lost")
		}
	}
	counted, err := p.Read(os.Getpid())
	expect.NoError(t, err)
	if calls, faults := count(t, counted[Call]), count(t, counted[Fault]); calls != 2*(2*rounds+1) || faults != 0 { // one call opens each mailbox
		t.Errorf("%d calls and %d faults, want %d and none", calls, faults, 2*(2*rounds+1))
	}
	if counted[Syscall].Total == 0 {
		t.Error("no system call was timed")
	}
	expect.NoError(t, p.Forget(os.Getpid()))
	if _, err := p.Read(os.Getpid()); err == nil {
		t.Error("the process is still watched")
	}
}

func TestMembersAreFoundInsideUnnamedStructsOnly(t *testing.T) {
	inner := &btf.Struct{Members: []btf.Member{{Name: "pid", Offset: 32}}}
	members := []btf.Member{{Name: "other", Type: inner}, {Type: inner, Offset: 128}}
	if offset, found := offsetOf(members, "pid"); !found || offset != 20 {
		t.Errorf("got %d, %v", offset, found)
	}
	if _, found := offsetOf(members[:1], "pid"); found {
		t.Error("found a member of a named member")
	}
}
