package tests

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests stop one command at the bucket or on the line to a backup server, and run another meanwhile.

// An outcome is how a command has ended.
type outcome struct {
	args   []string
	code   int
	output string
}

func (o outcome) String() string {
	return fmt.Sprintf("%q ended with %d:\n%s", o.args, o.code, o.output)
}

// startCommand returns a function that waits for the command, and for its tasks.
func startCommand(command *exec.Cmd) (wait func() outcome) {
	var output bytes.Buffer
	command.Stdout, command.Stderr = &output, &output
	rig.OnOneCPU(func() { must(0, command.Start()) })
	return func() outcome {
		_ = command.Wait() // the exit code tells
		return outcome{command.Args[1:], command.ProcessState.ExitCode(), output.String()}
	}
}

func outcomeOf(command *exec.Cmd) outcome { return startCommand(command)() }

// wantCode may be called from any goroutine.
func (o outcome) wantCode(t testing.TB, want int) outcome {
	t.Helper()
	if o.code != want {
		t.Errorf("want exit code %d, but %v", want, o)
	}
	return o
}

func (o outcome) wantNoAlarm(t testing.TB) outcome {
	t.Helper()
	if o.code == 4 || o.code == 5 || strings.Contains(o.output, "integrity error") || strings.Contains(o.output, "freshness error") || strings.Contains(o.output, "panic: ") {
		t.Error("a false alarm: ", o)
	}
	return o
}

// patiently keeps a command from sending a request again while the test holds back its answer.
const patiently = "--store-timeout=10m"

// interleave runs meanwhile after the bucket has carried out a request that matches, and before it answers.
// It does that up to so many times, and never for the requests that meanwhile causes.
func interleave(service *fakes3.Service, method, suffix string, times int64, meanwhile func()) (count *atomic.Int64) {
	var isInside atomic.Bool
	count = &atomic.Int64{}
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		answer := httptest.NewRecorder()
		serve.ServeHTTP(answer, r)
		if r.Method == method && strings.HasSuffix(r.URL.Path, suffix) && count.Load() < times && isInside.CompareAndSwap(false, true) {
			count.Add(1)
			meanwhile()
			isInside.Store(false)
		}
		for name, values := range answer.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w) // the command may be gone
	})
	return count
}

func wantCount(t testing.TB, count *atomic.Int64, atLeast int64) {
	t.Helper()
	if count.Load() < atLeast {
		t.Errorf("the commands have met %d times, want %d", count.Load(), atLeast)
	}
}

func TestKeySlotsThatChangeWhileACommandStartsAreReadAgain(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	check(t, os.WriteFile(f.path("second"), []byte("a second passphrase"), 0o600))
	during := func(edit []string, want int, args ...string) string {
		t.Helper()
		count := interleave(service, http.MethodGet, ".keys", 1, func() { outcomeOf(f.command(edit...)).wantCode(t, 0) })
		defer wantCount(t, count, 1)
		return outcomeOf(f.command(append(args, patiently)...)).wantCode(t, want).output
	}
	add := []string{"key", "add", "STORE", "--new-passfile=second"}
	during([]string{"key", "passwd", "STORE", "--new-passfile=passphrase"}, 0, "ls", f.Store)
	if listed := during(add, 0, "key", "list", "STORE"); strings.Count(listed, "a passphrase") != 2 {
		t.Error("want two slots in ", listed)
	}
	wantText(t, during([]string{"key", "remove", f.Store}, 3, "ls", f.Store), "wrong passphrase")

	during(add, 0, add...) // which must build on the other's slots
	if listed, _ := f.tfs(0, "key", "list", "STORE"); strings.Count(listed, "a passphrase") != 3 {
		t.Error("want three slots in ", listed)
	}
}

func TestACommandNeverSeesAStoreThatIsHalfCreated(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	for name := range service.Sizes() { // the path stays bound to the first volume
		service.Put(name, nil)
	}
	count := interleave(service, http.MethodPut, ".keys", 2, func() {
		wantText(t, outcomeOf(f.command("ls", f.Store)).wantCode(t, 1).output, "in use")
	})
	f.tfs(0, "init", f.Store, patiently)
	wantCount(t, count, 2)
}

func TestACommandThatWaitsWhileTheOtherKindOfStoreIsCreatedSaysSo(t *testing.T) {
	t.Parallel()
	owner := newPerson(t, "")
	owner.Store = owner.path("store")
	owner.tfs(0, "ls", "STORE", withKey) // binds the path to the fixture's volume
	check(t, errors.Join(os.RemoveAll(owner.Store), os.Mkdir(owner.Store, 0o700), syscall.Mkfifo(owner.path("slow"), 0o600)))
	wait := startCommand(owner.command("ls", "STORE", "--passfile=slow"))
	passphrase := must(os.OpenFile(owner.path("slow"), os.O_WRONLY, 0)) // once the command has looked at the store
	owner.share(0, "init")
	check(t, errors.Join(errorOf(passphrase.WriteString(rig.Passphrase+"\n")), passphrase.Close()))
	wantText(t, wait().wantCode(t, 1).output, "holds a share")
}

func TestACommandNeverSeesAStoreThatIsHalfRestored(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	server := f.newServer()
	f.push(server.url)
	f.tfs(0, "mkdir", "STORE", "given up")
	count := interleave(service, http.MethodPut, "/volume/head", 1, func() {
		wantText(t, outcomeOf(f.command("ls", "STORE")).wantCode(t, 1).output, "in use")
	})
	f.tfs(0, "backup", "restore", "STORE", server.url, patiently)
	wantCount(t, count, 1)
	f.tfs(1, "stat", "STORE", "given up")
}

func TestABackupThatIsPushedDuringAListIsNotTakenForWithheld(t *testing.T) {
	m := mounted(t)
	server := m.newServer()
	m.push(server.url)
	counting := newLine(t, server.url, func(int) bool { return true })
	m.checkpoints(counting.url)
	<-counting.done
	count := &atomic.Int64{}
	for at := max(counting.steps-3, 0); at < counting.steps; at++ { // the last page of the list is among these
		line := newLine(t, server.url, func(step int) bool {
			if step == at {
				count.Add(1)
				outcomeOf(m.command("backup", "push", "STORE", server.url)).wantCode(t, 0)
			}
			return true
		})
		m.checkpoints(line.url)
		<-line.done
	}
	wantCount(t, count, 1)
}

func newShareOwnerOnS3(t testing.TB, service *fakes3.Service) person {
	owner := newPerson(t, "s3://"+fakes3.Bucket+"/share")
	owner.env = awsVariables(service.URL)
	owner.share(0, "init")
	return owner
}

func TestMembersWhoCommitWhileAShareIsReadAreNoRollback(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	owner := newShareOwnerOnS3(t, service)
	writer, reader := owner.invite("/", "--write"), owner.invite("/", "--read")
	const rounds = 6
	made := 0
	count := interleave(service, http.MethodGet, "owner/head", rounds, func() {
		for _, member := range []person{owner, writer} { // the writer's head then knows of a newer one of the owner's
			made++
			outcomeOf(member.shareCommand("mkdir", fmt.Sprint(made))).wantCode(t, 0)
		}
	})
	wantText(t, outcomeOf(reader.shareCommand("ls", patiently)).wantCode(t, 0).output, fmt.Sprint(2*rounds))
	wantCount(t, count, rounds)
}
