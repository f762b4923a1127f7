package ipc

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const (
	opEcho  Op = 1 | NeedsRead
	opStore Op = 2 | NeedsWrite
	opFail  Op = 3
	opBlock Op = 4
	opName  Op = 5
	opHuge  Op = 6
)

type text struct{ value string }

func (m *text) Wire(c *Codec) { c.String(&m.value) }

type folder struct {
	name             string
	entered, unblock chan struct{}
}

func (f folder) Invoke(call *Call) (Message, error) {
	switch call.Op {
	case opEcho, opStore:
		return Handle(call, func(m *text) (Message, error) { return m, nil })
	case opFail:
		return nil, fmt.Errorf("no such thing: %w", syscall.ENOENT)
	case opBlock:
		f.entered <- struct{}{}
		<-f.unblock
		return nil, nil
	case opName:
		return &text{f.name}, nil
	case opHuge:
		return &text{strings.Repeat("x", MaxMessage)}, nil
	}
	return nil, ErrUnknownOp
}

func (f folder) Narrow(selector string) (Object, error) {
	f.name += selector
	return f, nil
}

func (folder) Close() {}

func openDescriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	return len(entries)
}

// start serves a folder, and checks at the end that no descriptor has leaked.
func start(t *testing.T, allowance int) (*Cap, folder) {
	before := openDescriptors(t)
	client, root, err := Pair()
	if err != nil {
		t.Fatal(err)
	}
	object := folder{entered: make(chan struct{}, 1), unblock: make(chan struct{})}
	server := Serve(root, object, allowance)
	capability := &Cap{fd: client}
	t.Cleanup(func() {
		capability.Close()
		server.Stop()
		if after := openDescriptors(t); after != before {
			t.Errorf("%d descriptors before, %d after", before, after)
		}
	})
	return capability, object
}

func derive(t *testing.T, from *Cap, rights Rights, selector string) *Cap {
	t.Helper()
	derived, err := from.Derive(rights, selector)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(derived.Close)
	return derived
}

func echo(c *Cap) error {
	var reply text
	err := c.Call(opEcho, &text{"\xff\x00hello"}, &reply)
	if err == nil && reply.value != "\xff\x00hello" {
		return fmt.Errorf("echoed %q", reply.value)
	}
	return err
}

func want(t *testing.T, got, wanted error) {
	t.Helper()
	if !errors.Is(got, wanted) {
		t.Fatalf("got %v, want %v", got, wanted)
	}
}

func TestErrorsKeepCodeAndText(t *testing.T) {
	root, _ := start(t, 4)
	err := root.Call(opFail, nil, nil)
	want(t, err, fs.ErrNotExist)
	if !strings.HasPrefix(err.Error(), "no such thing") {
		t.Errorf("text: %v", err)
	}
	want(t, root.Call(99, nil, nil), syscall.ENOSYS)
}

func TestDerivingOnlyNarrows(t *testing.T) {
	root, _ := start(t, 4)
	reader := derive(t, derive(t, root, ReadWrite, "/a"), Read, "/b")
	want(t, echo(reader), nil)
	want(t, reader.Call(opStore, &text{}, &text{}), ErrDenied)
	want(t, reader.Call(opStore&^NeedsWrite, &text{}, &text{}), syscall.ENOSYS)
	_, err := reader.Derive(ReadWrite, "")
	want(t, err, fs.ErrPermission)
	var name text
	if want(t, reader.Call(opName, nil, &name), nil); name.value != "/a/b" {
		t.Errorf("object %q", name.value)
	}
}

func TestRevokeReachesAllDescendantsAndNothingElse(t *testing.T) {
	root, _ := start(t, 8)
	lender, sibling := derive(t, root, All, ""), derive(t, root, All, "")
	middle := derive(t, lender, All, "")
	passedOn, err := Adopt(derive(t, middle, Read, "").Release())
	want(t, err, nil)
	defer passedOn.Close()
	middle.Close() // hiding the link in between must not help
	want(t, echo(passedOn), nil)

	want(t, lender.Revoke(), nil)
	want(t, echo(passedOn), ErrGone)
	want(t, echo(lender), nil)
	want(t, echo(sibling), nil)
}

func TestRevokeWaitsForCallsAndDropsQueuedOnes(t *testing.T) {
	root, object := start(t, 8)
	lent := derive(t, root, All, "")
	for range 2 {
		want(t, lent.fd.send(&Codec{data: []byte{byte(opBlock), 0, 0}}), nil)
	}
	<-object.entered
	revoked := make(chan error)
	go func() { revoked <- root.Revoke() }()
	lent.AwaitEnd()
	select {
	case err := <-revoked:
		t.Fatal("Revoke returned during a call: ", err)
	case <-time.After(20 * time.Millisecond):
	}
	close(object.unblock)
	want(t, <-revoked, nil)
	if len(object.entered) > 0 {
		t.Error("a queued call ran after the revocation")
	}
}

func TestOneClientCannotUseUpCapabilities(t *testing.T) {
	root, _ := start(t, 3)
	greedy, modest := derive(t, root, All, ""), derive(t, root, All, "")
	derive(t, derive(t, greedy, All, ""), All, "")
	_, err := greedy.Derive(All, "")
	want(t, err, syscall.EMFILE)
	want(t, echo(derive(t, modest, All, "")), nil)
	want(t, greedy.Revoke(), nil)
	want(t, echo(derive(t, greedy, All, "")), nil)
}

func TestStalledServerTimesOutAndDelaysNoOtherCapability(t *testing.T) {
	root, object := start(t, 4)
	defer close(object.unblock)
	stalled, other := derive(t, root, All, ""), derive(t, root, All, "")
	want(t, stalled.CallWithin(20*time.Millisecond, opBlock, nil, nil), ErrTimeout)
	want(t, echo(other), nil)
	want(t, echo(stalled), ErrGone)
}

func TestCloseEndsAWaitingCall(t *testing.T) {
	root, object := start(t, 4)
	defer close(object.unblock)
	waiting := derive(t, root, All, "")
	go func() {
		<-object.entered
		waiting.Close()
	}()
	want(t, waiting.Call(opBlock, nil, nil), ErrGone)
}

func TestClientThatNeverReadsIsDropped(t *testing.T) {
	for name, request := range map[string][]byte{
		"plain replies":            {byte(opName)},
		"replies with descriptors": append(Marshal(opMessage(opDerive)), Marshal(&deriveRequest{Read, ""})...),
	} {
		t.Run(name, func(t *testing.T) {
			root, _ := start(t, 1000)
			flooder, other := derive(t, root, All, ""), derive(t, root, All, "")
			for unix.Sendmsg(int(flooder.fd), request, nil, nil, unix.MSG_NOSIGNAL) == nil {
				want(t, echo(other), nil)
			}
			flooder.AwaitEnd()
			want(t, echo(other), nil)
		})
	}
}

type opMessage Op

func (m opMessage) Wire(c *Codec) { (&header{op: Op(m)}).Wire(c) }

func TestOversizeMessagesAreRefused(t *testing.T) {
	root, _ := start(t, 4)
	want(t, root.Call(opEcho, &text{strings.Repeat("x", MaxMessage)}, &text{}), syscall.EMSGSIZE)
	want(t, root.Call(opHuge, nil, &text{}), syscall.EMSGSIZE)

	want(t, unix.Sendmsg(int(root.fd), bytes.Repeat([]byte{byte(opName)}, MaxMessage+1), nil, nil, 0), nil)
	reply, err := root.fd.receive(new(buffer), waitLimit{interval: time.Minute, keepWaiting: func() bool { return false }})
	want(t, err, nil)
	reply.Error(&err)
	want(t, err, ErrProtocol)
	want(t, echo(root), nil)
}

func TestUnwantedDescriptorsAreClosed(t *testing.T) {
	root, _ := start(t, 4)
	for op, wanted := range map[Op]error{opEcho: ErrProtocol, opFail: syscall.ENOENT} {
		a, b, err := Pair()
		want(t, err, nil)
		b.Close()
		want(t, root.Call(op, &a, nil), wanted)
	}
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	root, _ := start(t, 4)
	var group sync.WaitGroup
	for caller := range 8 {
		group.Go(func() {
			for i := range 200 {
				request, reply := text{fmt.Sprint(caller, i)}, text{}
				if err := root.Call(opEcho, &request, &reply); err != nil || reply != request {
					t.Errorf("%v, %v", reply, err)
				}
				runtime.Gosched()
			}
		})
	}
	group.Wait()
}

func TestWindowIsSharedAndCannotBeResized(t *testing.T) {
	window, fd, err := NewWindow(8192)
	want(t, err, nil)
	defer window.Close()
	want(t, unix.Ftruncate(int(fd), 0), syscall.EPERM)
	want(t, unix.Ftruncate(int(fd), 1<<20), syscall.EPERM)
	peer, err := MapWindow(fd, 8192)
	want(t, err, nil)
	defer peer.Close()
	if window[5000] = 7; peer[5000] != 7 {
		t.Error("the peer does not see the write")
	}
}

func TestWrongKindsOfDescriptorAreRefused(t *testing.T) {
	unsealed := func() FD {
		fd, err := unix.MemfdCreate("plain", 0)
		want(t, err, nil)
		want(t, unix.Ftruncate(fd, 4096), nil)
		return FD(fd)
	}
	_, err := MapWindow(unsealed(), 4096)
	want(t, err, ErrProtocol)
	_, err = Adopt(unsealed())
	want(t, err, ErrProtocol)

	small, fd, err := NewWindow(4096)
	want(t, err, nil)
	defer small.Close()
	_, err = MapWindow(fd, 8192)
	want(t, err, ErrProtocol)
}
