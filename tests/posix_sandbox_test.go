package tests

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAProgramCannotReachWhatItReachesUnconfined(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	abstract := "@" + filepath.Base(filepath.Dir(f.dir))
	tcp, local := must(net.Listen("tcp4", "127.0.0.1:0")), must(net.Listen("unix", abstract))
	defer tcp.Close()
	defer local.Close()
	home := t.TempDir()
	check(t, os.WriteFile(home+"/diary", nil, 0o644))
	f.env = []string{"HOME=" + home}
	files := fmt.Sprintf("the home directory=%s/diary:the store=%s:an anchor=%s:the passphrase=%s:the recovery key=%s",
		home, must(filepath.Glob(f.Store + "/*.keys"))[0], must(filepath.Glob(f.State + "/*.anchor"))[0], f.passfile, f.path("key"))
	probe := []string{
		binary("reach"), "-files", files, "-pid", fmt.Sprint(os.Getpid()), "-port", fmt.Sprint(tcp.Addr().(*net.TCPAddr).Port), "-abstract", abstract, "-scratch", home,
	}
	reached := func(command *exec.Cmd) map[string]bool {
		command.Stdin, command.Stderr = must(os.Open(f.passfile)), f.Stderr
		defer command.Stdin.(*os.File).Close()
		command.ExtraFiles = append(make([]*os.File, 6), f.Stderr) // descriptor 9
		output, err := command.Output()
		if err != nil {
			t.Fatalf("%v\n%s%s", err, output, f.log())
		}
		ways := map[string]bool{}
		for line := range strings.Lines(string(output)) {
			way, worked, _ := strings.Cut(strings.TrimSpace(line), ": ")
			ways[way] = worked == "true"
		}
		return ways
	}
	// It can mount in namespaces of its own, which confine nothing. The shell stays, as its parent.
	unconfined := inOwnNamespaces(f.command(), `"$@"; exit`)
	unconfined.Args = append(unconfined.Args, probe...)
	open := reached(unconfined)
	for way, worked := range open {
		if !worked && rig.Strict() {
			t.Errorf("even unconfined, the probe cannot %s", way)
		} else if !worked {
			t.Logf("this host lets no program %s", way)
		}
	}
	run(t, 0, f.posix(fmt.Sprintf("cd '%s'; for name in state store key; do ! mv $name moved || exit; done; mv log moved; mv moved log", f.dir), "--bind", f.dir+":rw"))
	// Even a bind of the directory around them shows no store, anchor or key.
	confined := func() *exec.Cmd {
		return f.command(append([]string{"run", "STORE", "--posix", "--grant", "/work:rw", "--bind", f.dir + ":rw", "--"}, probe...)...)
	}
	ofThisUser := reached(confined())
	for _, ways := range []map[string]bool{ofThisUser, reached(f.asOrdinaryUser()(confined()))} {
		if len(ways) != len(open) || len(open) < 30 {
			t.Errorf("%d of %d ways were tried", len(ways), len(open))
		}
		for way, worked := range ways {
			if worked {
				t.Errorf("a confined program can %s", way)
			}
		}
	}
}

func TestAProgramHasNoPrivilegeAndKeepsItsFilesFromTheHost(t *testing.T) {
	t.Parallel()
	m := withPrograms(t).mountPoint("unused")
	check(t, os.Mkdir(m.path("shared"), 0o755))
	check(t, os.WriteFile(m.path("shown"), []byte("shown\n"), 0o644))
	program := start(t, m.posix(fmt.Sprintf(`echo; grep -E '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status | tr -d '\t\n'; cat /proc/self/coredump_filter
		cd '%s'; cp shown shared/copy;
		for change in ': > shown' 'mkdir /notes/new' 'mkdir /new' 'mkdir /etc/new' 'mkdir /dev/new' 'renice 5 1'; do ! (eval $change) >/dev/null 2>&1 || exit; done
		renice 5 $$ >/dev/null; read line`, m.dir),
		"--bind", "shown", "--bind", "shared:rw"))
	const none = "0000000000000000"
	wantText(t, program.line(), "CapPrm:"+none, "CapEff:"+none, "CapBnd:"+none, "CapAmb:"+none, "NoNewPrivs:1", "Seccomp:200000000")
	eventually(t, "the app to be announced", func() bool { return strings.Contains(fmt.Sprint(m.status().Tasks), "{app ") })
	root := fmt.Sprintf("/proc/%d/root", m.status().pid("app"))
	wantError(t, errorOf(os.ReadFile(root+"/notes/list")), syscall.EACCES)
	program.resume()
	program.ends(0)
	if copied := string(must(os.ReadFile(m.path("shared/copy")))); copied != "shown\n" {
		t.Errorf("the host has %q", copied)
	}
}

func TestTheMemoryQuotaCoversAProgramsWholeFamily(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	needHostPrograms(t, "python3")
	python := func(lines ...string) string {
		return "python3 -c 'import ctypes, mmap, os, time\n" + strings.Join(lines, "\n") + "'"
	}
	const wait = "time.sleep(1000)"
	f := withPrograms(t)
	for name, script := range map[string]string{
		"children":              "for child in 1 2 3 4; do " + python("held = b\"x\" * (25 << 20)", wait) + " & done; wait",
		"temporary files":       "head -c 40M /dev/zero > /tmp/a; head -c 40M /dev/zero > /dev/shm/b; sleep 1000",
		"shared memory":         python("held = mmap.mmap(-1, 100 << 20)", "for at in range(0, 100 << 20, 10 << 20):", " if os.fork() == 0: held[at:at + (10 << 20)] = b\"x\" * (10 << 20); os._exit(0)", " os.wait()", wait),
		"a System V segment":    python("c = ctypes.CDLL(None)", "c.shmat.restype = ctypes.c_void_p", "for _ in range(10):", " at = c.shmat(c.shmget(0, 10 << 20, 0o600), None, 0)", " ctypes.memset(at, 1, 10 << 20)", " c.shmdt(ctypes.c_void_p(at))", wait),
		"one that hides itself": python("ctypes.CDLL(None).prctl(4, 0, 0, 0, 0)", "held = b\"x\" * (100 << 20)", wait),
	} {
		_, stderr := run(t, 137, f.posix(fmt.Sprintf("echo %s > last; %s", name, script), "--memory", "64MiB"))
		wantText(t, stderr, "exceeded its memory quota of 64 MiB")
		f.wantStored("work/last", name+"\n")
	}
	// Pages that processes share after a fork count once, and those of files not at all.
	run(t, 0, f.posix("head -c 80M /dev/zero > large; "+python("held = b\"x\" * (25 << 20)", "os.fork(); os.fork()", "time.sleep(0.5)"), "--memory", "64MiB"))
}
