package tests

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAnAppCannotEscapeWhereAnUnconfinedOneCan(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	listener := must(net.Listen("tcp4", "127.0.0.1:0"))
	defer listener.Close()
	for _, confined := range []bool{true, false} {
		command := f.command("run", "STORE", fmt.Sprint("--no-sandbox=", !confined), "--", "probe", "escape",
			f.path("passphrase"), fmt.Sprint(os.Getpid()), fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
		command.Stdin = strings.NewReader("")
		command.ExtraFiles = append(make([]*os.File, 6), f.Stderr) // descriptor 9
		stdout, stderr := run(t, 0, command)
		if !confined {
			wantText(t, stderr, "warning", "--no-sandbox")
		}
		for line := range strings.Lines(stdout) {
			way, worked, _ := strings.Cut(strings.TrimSpace(line), ": ")
			if want := !confined && way != "use a leaked descriptor"; worked != fmt.Sprint(want) {
				t.Errorf("confined %v: %s", confined, line)
			}
		}
		wantText(t, stdout, "use a leaked descriptor: false\n") // the last, so all were tried
	}
}

func TestEveryTaskIsConfined(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	console := f.console()
	volume := f.open()
	check(t, volume.Start(probe("app", "stat-twice", "/")))
	console.line()
	seen := map[string]bool{}
	for _, task := range append(must(volume.Tasks()), control.TaskInfo{PID: os.Getpid()}) {
		proc := fmt.Sprintf("/proc/%d/", task.PID)
		for _, kind := range []string{"user", "mnt", "pid", "net", "ipc", "uts", "cgroup"} {
			namespace, err := os.Readlink(proc + "ns/" + kind)
			if err == nil && seen[namespace] || err != nil && os.Geteuid() == 0 {
				t.Errorf("%s shares %s: %v", task.Name, namespace, err)
			}
			seen[namespace] = true
		}
		if task.Name == "" {
			continue
		}
		status := procStatus(task.PID)
		got := fmt.Sprintln(status["NoNewPrivs"], status["Seccomp"], strings.Trim(status["CapEff"]+status["CapPrm"]+status["CapBnd"], "0"))
		if got != "1 2 \n" || !regexp.MustCompile(`(?s)core file size +0 +0 .*pending signals +256 `).Match(must(os.ReadFile(proc+"limits"))) {
			t.Errorf("%s: privileges %q, or it may dump core", task.Name, got)
		}
		mounts := strings.Split(strings.TrimSpace(string(must(os.ReadFile(proc+"mountinfo")))), "\n")
		want := map[string][]string{"block": {"/store /0 rw,nosuid,nodev,noexec"}, "sealed": {"/trustedfs /0 rw,nosuid,nodev,noexec"}}[task.Name]
		if wantText(t, strings.Join(mounts, "\n"), append(want, "/ / ro,nosuid,nodev,noexec")...); len(mounts) != 1+len(want) {
			t.Errorf("%s has the mounts %q", task.Name, mounts)
		}
	}
}

func TestTheBytesThatRunAreTheBytesThatWereMeasured(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	console, program := f.console(), must(os.ReadFile(binary("probe")))
	volume, task := f.open(), probe("app", "stat-twice", "/")
	task.Binary = f.path("program")
	check(t, os.WriteFile(task.Binary, program, 0o600))
	check(t, volume.Start(task))
	check(t, os.WriteFile(task.Binary, make([]byte, len(program)), 0o600)) // in place, while it runs
	console.line()
	console.resume()
	if line, tasks := console.line(), must(volume.Tasks()); line != "<nil>" || tasks[len(tasks)-1].Measurement != sha256.Sum256(program) {
		t.Errorf("it said %q, and was measured as %x", line, tasks[len(tasks)-1].Measurement)
	}
}

func TestQuotasAreEnforced(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	console := f.console()
	volume, opener := f.open(), probe("opener", "descriptors")
	opener.Descriptors = 40
	for _, kind := range []string{"hog", "headless-hog"} {
		hog := probe(kind, kind)
		hog.Memory = 32 << 20
		wantText(t, must(volume.Run(hog)).String(), "exceeded its memory quota of 32 MiB")
		wantText(t, f.log(), "task "+kind+" was killed because it exceeded")
	}
	if must(volume.Run(opener)); console.line() != "40" {
		t.Error("the descriptor quota is not 40")
	}
	check(t, volume.Close())
}

func TestTheSupervisorRevokesAGrant(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	console := f.console()
	volume := f.open()
	check(t, volume.Start(probe("app", "stat-twice", "/")))
	console.line()
	check(t, volume.Revoke("app", "/"))
	console.resume()
	wantText(t, console.line(), "revoked")
	must(volume.Root.Stat("."))
}

func TestDeathsAreReportedWithTheirCause(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	console := f.console()
	volume, stubborn := f.open(), probe("stubborn", "stubborn")
	stubborn.StopTimeout = 50 * time.Millisecond
	if exit := must(volume.Run(probe("app", "exit", "7"))); exit != (control.Exit{Status: 7}) {
		t.Errorf("the app %v", exit)
	}
	check(t, volume.Start(stubborn))
	console.line()
	pid := pidOf(volume, "stubborn")
	kill(t, volume, "fs")
	wantText(t, f.log(), "task fs died of signal 9")
	wantText(t, errorOf(volume.Root.Stat(".")).Error(), "server is gone")
	if wantText(t, volume.Shutdown().Error(), "task fs died"); !isDead(pid) {
		t.Error("a task that ignores SIGTERM outlived the shutdown")
	}
}

func TestATasksLogIsPlainAndBounded(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	task := probe("loud", "shout")
	task.Streams = false
	must(f.open().Run(task))
	log := f.log()
	if wantText(t, log, `[loud] \x1b]0;title\a`+"\n[loud] [fs] forged\n", "further output is dropped"); len(log) > 200<<10 {
		t.Errorf("the log has %d bytes", len(log))
	}
}

// startStubborn runs an app through tfs, and returns once it runs, with all the system's processes.
func startStubborn(f *fixture, flags ...string) (command *exec.Cmd, pids []int) {
	command = f.command(append(append([]string{"run", "STORE", "--grant", "/:rw"}, flags...), "--", "probe", "stubborn")...)
	var console console
	console, command.Stdin, command.Stdout = newConsole(f.t)
	check(f.t, command.Start())
	f.t.Cleanup(func() { _, _ = command.Process.Kill(), command.Wait() })
	console.line()
	eventually(f.t, "tfs status to list the app", func() bool {
		var status struct{ Tasks []struct{ PID int } }
		stdout, _ := f.tfs(0, "status", "STORE", "--json")
		check(f.t, json.Unmarshal([]byte(stdout), &status))
		pids = []int{must(strconv.Atoi(procStatus(status.Tasks[0].PID)["PPid"]))}
		for _, task := range status.Tasks {
			pids = append(pids, task.PID)
		}
		return len(pids) == 7
	})
	return command, pids
}

func TestNoTaskOutlivesItsCommand(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for _, way := range []struct {
		flags        []string
		signal       syscall.Signal
		toSupervisor bool
		code         int
	}{
		{nil, syscall.SIGKILL, false, -1}, {[]string{"--no-sandbox"}, syscall.SIGKILL, false, -1},
		{nil, syscall.SIGKILL, true, 1}, {nil, syscall.SIGTERM, false, 143},
	} {
		command, pids := startStubborn(f, way.flags...)
		check(t, syscall.Kill(map[bool]int{false: command.Process.Pid, true: pids[0]}[way.toSupervisor], way.signal))
		if _ = command.Wait(); command.ProcessState.ExitCode() != way.code {
			t.Errorf("%+v: tfs ended with %v", way, command.ProcessState)
		}
		for _, pid := range pids {
			eventually(t, fmt.Sprintf("%+v: the end of process %d", way, pid), func() bool { return isDead(pid) })
		}
	}
	f.tfs(0, "check", "STORE")
}

func TestAllWorksForAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	f := &fixture{t: t, dir: must(os.MkdirTemp(filepath.Dir(rig.Binaries), ""))} //nolint:usetesting // another user must reach it
	f.Store, f.Binaries, f.passfile = f.path("store"), rig.Binaries, f.path("passphrase")
	check(t, os.WriteFile(f.path("passphrase"), []byte(rig.Passphrase), 0o644))
	if os.Geteuid() == 0 {
		check(t, os.Chown(f.dir, nobody, nobody))
	}
	var stdout string
	for _, args := range []string{
		"init STORE", "put STORE passphrase /copy", "get STORE / out", "run STORE --grant /:ro -- tfs-search passphrase",
	} {
		command := f.command(strings.Fields(args)...)
		if os.Geteuid() == 0 {
			command.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		}
		stdout, _ = run(t, 0, command)
	}
	wantText(t, stdout, "/copy:1:"+rig.Passphrase)
}

func TestForbiddenNamespacesAreExplainedAndNeverWorkedAround(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	forbidding := func(args ...string) *exec.Cmd {
		return inOwnNamespaces(f.command(args...), `echo 0 > /proc/sys/user/max_user_namespaces && exec tfs "$@"`)
	}
	stdout, stderr := run(t, 1, forbidding("run", "STORE", "--", "probe", "echo"))
	if wantText(t, stderr, "user namespaces", "tfs doctor --apparmor", "--no-sandbox"); stdout != "" {
		t.Errorf("the app ran: %s", stdout)
	}
	stdout, _ = run(t, 1, forbidding("doctor"))
	wantText(t, stdout, "MISSING", "max_user_namespaces")
	run(t, 0, forbidding("ls", "STORE", "--no-sandbox"))

	stdout, _ = f.tfs(0, "doctor", "--apparmor")
	wantText(t, stdout, `"`+binary("tfs-kernel")+`"`, "userns,")
}

func TestStaticCProgramsRunAndDynamicOnesAreExplained(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	source := `#include <pthread.h>
#include <stdio.h>
void *greet(void *text) { puts(text); return 0; }
int main(void) { pthread_t t; return pthread_create(&t, 0, greet, "from a thread") || pthread_join(t, 0); }`
	for name, linking := range map[string]string{"static": "-static", "dynamic": "-pie"} {
		compiler := exec.Command("gcc", "-x", "c", "-", "-fPIE", "-pthread", linking, "-o", f.path(name))
		compiler.Stdin = strings.NewReader(source)
		rig.Need(t, compiler.Run() == nil, "gcc and libc6-dev")
	}
	stdout, _ := f.tfs(0, "run", "STORE", "--", "./static")
	wantText(t, stdout, "from a thread")
	_, stderr := f.tfs(1, "run", "STORE", "--", "./dynamic")
	wantText(t, stderr, "not a static executable", "--posix")
}
