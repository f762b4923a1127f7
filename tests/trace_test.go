package tests

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

type tracedOperation struct {
	Task, Name string
	Count      int
}

type traceReport struct {
	Source, Fallback, Ended string
	Operations              []tracedOperation
	Histograms              []struct {
		Name, Task string
		PID, Count int
	}
}

// count adds up a task's histograms of one name. Stages have the empty task.
func (r traceReport) count(name, task string) (sum int) {
	for _, h := range r.Histograms {
		if h.Name == name && h.Task == task {
			sum += h.Count
		}
	}
	return sum
}

func (r traceReport) want(t *testing.T, task string, names ...string) {
	t.Helper()
	for _, name := range names {
		if r.count(name, task) == 0 {
			t.Errorf("no %s was counted for %q in %+v", name, task, r)
		}
	}
}

// A tracer is a 'tfs trace --json' that has begun to count.
type tracer struct {
	t        *testing.T
	command  *exec.Cmd
	output   bytes.Buffer
	messages console
	said     string
}

func startOwned(t *testing.T, command *exec.Cmd) {
	check(t, command.Start())
	t.Cleanup(func() { _, _ = command.Process.Kill(), command.Wait() })
}

func startTracer(t *testing.T, command *exec.Cmd) *tracer {
	tr := &tracer{t: t, command: command}
	var stderr *os.File
	tr.messages, _, stderr = newConsole(t)
	command.Args, command.Stdout, command.Stderr = append(command.Args, "--json"), &tr.output, stderr
	startOwned(t, command)
	check(t, stderr.Close())
	tr.await("tracing with")
	return tr
}

func (tr *tracer) await(message string) {
	tr.t.Helper()
	for !strings.Contains(tr.said, message) {
		line, err := tr.messages.output.ReadString('\n')
		if tr.said += line; err != nil {
			tr.t.Fatalf("%v before %q:\n%s", err, message, tr.said)
		}
	}
}

func (tr *tracer) report() (r traceReport) {
	tr.t.Helper()
	check(tr.t, tr.command.Wait())
	check(tr.t, json.Unmarshal(tr.output.Bytes(), &r))
	return r
}

func (tr *tracer) interrupt() traceReport {
	tr.t.Helper()
	check(tr.t, tr.command.Process.Signal(syscall.SIGINT))
	return tr.report()
}

// needEBPF does not skip for programs that the kernel rejects, since that would hide a bug in them.
func needEBPF(f *fixture) {
	rig.Need(f.t, errorOf(os.Stat("/sys/kernel/btf/vmlinux")) == nil, "a kernel with BTF")
	stdout, _ := f.tfs(0, "doctor")
	rig.Need(f.t, !strings.Contains(stdout, "eBPF is not permitted"), "the privilege to use eBPF")
	wantText(f.t, stdout, "tfs trace can time each task")
}

func withMappableFile(t *testing.T) *fixture {
	f := newFixture(t)
	f.write(map[string][]byte{"file": bytes.Repeat([]byte("content\n"), 1<<17)})
	return f
}

// mappingApp returns a command whose app maps that file, and reads it after a line of input.
func (f *fixture) mappingApp() *exec.Cmd {
	return f.command("run", "STORE", "--grant", "/:ro", "--", binary("probe"), "copy-under-gc", "file")
}

// startPaused returns once the app is announced and waits. finish lets it run to its end.
func (f *fixture) startPaused(t *testing.T, command *exec.Cmd) (finish func()) {
	var app console
	app, command.Stdin, command.Stdout = newConsole(t)
	startOwned(t, command)
	wantText(t, app.line(), "ready")
	eventually(t, "the app to be announced", func() bool {
		status, _ := f.command("status", "STORE", "--json").Output()
		return bytes.Contains(status, []byte(`"name": "app`))
	})
	return func() {
		app.resume()
		check(t, command.Wait())
	}
}

func TestTraceCountsOnlyItsOwnVolume(t *testing.T) {
	t.Parallel()
	busy, idle := withMappableFile(t), withMappableFile(t)
	needEBPF(busy)
	finish := busy.startPaused(t, busy.mappingApp())
	finishIdle := idle.startPaused(t, idle.mappingApp())
	ofBusy, ofIdle := startTracer(t, busy.command("trace", "STORE")), startTracer(t, idle.command("trace", "STORE"))
	finish()

	counted, quiet := ofBusy.report(), ofIdle.interrupt()
	if counted.Source != "ebpf" || counted.Ended != "stopped" || quiet.Source != "ebpf" || quiet.Ended != "interrupted" {
		t.Errorf("got %+v and %+v", counted, quiet)
	}
	counted.want(t, "dataspace", "fault")
	for _, server := range []string{"dataspace", "fs", "block"} {
		counted.want(t, server, "call", "syscall", "off-cpu")
	}
	if counted.count("call", "app") != 0 {
		t.Error("the app, which is only a client, served calls")
	}
	for _, h := range quiet.Histograms {
		if h.Name == "fault" || h.Name == "call" && h.Task != "supervisor" || isDead(h.PID) {
			t.Errorf("the idle volume has %+v", h)
		}
	}

	stdout, _ := idle.tfs(0, "trace", "STORE", "--stages", "--duration", "1ms")
	if wantText(t, stdout, "from the built-in stage timers"); strings.Contains(stdout, "\x1b") {
		t.Errorf("a pipe got %q", stdout)
	}
	finishIdle()
}

func TestTraceFollowsNewAndRestartedTasks(t *testing.T) {
	m := mounted(t)
	needEBPF(m.fixture)
	m.put("file", "content")
	tr := startTracer(t, m.command("trace", "STORE"))
	check(t, syscall.Kill(m.status().pid("block"), syscall.SIGKILL))
	tr.await("following task block")
	guest := m.mappingApp()
	finish := m.startPaused(t, guest)
	app := fmt.Sprint("app-", guest.Process.Pid)
	tr.await("following task " + app)
	finish()
	m.put("other", "content")
	restarted := m.status().pid("block")
	m.unmount()

	counted := tr.report()
	counted.want(t, app, "syscall")
	counted.want(t, "gateway", "syscall")
	for _, h := range counted.Histograms {
		if h.Name == "call" && h.PID == restarted {
			return
		}
	}
	t.Errorf("no call was counted for process %d in %+v", restarted, counted)
}

func TestTraceWorksInsideAPIDNamespaceAndOnALinkedCommand(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	needEBPF(f)
	rig.Need(t, os.Geteuid() == 0, "root")
	needPrograms(t, "unshare", "nsenter")
	within := func(command *exec.Cmd, wrapper ...string) *exec.Cmd {
		command.Path, command.Args = must(exec.LookPath(wrapper[0])), append(wrapper, command.Args...)
		return command
	}
	put := within(f.command("put", "STORE", "-", "file", "--placement", "linked"), "unshare", "--pid", "--mount-proc", "--kill-child")
	input := must(put.StdinPipe())
	startOwned(t, put)
	chunk := make([]byte, 4<<20)
	must(input.Write(chunk)) // more than a pipe holds, so the volume is open

	_, stderr := f.tfs(1, "trace", "STORE")
	wantText(t, stderr, "PID namespace")

	namespaces := fmt.Sprintf("/proc/%d/ns/", put.Process.Pid)
	tr := startTracer(t, within(f.command("trace", "STORE"), "nsenter", "--pid="+namespaces+"pid_for_children", "--mount="+namespaces+"mnt"))
	must(input.Write(chunk))
	children := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", tr.command.Process.Pid))))
	var inner int
	must(fmt.Sscan(children, &inner))
	check(t, syscall.Kill(inner, syscall.SIGINT)) // nsenter passes on no signal
	tr.report().want(t, "tfs", "syscall")
	check(t, input.Close())
	check(t, put.Wait())
}

func TestTraceWithoutPrivilegeSaysSoAndShowsStages(t *testing.T) {
	t.Parallel()
	f := withMappableFile(t)
	app, trace := f.mappingApp(), f.command("trace", "STORE")
	if os.Geteuid() == 0 {
		check(t, os.Chmod(f.path(".."), 0o755))
		run(t, 0, exec.Command("chown", "-R", fmt.Sprint(nobody), f.dir))
		app.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		trace.SysProcAttr.Credential = app.SysProcAttr.Credential
	}
	finish := f.startPaused(t, app)
	tr := startTracer(t, trace)
	wantText(t, tr.said, "eBPF", "needs", "stage timers")
	finish()
	counted := tr.report()
	if counted.want(t, "", "fault", "map", "operation", "store-read", "open"); counted.Source != "stages" || counted.Fallback == "" {
		t.Errorf("got %+v", counted)
	}
}

func TestTraceNeedsARunningVolume(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	_, stderr := f.tfs(1, "trace", "STORE")
	wantText(t, stderr, "nothing is running")
	f.tfs(2, "trace", "STORE", "--interval", "0s")
	f.tfs(2, "trace", "STORE", "--duration=-1s")
}
