package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const everydayWork = `
	test "$(pwd) $(cat /notes/list)" = "/work milk"
	test "$(stat -c %u /notes/list) $(whoami)" = "$(id -u) $USER"
	if (: > /notes/new) 2>/dev/null || test -e /other; then exit 9; fi
	mkdir -p tree/deep; seq 1000 | sort -rn > tree/deep/numbers; ln -s deep/numbers tree/link; ln tree/deep/numbers tree/hard
	tar -czf /tmp/tree.tgz tree; cp -a tree copy; diff -r tree copy; ls -lR > /dev/null; ps -e > /dev/null; rm -r copy

	git init -q .; git add tree; git -c user.name=a -c user.email=a@example.org commit -qm first; git gc -q; git fsck

	sqlite3 rows.db 'pragma journal_mode = wal; create table rows (n)'
	for writer in 1 2 3; do
		for n in 1 2 3 4 5; do echo "insert into rows values ($n);"; done | sqlite3 -bail -cmd '.timeout 60000' rows.db &
	done
	wait
	echo rows $(sqlite3 rows.db 'pragma integrity_check; select count(*) from rows')

	python3 -c '
import mmap, multiprocessing, threading
with open("mapped", "w+b") as file:
    file.truncate(6)
    pages = mmap.mmap(file.fileno(), 0)
thread = threading.Thread(target=pages.write, args=(b"mapped",))
thread.start()
thread.join()
with multiprocessing.Pool(2) as pool:
    print("python", sum(pool.map(abs, [-1, -2])))'

	echo 'int puts(const char *); int main(void) { return puts("compiled") < 0; }' > hello.c
	gcc hello.c -o dynamic; gcc -static hello.c -o /tmp/static; echo $(./dynamic) $(/tmp/static)
	exit 7`

func TestUnmodifiedProgramsWorkInTheirGrants(t *testing.T) {
	t.Parallel()
	needHostPrograms(t, "git", "sqlite3", "python3", "gcc", "ps")
	for _, user := range []string{"this user", "an ordinary user"} {
		t.Run(user, func(t *testing.T) {
			t.Parallel()
			f := withPrograms(t)
			as := func(command *exec.Cmd) *exec.Cmd { return command }
			if user == "an ordinary user" {
				as = f.asOrdinaryUser()
			}
			stdout, stderr := run(t, 7, as(f.posix(everydayWork)))
			if wantText(t, stdout, "wal\n", "rows ok 15\n", "python 3\n", "compiled compiled\n"); stderr != "" {
				t.Error(stderr)
			}
			stdout, _ = run(t, 0, as(f.posix("git fsck; git log --format=%s; cat mapped; ./dynamic; sqlite3 rows.db 'select sum(n) from rows'; ls -A /tmp")))
			if stdout != "first\nmappedcompiled\n45\n" {
				t.Errorf("the next run finds %q", stdout)
			}
			run(t, 0, as(f.command("check", "STORE")))
		})
	}
}

func TestAProgramIsFoundAsAShellWouldFindIt(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	snapshot{"bin/greet": []byte("#!/bin/sh\necho \"$0\" \"$@\" $GREETING; pwd; umask\n"), "bin/neighbour": nil, "bin/orphan": []byte("#!/opt/none/sh\n")}.restore(t, f.dir+"/host")
	for _, name := range []string{"greet", "orphan"} {
		check(t, os.Chmod(f.path("host/bin/"+name), 0o755))
	}
	f.env = []string{"PATH=" + f.path("host/bin")}
	umask := strings.TrimSpace(procStatus(os.Getpid())["Umask"])
	for _, c := range []struct {
		args  string
		code  int
		shown string
	}{
		{"--env GREETING=hello -- greet a --b", 0, "/run/program/greet a --b hello\n/work\n" + umask},
		{"--workdir /tmp --bind host -- greet", 0, f.path("host/bin/greet") + "\n/tmp\n"},
		{"-- host/bin/greet", 0, "/run/program/greet\n"},
		{"--bind host -- cp " + f.path("host/bin/greet") + " own", 0, ""},
		{"-- ./own", 0, "./own\n"}, {"-- /work/own", 0, "/work/own\n"}, {"--env PATH=/work -- own", 0, "/work/own\n"},
		{"-- missing", 127, "missing: there is no such program"}, {"-- /work", 126, "/work: "}, {"-- orphan", 126, "needs an interpreter"},
		{"--workdir /nowhere -- true", 1, "/nowhere"}, {"--workdir relative -- true", 2, "absolute"},
		{"--grant /notes/list:ro -- true", 1, "/notes/list: only a directory"}, {"--grant /missing:ro -- true", 1, "missing"},
		{"--grant /usr/share:ro -- true", 2, "the host's own files"}, {"--bind missing -- true", 2, "no such file"}, {"--bind / -- true", 2, "its own /"},
		{"--bind store -- true", 2, "the store"}, {"--bind state/trustedfs:rw -- true", 2, "the anchors"},
		{"--secrets -- true", 2, "--secrets"}, {"--no-sandbox -- true", 2, "--no-sandbox"}, {"--placement linked -- true", 2, "linked"},
	} {
		stdout, stderr := f.tfs(c.code, append([]string{"run", "STORE", "--posix", "--grant", "/work:rw"}, strings.Fields(c.args)...)...)
		wantText(t, stdout+stderr, c.shown)
	}
	_, stderr := f.tfs(2, "run", "STORE", "--bind", "host", "--", "tfs-search")
	wantText(t, stderr, "--posix")
}

func TestGrantsNestAndTheWholeVolumeCanBeTheRoot(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	f.write(map[string][]byte{"usr/own": nil, "tmp": nil})
	stdout, _ := f.tfs(0, "run", "STORE", "--posix", "--grant", "/:ro", "--grant", "/work:rw", "--", "sh", "-ec",
		`ls -l / > /dev/null; echo $(ls /) $(cat /other/secret); echo new > /work/new; ! touch /notes/new || exit; test ! -e /usr/own; : > /tmp/private`)
	wantText(t, stdout, "notes other tmp usr work hush\n")
	f.wantStored("work/new", "new\n")
	f.tfs(0, "run", "STORE", "--posix", "--grant", "/:rw", "--", "sh", "-ec", "echo top > /top; mv /notes /moved; ! rmdir /usr")
	f.wantStored("top", "top\n")
	if stdout, _ := f.tfs(0, "ls", "STORE"); stdout != "moved\nother\ntmp\ntop\nusr\nwork\n" {
		t.Errorf("the volume has %q", stdout)
	}
}

func TestMountsInsideAGrantStayWhateverHappensToTheirNames(t *testing.T) {
	t.Parallel()
	m := withPrograms(t).mountPoint("unused")
	m.write(map[string][]byte{"work/a/kept/file": []byte("kept\n"), m.dir[1:] + "/out": []byte("the volume's\n")})
	check(t, os.WriteFile(m.path("out"), nil, 0o644))
	needFUSE(t)
	m.mount()
	program := start(t, m.posix(fmt.Sprintf(`! mv a b 2>/dev/null || exit; ls -lR > /dev/null; echo; read line
		until test -e renamed; do sleep 0.01; done; ls -lR > /dev/null; mkdir -p a
		! (: > a/kept/new) 2>/dev/null || exit; cat a/kept/file > '%s'`, m.path("out")),
		"--grant", "/work/a/kept:ro", "--grant", m.dir+":rw", "--bind", "out:rw"))
	for _, name := range []string{"work/a/kept", "work/a", m.dir[1:] + "/out"} {
		check(t, errors.Join(os.Rename(m.in(name), m.in(name+".moved")), os.Mkdir(m.in(name), 0o755)))
	}
	m.put("work/renamed", "")
	program.resume()
	program.ends(0)
	if written := string(must(os.ReadFile(m.path("out")))); written != "kept\n" {
		t.Errorf("the host's file holds %q", written)
	}
	m.want(m.dir[1:]+"/out.moved", "the volume's\n")
}

func TestWritersWhoCollideInOneFileAreTold(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	needHostPrograms(t, "python3")
	m := withPrograms(t).mountPoint("mount point")
	m.mount()
	m.put("work/log", "")
	// One after the other they lose nothing, and reading through an older descriptor does no harm.
	const sawBoth = `until test "$(wc -l < log)" = 2; do sleep 0.01; done`
	program := start(t, m.posix("exec 3>>log; echo own >&3; sync log; echo; read line; "+sawBoth+"; echo more > apart"))
	run(t, 0, m.posix("echo other >> log"))
	program.resume()
	program.ends(0)
	m.wantStored("work/log", "own\nother\n")

	// If they take turns faster than the news travels, each file is whole or is named.
	const turns = 40
	program = start(t, m.posix("while echo; read name; do echo first >> $name; echo; read name; echo third >> $name; done"))
	for turn := range turns {
		must(fmt.Fprintf(program.input, "turn%02d\n", turn))
		program.line()
		file := must(os.OpenFile(m.in(fmt.Sprintf("work/turn%02d", turn)), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644))
		check(t, errors.Join(errorOf(file.WriteString("second\n")), file.Close()))
		must(fmt.Fprintf(program.input, "turn%02d\n", turn))
		program.line()
	}
	check(t, program.input.Close())
	_ = program.Wait() // it fails if it names any
	stored, _ := m.tfs(0, "run", "STORE", "--posix", "--grant", "/work:ro", "--", "sh", "-c", "grep -c '' turn*")
	for turn := range turns {
		name := fmt.Sprintf("turn%02d", turn)
		if !strings.Contains(stored, name+":3\n") && (program.ProcessState.Success() || !strings.Contains(program.messages.String(), name)) {
			t.Errorf("%s has lost a line unnoticed:\n%s%s", name, stored, program.messages)
		}
	}

	program = start(t, m.command("run", "STORE", "--posix", "--grant", "/work:rw", "--", "python3", "-uc", `file = open("log", "ab", 0); file.write(b"unsaved\n"); input("\n")`))
	run(t, 0, m.command("run", "STORE", "--grant", "/work:rw", "--", "probe", "overwrite", "/work", "log", "replaced"))
	program.resume()
	wantText(t, program.ends(1), "at the same time", "/log")
}

func TestAProgramRunsBesideAMountAndOnASnapshot(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	m := withPrograms(t).mountPoint("mount point")
	m.tfs(0, "snapshot", "create", "STORE", "before")
	m.mount()
	m.put("notes/list", "tea\n")
	script := fmt.Sprintf("cat /notes/list > seen; echo; read line; until test -e /notes/later; do sleep 0.01; done; test ! -e '%s'", m.in("other"))
	program := start(t, m.posix(script, "--bind", m.dir))
	eventually(t, "the program's file", func() bool { content, _ := os.ReadFile(m.in("work/seen")); return string(content) == "tea\n" })
	mounts := string(must(os.ReadFile("/proc/self/mounts")))
	if strings.Contains(mounts, " /work fuse") || strings.Contains(mounts, " /notes fuse") {
		t.Errorf("the host sees the program's mounts:\n%s", mounts)
	}
	m.put("notes/later", "")
	program.resume()
	program.ends(0)

	_, stderr := run(t, 2, m.posix("true", "--bind", m.in("other")))
	wantText(t, stderr, "a mounted volume")
	stdout, _ := m.tfs(0, "run", "STORE", "--posix", "--at", "before", "--grant", "/notes:ro", "--", "cat", "list")
	wantText(t, stdout, "milk")
	program = start(t, m.posix("echo; sleep 1000"))
	check(t, program.Process.Kill())
	program.awaitEndOfOutput()
	m.unmount()
}

func TestAProgramRunsOnAShare(t *testing.T) {
	t.Parallel()
	rig.Need(t, errorOf(os.Stat("/dev/fuse")) == nil, "/dev/fuse")
	owner := newShareOwner(t)
	owner.share(0, "mkdir", "/work", "/notes")
	owner.put(0, "/notes/list", "milk\n")
	run(t, 0, owner.posix("tr a-z A-Z < /notes/list > draft; mv draft loud", "--identity", owner.path("id")))
	owner.wantShown("MILK\n", "cat", "/work/loud")
}

func TestAManifestDescribesAProgram(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	servers, _, _ := strings.Cut(string(must(os.ReadFile(rig.Checkout()+"/docs/search.toml"))), "[[task]]\nname = \"search\"")
	write := func(task string) {
		check(t, os.WriteFile(f.path("grep.toml"), []byte(servers+task), 0o600))
	}
	write(blockInDocs("programs.md", "toml"))
	check(t, os.WriteFile(f.path("words"), []byte("milk\n"), 0o600))
	set := []string{"grep.toml", "--set", "store=" + f.Store, "--set", "words=" + f.path("words")}
	if stdout, _ := f.tfs(0, append([]string{"boot"}, set...)...); stdout != "list:milk\n" {
		t.Errorf("it prints %q", stdout)
	}
	stdout, _ := f.tfs(0, append([]string{"tcb"}, set...)...)
	wantText(t, stdout, "grep.gateway1", "/grep ", "libc.so")

	write(fmt.Sprintf("[[task]]\nname = 'p'\nbinary = 'sh'\nposix = true\nbinds = [{ host = '.', rights = 'ro' }]\nworkdir = '%s'\nargs = ['-c', 'cat words && ! cat passphrase && ! ls store']", f.dir))
	f.tfs(0, append([]string{"boot"}, set...)...)

	const program = "[[task]]\nname = \"p\"\nbinary = \"true\"\n"
	for task, cause := range map[string]string{
		"posix = true\nprovides = \"x\"":                                        "provides nothing",
		"posix = true\ngrants = [{ capability = \"rm\", rights = \"ro\" }]":     "needs a path",
		"posix = true\nbinds = [{ host = \"${store}\", rights = \"ro\" }]":      "the store",
		"posix = true\nbinds = [{ host = \"/usr/share\", rights = \"maybe\" }]": "maybe",
		"workdir = \"/\"": "posix = true",
	} {
		write(program + task)
		_, stderr := f.tfs(2, append([]string{"boot"}, set...)...)
		wantText(t, stderr, "grep.toml: line ", cause)
	}
}

func TestTCBShowsWhatAnUnmodifiedProgramCosts(t *testing.T) {
	t.Parallel()
	type task struct {
		Name        string
		Trusted     bool
		SystemCalls struct{ Always, Restricted []string } `json:"system_calls"`
		HostFiles   []struct {
			Path  string
			Bytes int
		} `json:"host_files"`
	}
	f := newFixture(t)
	f.env = []string{"PATH=/usr/bin:/bin"}
	tasksOf := func(flags ...string) (gateway, app task) {
		var report struct{ Tasks []task }
		stdout, _ := f.tfs(0, append([]string{"tcb", "--json"}, flags...)...)
		check(t, json.Unmarshal([]byte(stdout), &report))
		return report.Tasks[len(report.Tasks)-2], report.Tasks[len(report.Tasks)-1]
	}
	_, native := tasksOf()
	gateway, app := tasksOf("--posix", "--program", "ls")
	calls := slices.Concat(app.SystemCalls.Always, app.SystemCalls.Restricted)
	if gateway.Name != "app.gateway1" || !gateway.Trusted || len(calls) < 3*len(native.SystemCalls.Always) || native.HostFiles != nil {
		t.Errorf("%+v\n%+v\n%+v", gateway, app, native)
	}
	for _, never := range []string{"mount", "unshare", "setns", "clone3", "bpf", "io_uring_setup", "keyctl", "ptrace"} {
		if slices.Contains(calls, never) {
			t.Errorf("%s is listed as allowed", never)
		}
	}
	wantText(t, fmt.Sprint(app.HostFiles), "bin/ls ", "libc.so", "ld-")
}

func TestAProgramsEndLeavesNoChildAndLosesNothing(t *testing.T) {
	t.Parallel()
	needHostPrograms(t, "python3")
	f := withPrograms(t)
	check(t, os.CopyFS(f.path("older"), os.DirFS(f.Store)))
	program := start(t, f.posix(`mkfifo /tmp/ready
		setsid python3 -c '
import mmap, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
written = open("written", "wb", buffering=0)
written.write(b"w" * 5000000)
file = open("mapped", "w+b")
file.truncate(5)
pages = mmap.mmap(file.fileno(), 0)
file.close()
pages.write(b"dirty")
open("/tmp/ready", "w").close()
time.sleep(1000)' &
		cat /tmp/ready; echo; kill -USR1 $$`))
	program.ends(128 + int(syscall.SIGUSR1))
	program.awaitEndOfOutput()
	swap := func() {
		check(t, unix.Renameat2(unix.AT_FDCWD, f.path("older"), unix.AT_FDCWD, f.Store, unix.RENAME_EXCHANGE))
	}
	swap()
	f.tfs(5, "ls", "STORE") // so it was anchored
	swap()
	f.wantStored("work/mapped", "dirty")
	if stdout, _ := f.tfs(0, "cat", "STORE", "work/written"); stdout != strings.Repeat("w", 5000000) {
		t.Errorf("%d bytes were kept", len(stdout))
	}
}

func TestSignalsReachAProgram(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	program := start(t, f.posix(`for name in HUP INT QUIT USR1 USR2 WINCH; do trap "echo $name" $name; done
		trap 'echo handled > last; exit 42' TERM; echo; while :; do sleep 0.01 || :; done 2>/dev/null`))
	for name, number := range map[string]syscall.Signal{
		"HUP": syscall.SIGHUP, "INT": syscall.SIGINT, "QUIT": syscall.SIGQUIT, "USR1": syscall.SIGUSR1, "USR2": syscall.SIGUSR2, "WINCH": syscall.SIGWINCH,
	} {
		if isIgnored(number) { // as under nohup
			continue
		}
		if check(t, program.Process.Signal(number)); program.line() != name {
			t.Errorf("SIG%s has not arrived", name)
		}
	}
	check(t, program.Process.Signal(syscall.SIGTERM))
	program.ends(42)
	f.wantStored("work/last", "handled\n")

	program = start(t, f.posix("exec 3>open; echo unclosed >&3; echo; exec sleep 1000"))
	check(t, program.Process.Signal(syscall.SIGTERM))
	program.ends(143)
	f.wantStored("work/open", "unclosed\n")

	program = start(t, f.posix("echo; sleep 1000 & sleep 1000"))
	check(t, program.Process.Kill())
	program.awaitEndOfOutput()
}

func isIgnored(number syscall.Signal) bool {
	var ignored uint64
	must(fmt.Sscanf(procStatus(os.Getpid())["SigIgn"], "%x", &ignored))
	return ignored&(1<<(number-1)) != 0
}

func TestAProgramsStreamsMayBeFiles(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	check(t, os.WriteFile(f.path("in"), append([]byte("first\n"), bytes.Repeat([]byte("rest\n"), 100_000)...), 0o600))
	in, out := must(os.Open(f.path("in"))), must(os.Create(f.path("out")))
	defer in.Close()
	defer out.Close()
	command := f.posix("read line; echo $line; echo second > /dev/stderr; echo third")
	command.Stdin, command.Stdout, command.Stderr = in, out, out
	check(t, command.Run())
	if written, offset := string(must(os.ReadFile(out.Name()))), must(in.Seek(0, 1)); written != "first\nsecond\nthird\n" || offset != 6 {
		t.Errorf("it has written %q, and read %d bytes", written, offset)
	}

	var messages strings.Builder
	full, directory := must(os.OpenFile("/dev/full", os.O_WRONLY, 0)), must(os.Open(f.dir))
	defer full.Close()
	defer directory.Close()
	for cause, streams := range map[string][2]*os.File{"output is incomplete": {in, full}, "input is incomplete": {directory, out}} {
		command = f.posix("test ! -e /dev/stdin/passphrase; cat > /dev/null; echo lost")
		command.Stdin, command.Stdout, command.Stderr = streams[0], streams[1], &messages
		if _ = command.Run(); command.ProcessState.ExitCode() != 1 {
			t.Errorf("%s: %v", cause, command.ProcessState)
		}
		wantText(t, messages.String(), cause)
	}
}

func TestAProgramIsToldOfDamage(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	f.write(map[string][]byte{"work/damaged": bytes.Repeat([]byte("secret"), 20_000)})
	var container container
	f.with(func(root *client.Dir) { container = f.container(root, "work/damaged") })
	container.flip(10*blockSize + 7)
	_, stderr := run(t, 1, f.posix("cat damaged > /dev/null"))
	wantText(t, stderr, "Input/output error", "/damaged", "integrity")
}

func TestAProgramsSuccessNeverHidesALoss(t *testing.T) {
	t.Parallel()
	t.Run("the store is away", func(t *testing.T) {
		t.Parallel()
		needFUSE(t)
		service := fakes3.Start(t)
		m := onS3(t, service.URL).mountPoint("unused")
		m.tfs(0, "mkdir", "STORE", "/work", "/notes")
		program := start(t, m.posix("exec 3>late; sync .; echo unsaved >&3; echo; read line", "--store-timeout", "1s"))
		service.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			fakes3.Refuse(w, http.StatusForbidden, bucketsWords)
		})
		program.resume()
		wantText(t, program.ends(1), bucketsWords)
		service.Inject(nil)
		m.tfs(0, "check", "STORE")
	})
	t.Run("the disk is full", func(t *testing.T) {
		t.Parallel()
		f := withPrograms(t)
		command := f.posix("exec 3>large; head -c 60M /dev/zero >&3 || true")
		command.Args[slices.Index(command.Args, f.Store)] = f.path("small/store")
		_, stderr := run(t, 1, inOwnNamespaces(command, `mkdir small && mount -t tmpfs -o size=40m small small && cp -a store small && exec tfs "$@"`))
		wantText(t, stderr, "in /work: ", "no space left", "/large")
	})
	t.Run("the gateway dies", func(t *testing.T) {
		t.Parallel()
		m := withPrograms(t).mountPoint("unused")
		program := start(t, m.posix("exec 3>late; echo unsaved >&3; echo; read line"))
		eventually(t, "the gateway to be announced", func() bool { return strings.Contains(fmt.Sprint(m.status().Tasks), "app.gateway1") })
		gateway := m.status().pid("app.gateway1")
		check(t, syscall.Kill(gateway, syscall.SIGKILL))
		eventually(t, "the gateway's end", func() bool { return isDead(gateway) })
		program.resume()
		wantText(t, program.ends(1), "in /work: ")
	})
}

func TestBenchComparesAProgramWithANativeAppAndAMount(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	_, lines := newMounting(t).bench("posix")
	wantText(t, lines, "posix.start native app ns", "posix.start posix ns", "posix.untar posix ns", "posix.remove mount ns")
}
