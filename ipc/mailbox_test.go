package ipc

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// busy returns a capability that has its mailbox.
func busy(t *testing.T, from *Cap) *Cap {
	t.Helper()
	c := derive(t, from, All, "")
	for range busyAfter + 2 {
		want(t, echo(c), nil)
	}
	if c.fast.mail.Load() == nil {
		t.Fatal("there is no mailbox")
	}
	return c
}

func TestAMailboxAndItsSocketTakeTurns(t *testing.T) {
	root, _ := start(t, 64)
	c, limit := busy(t, root), len(mailSlot{}.data)
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			for i := range 300 {
				sent, reply := text{strings.Repeat("m", []int{0, caller, limit - 8 + i%12, 3 * limit}[i%4])}, text{}
				if err := c.Call(opEcho, &sent, &reply); err != nil || reply != sent {
					t.Errorf("%d bytes came back as %d: %v", len(sent.value), len(reply.value), err)
				}
				switch i % 100 {
				case 10: // a descriptor
					derive(t, c, Read, "").Close()
				case 20: // long enough for the server to fall asleep
					time.Sleep(2 * briefBlockTime)
				case 30:
					runtime.GC()
				}
			}
		})
	}
	callers.Wait()
}

func TestABusyCapabilityEndsLikeAnyOther(t *testing.T) {
	root, object := start(t, 16)
	lender := derive(t, root, All, "")
	lent := busy(t, lender)
	want(t, lender.Revoke(), nil)
	want(t, echo(lent), ErrGone)

	stalled := busy(t, root)
	isOnItsWay := func() bool { return len(object.entered) == 0 } // a call that times out sooner may never arrive
	want(t, stalled.CallWhile(time.Millisecond, isOnItsWay, opBlock, nil, nil), ErrTimeout)
	<-object.entered
	object.unblock <- struct{}{}
	want(t, echo(stalled), ErrGone) // the late reply must not answer it

	closed, result := busy(t, root), make(chan error)
	go func() { result <- closed.Call(opBlock, nil, nil) }()
	<-object.entered
	closed.Close()
	want(t, <-result, ErrGone)
	object.unblock <- struct{}{}
}

func TestABusyCapabilityCanBePassedOn(t *testing.T) {
	root, _ := start(t, 4)
	heir, err := Adopt(busy(t, root).Release())
	want(t, err, nil)
	defer heir.Close()
	for range 3 * busyAfter {
		want(t, echo(heir), nil)
	}
}

func TestScribblingInAMailboxHarmsNobodyElse(t *testing.T) {
	root, _ := start(t, 64)
	other := busy(t, root)
	for _, length := range []uint32{0, 1, mailboxSize, math.MaxUint32} {
		for state := range uint32(6) {
			c := busy(t, root)
			mail := c.fast.mail.Load()
			mail.toServer.length.Store(length)
			mail.toServer.state.Store(state)
			futexWake(&mail.toServer.state)
			want(t, echo(other), nil)
			c.Close()
		}
	}
	want(t, root.Revoke(), nil) // which waits for each of their threads
	if maps, _ := os.ReadFile("/proc/self/maps"); strings.Count(string(maps), "memfd:window") > 3 {
		t.Errorf("mailboxes were left mapped:\n%s", maps)
	}
}

func TestAMailboxMustBeASealedWindow(t *testing.T) {
	root, _ := start(t, 4)
	fd, err := unix.MemfdCreate("unsealed", unix.MFD_CLOEXEC)
	want(t, err, nil)
	want(t, unix.Ftruncate(fd, mailboxSize), nil)
	want(t, root.Call(opMailbox, &mailboxOffer{FD(fd)}, &mailboxOffer{}), ErrProtocol)
	want(t, echo(root), nil)
}

// A locator says to which CPU its thread is held.
type locator struct{ Refusal }

func (locator) Invoke(*Call) (Message, error) { return &header{pinned: pinnedProcessor()}, nil }

func TestAServerComesToTheCPUOfAHeldCaller(t *testing.T) {
	client, root, err := Pair()
	want(t, err, nil)
	defer Serve(root, locator{}, 0).Stop()
	c := &Cap{fd: client}
	defer c.Close()
	runtime.LockOSThread() // and never unlocked, so that the thread ends with the test
	allowed := affinity()
	for cpu, tried := 0, 0; tried < min(allowed.Count(), 4); cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		var only unix.CPUSet
		only.Set(cpu)
		want(t, unix.SchedSetaffinity(0, &only), nil)
		tried++
		var server header
		for deadline := time.Now().Add(time.Minute); server.pinned != processor(cpu+1); {
			if want(t, c.Call(opName, nil, &server), nil); time.Now().After(deadline) {
				t.Fatalf("the server is held to %d, not to %d", server.pinned, cpu+1)
			}
		}
	}
}

func TestDirectCallsKeepRightsAndRevocation(t *testing.T) {
	client, fd, err := Pair()
	want(t, err, nil)
	object := folder{entered: make(chan struct{}, 1), unblock: make(chan struct{})}
	defer ServeDirectly(fd, object, 8).Stop()
	root := &Cap{fd: client}
	defer root.Close()
	lender := derive(t, root, All, "")
	reader := derive(t, lender, Read, "")
	if reader.fast.direct == nil {
		t.Fatal("the capability is not direct")
	}
	want(t, echo(reader), nil)
	want(t, reader.Call(opStore, &text{}, &text{}), ErrDenied)

	ended := make(chan string, 2)
	go func() { _ = reader.Call(opBlock, nil, nil) }()
	<-object.entered
	go func() {
		_ = lender.Revoke()
		ended <- "revocation"
	}()
	reader.AwaitEnd()
	ended <- "call"
	object.unblock <- struct{}{}
	if first, _ := <-ended, <-ended; first != "call" {
		t.Error("the revocation did not wait for a call that was under way")
	}
	want(t, echo(reader), ErrGone)
}

// A spoiler answers the opening of a mailbox by hand, or never if answer is nil.
func spoiler(t *testing.T, answer func() Codec) *Cap {
	client, server, err := Pair()
	want(t, err, nil)
	c := &Cap{fd: client}
	t.Cleanup(c.Close)
	go func() {
		defer server.Close()
		for buf := new(buffer); ; {
			request, err := server.receive(buf, waitLimit{})
			if err != nil {
				return
			}
			var head header
			head.Wire(&request)
			request.closeFDs()
			reply := Codec{data: []byte{0}}
			if head.op == opMailbox && answer == nil {
				continue
			} else if head.op == opMailbox {
				reply = answer()
			}
			_ = server.send(&reply)
		}
	}()
	return c
}

func TestAServerThatSpoilsTheMailboxIsCalledBySocketOrTimesOut(t *testing.T) {
	surplus := spoiler(t, func() Codec {
		_, fd, _ := NewWindow(mailboxSize)
		return Codec{data: []byte{0, 1, 99}, fds: []FD{fd}}
	})
	for range 2 * busyAfter {
		want(t, surplus.Call(opName, nil, nil), nil)
	}
	if surplus.fast.mail.Load() != nil {
		t.Error("a malformed answer was taken")
	}
	silent := spoiler(t, nil)
	for range busyAfter - 1 {
		want(t, silent.Call(opName, nil, nil), nil)
	}
	want(t, silent.CallWithin(10*time.Millisecond, opName, nil, nil), ErrTimeout)
}

// A lingerer takes its time to close.
type lingerer struct{ folder }

func (l lingerer) Narrow(string) (Object, error) { return l, nil }

func (l lingerer) Close() {
	l.entered <- struct{}{}
	<-l.unblock
}

func TestADirectCallIsRefusedWhileItsObjectCloses(t *testing.T) {
	client, fd, err := Pair()
	want(t, err, nil)
	object := lingerer{folder{entered: make(chan struct{}, 2), unblock: make(chan struct{})}}
	defer ServeDirectly(fd, object, 8).Stop()
	root := &Cap{fd: client}
	defer root.Close()
	defer close(object.unblock)
	lent := derive(t, root, Read, "")
	go func() { _ = root.Revoke() }()
	<-object.entered
	want(t, echo(lent), ErrGone)
}

func TestLanesGoToWhoeverHasWaitedLongest(t *testing.T) {
	var lanes Lanes[int]
	waited := make(chan int)
	go func() { waited <- lanes.Take() }()
	for queued := false; !queued; runtime.Gosched() {
		lanes.mu.Lock()
		queued = len(lanes.waiting) > 0
		lanes.mu.Unlock()
	}
	for lane := range 3 {
		lanes.Put(lane)
	}
	if newcomer, waiter := lanes.Take(), <-waited; waiter != 0 || newcomer != 2 {
		t.Errorf("the waiter got lane %d, and the newcomer %d", waiter, newcomer)
	}
}

// Programs that were built against an earlier release share mailboxes with this one's servers.
func TestTheMailboxKeepsItsLayout(t *testing.T) {
	var m mailbox
	got := fmt.Sprint(unsafe.Sizeof(m), unsafe.Offsetof(m.toClient), unsafe.Offsetof(m.toClient.length), unsafe.Offsetof(m.toClient.data), bySocket, empty, blocked, full)
	if got != "16384 8192 4 8 0 1 2 3" {
		t.Error(got)
	}
}
