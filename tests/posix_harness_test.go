package tests

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const nobody = 65534

// withPrograms returns a volume that has /work, /notes/list and /other/secret.
func withPrograms(t testing.TB) *fixture {
	rig.Need(t, unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) == nil, "a usable /dev/fuse")
	f := newFixture(t)
	f.SkipsMapping = true
	f.with(func(root *client.Dir) {
		for _, directory := range []string{"work", "notes", "other"} {
			check(t, root.Mkdir(directory, 0o755))
		}
		check(t, root.WriteFile("notes/list", []byte("milk\n"), 0o600))
		check(t, root.WriteFile("other/secret", []byte("hush\n"), 0o644))
	})
	return f
}

func needHostPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		rig.Need(t, errorOf(os.Stat("/usr/bin/"+name)) == nil, name)
	}
}

// posix returns a command that runs a script in /work, which it may write. It can read /notes.
func (f *fixture) posix(script string, flags ...string) *exec.Cmd {
	return f.command(append(append([]string{"run", "STORE", "--posix", "--grant", "/work:rw", "--grant", "/notes:ro"}, flags...), "--", "sh", "-ec", script)...)
}

// asOrdinaryUser gives a test's files to one, if the test runs as root, and returns what makes a command theirs.
// Where only root may use the FUSE device, that command gets a node of its own, in a mount namespace of its own.
func (f *fixture) asOrdinaryUser() func(*exec.Cmd) *exec.Cmd {
	if os.Geteuid() != 0 {
		return func(command *exec.Cmd) *exec.Cmd { return command }
	}
	needPrograms(f.t, "setpriv")
	check(f.t, os.Chmod(filepath.Dir(f.dir), 0o755))
	check(f.t, os.Mkdir(f.path("dev"), 0o755))
	run(f.t, 0, exec.Command("chown", "-R", fmt.Sprint(nobody, ":", nobody), f.dir))
	return func(command *exec.Cmd) *exec.Cmd {
		if must(os.Stat("/dev/fuse")).Mode()&0o006 == 0o006 {
			command.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
			return command
		}
		script := fmt.Sprintf(`PATH=$PATH:/usr/bin:/bin; mount -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
			exec setpriv --reuid %d --regid %[1]d --clear-groups --pdeathsig keep "$@"`, nobody)
		command.Path, command.Args = "/bin/sh", append([]string{"sh", "-ec", script, "sh"}, command.Args...)
		command.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
		return command
	}
}

// A started is a command whose program has printed a line, and may wait for one.
type started struct {
	*exec.Cmd
	console
	t        testing.TB
	messages *strings.Builder
}

func start(t testing.TB, command *exec.Cmd) started {
	t.Helper()
	s := started{Cmd: command, t: t, messages: new(strings.Builder)}
	var stdin, stdout *os.File
	s.console, stdin, stdout = newConsole(t)
	command.Stdin, command.Stdout, command.Stderr = stdin, stdout, s.messages
	check(t, command.Start())
	t.Cleanup(func() { _ = command.Process.Kill() })
	check(t, stdout.Close())
	if _, err := s.output.ReadString('\n'); err != nil {
		t.Fatal(err, command.Wait(), s.messages)
	}
	return s
}

// ends returns what the command has written to its standard error.
func (s started) ends(want int) string {
	s.t.Helper()
	if _ = s.Wait(); s.ProcessState.ExitCode() != want {
		s.t.Fatalf("%v, want exit code %d\n%s", s.ProcessState, want, s.messages)
	}
	return s.messages.String()
}

// awaitEndOfOutput returns once no process has the program's standard output any more.
func (s started) awaitEndOfOutput() {
	s.t.Helper()
	if rest, err := s.output.ReadString(0); os.IsTimeout(err) {
		s.t.Fatalf("a process is left, after %q", rest)
	}
}

// A screen is the user's end of a pseudo-terminal.
type screen struct {
	t      testing.TB
	master *os.File
	output *bufio.Reader
}

// onScreen starts a command as the leader of a session on a terminal of 24 by 80.
func onScreen(t testing.TB, command *exec.Cmd) *screen {
	s := &screen{t: t, master: must(os.OpenFile("/dev/ptmx", os.O_RDWR, 0))}
	var number int
	s.control(func(fd int) (err error) {
		check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
		number, err = unix.IoctlGetInt(fd, unix.TIOCGPTN)
		return err
	})
	s.resize(24, 80)
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))
	defer terminal.Close()
	command.Stdin, command.Stdout, command.Stderr, command.Env = terminal, terminal, terminal, append(command.Env, "TERM=vt100")
	command.SysProcAttr.Setsid, command.SysProcAttr.Setctty = true, true
	check(t, command.Start())
	t.Cleanup(func() { _, _ = s.master.Close(), command.Process.Kill() })
	check(t, s.master.SetReadDeadline(time.Now().Add(time.Minute)))
	s.output = bufio.NewReader(s.master)
	return s
}

// control keeps the master from blocking, as Fd would make it.
func (s *screen) control(use func(fd int) error) {
	check(s.t, must(s.master.SyscallConn()).Control(func(fd uintptr) { check(s.t, use(int(fd))) }))
}

func (s *screen) resize(rows, columns uint16) {
	s.control(func(fd int) error {
		return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: columns})
	})
}

func (s *screen) settings() (settings *unix.Termios) {
	s.control(func(fd int) (err error) {
		settings, err = unix.IoctlGetTermios(fd, unix.TCGETS)
		return err
	})
	return settings
}

// press types keys, and reads until the screen has shown a pattern. It returns what the screen has shown.
func (s *screen) press(keys, pattern string) string {
	s.t.Helper()
	must(s.master.WriteString(keys))
	var shown []byte
	for wanted := regexp.MustCompile(pattern); !wanted.Match(shown); {
		next, err := s.output.ReadByte()
		if shown = append(shown, next); err != nil {
			s.t.Fatalf("after %q, waiting for %q: %v\n%q", keys, pattern, err, shown)
		}
	}
	return string(shown)
}
