package buckethost

import (
	"bytes"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

// An issuer gives keys for an hour.
type issuer struct {
	renewer
	runs    int
	failure *Failure
}

func startIssuer(t *testing.T) *issuer {
	i := &issuer{}
	if _, err := i.await(nil, func() Result {
		i.runs++
		return Result{AccessKey: fmt.Sprint(i.runs), Expires: time.Now().Add(time.Hour), Failure: i.failure}
	}); err != nil {
		t.Fatal(err)
	}
	return i
}

// askFor has a task ask ten times a second, and returns the last answer.
func (i *issuer) askFor(duration time.Duration, refuses bool) (last bucketsettings.Access) {
	for end := time.Now().Add(duration); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		var refused bucketsettings.Generation
		if refuses {
			refused = i.generation
		}
		last = i.answer(refused)
		synctest.Wait()
	}
	return last
}

func TestCredentialsAreRenewedShortlyBeforeTheyExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i := startIssuer(t)
		if early, late := i.askFor(54*time.Minute, false), i.askFor(2*time.Minute, false); early.AccessKey != "1" || late.AccessKey != "2" {
			t.Errorf("after 54 minutes %+v, and after 56 %+v", early, late)
		}
	})
}

func TestAFailedRenewalMattersOnlyAtTheEndAndHeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i := startIssuer(t)
		i.failure = &Failure{Summary: "log in", Detail: "not for the task"}
		if got := i.askFor(59*time.Minute, false); got.AccessKey != "1" {
			t.Errorf("while the keys last: %+v", got)
		}
		if got := i.askFor(2*time.Minute+time.Second, false); got != (bucketsettings.Access{Failure: "log in"}) || i.runs > 22 {
			t.Errorf("after their end and %d runs: %+v", i.runs, got)
		}
		i.failure = nil
		if got := i.askFor(maxPause+time.Second, false); got.Generation != 2 {
			t.Errorf("once the cause is gone: %+v", got)
		}
	})
}

func TestATaskCannotHaveCredentialsRenewedAtWill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i := startIssuer(t)
		if i.askFor(10*time.Minute, true); i.runs < 20 || i.runs > 30 {
			t.Errorf("ten minutes of refusals have caused %d runs", i.runs)
		}
	})
}

func TestMalformedQuestionsGetNoCredentialsAndStopNothing(t *testing.T) {
	p := &Profile{}
	if _, err := p.renewer.await(nil, func() Result { return Result{AccessKey: "key"} }); err != nil {
		t.Fatal(err)
	}
	sockets, err := p.Serve(t.TempDir(), bucketsettings.Settings{})
	if err != nil {
		t.Fatal(err)
	}
	access, names := sockets[0].FD, sockets[1].FD
	defer access.Close()
	defer names.Close()
	id := []byte("question")
	ask := func(socket ipc.FD, query []byte, answer ipc.Message) {
		buffer := make([]byte, ipc.MaxMessage)
		_, _ = unix.Write(int(socket), []byte("short"))
		_, _ = unix.Write(int(socket), append(id, query...))
		n, err := unix.Read(int(socket), buffer)
		if encoded, hasID := bytes.CutPrefix(buffer[:max(n, 0)], id); err != nil || !hasID || ipc.Unmarshal(encoded, answer) != nil {
			t.Fatalf("the answer is %q: %v", encoded, err)
		}
	}
	var refusal, granted bucketsettings.Access
	ask(access, make([]byte, 60_000), &refusal)
	if ask(access, ipc.Marshal(&bucketsettings.AccessQuery{}), &granted); refusal.AccessKey != "" || granted.AccessKey != "key" {
		t.Errorf("first %+v, then %+v", refusal, granted)
	}
	var addresses bucketsettings.Addresses
	if ask(names, ipc.Marshal(&bucketsettings.NameQuery{Name: "-a b"}), &addresses); addresses.Failure != "that is not the name of a host" {
		t.Errorf("%+v", addresses)
	}
}
