package tests

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// onTerminal runs tfs on a pseudo-terminal, types each answer once echo is off,
// and returns all that the terminal showed.
func (f *fixture) onTerminal(want int, answers []string, args ...string) string {
	master := must(os.OpenFile("/dev/ptmx", os.O_RDWR, 0))
	defer master.Close()
	check(f.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	command := f.command(args...)
	if answers != nil {
		command.Env = append(command.Env, "TFS_PASSFILE=")
	}
	command.Stdin, command.Stdout, command.Stderr = terminal, terminal, terminal
	command.SysProcAttr.Setsid, command.SysProcAttr.Setctty = true, true
	check(f.t, command.Start())
	echoes := func() bool { return must(unix.IoctlGetTermios(int(master.Fd()), unix.TCGETS)).Lflag&unix.ECHO != 0 }
	var shown strings.Builder
	for i, answer := range answers {
		for strings.Count(shown.String(), ": ") <= i {
			must(io.CopyN(&shown, master, 1))
		}
		eventually(f.t, "echo to be turned off", func() bool { return !echoes() })
		must(master.WriteString(answer))
	}
	check(f.t, terminal.Close())
	_, _ = io.Copy(&shown, master) // ends in EIO, once the terminal is closed everywhere
	if _ = command.Wait(); command.ProcessState.ExitCode() != want || !echoes() {
		f.t.Fatalf("%q: %v, echo %v\n%s", args, command.ProcessState, echoes(), &shown)
	}
	return shown.String()
}

func TestThePromptAndEveryFormOfPassphraseFileAgree(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Store = f.path("typed")
	wantText(t, f.onTerminal(1, []string{"one\n", "another\n"}, "init", "STORE"), "differ")
	if shown := f.onTerminal(0, []string{"caf\u00e9 au lait\n", "cafe\u0301 au lait\n"}, "init", "STORE"); strings.Contains(shown, "lait") {
		t.Errorf("the passphrase was shown: %s", shown)
	}
	f.onTerminal(3, []string{"cafe au lait\n"}, "ls", "STORE")
	f.onTerminal(130, []string{"\x03"}, "ls", "STORE")
	for _, saved := range []string{
		"caf\u00e9 au lait", "cafe\u0301 au lait\n", "\ufeffcaf\u00e9 au lait\r\nsecond line",
		"\xff\xfec\x00a\x00f\x00\xe9\x00 \x00a\x00u\x00 \x00l\x00a\x00i\x00t\x00\r\x00\n\x00",
	} {
		check(t, os.WriteFile(f.path("passphrase"), []byte(saved), 0o600))
		f.tfs(0, "ls", "STORE")
	}
}

func TestNamesAreQuotedOnATerminalAndExactInAPipe(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const name = "evil\n\x1b[2J\u009b\xff"
	f.write(map[string][]byte{name: []byte("line with \x1b[2J in it"), "plain name": nil})
	if stdout, _ := f.tfs(0, "ls", "STORE"); stdout != name+"\nplain name\n" {
		t.Errorf("in a pipe: %q", stdout)
	}
	wantText(t, f.onTerminal(0, nil, "ls", "STORE"), `"evil\n\x1b[2J\u009b\xff"`+"\r\nplain name\r\n")
	for args, code := range map[string]int{
		"ls -lR STORE": 0, "ls --json STORE": 0, "stat STORE NAME": 0, "mkdir STORE NAME": 1, "cat STORE NAME/x": 1,
		"run STORE --grant /:ro -- tfs-search line": 0,
	} {
		words := strings.Fields(args)
		for i := range words {
			words[i] = strings.ReplaceAll(words[i], "NAME", name)
		}
		shown := f.onTerminal(code, nil, words...)
		if wantText(t, shown, "evil"); strings.ContainsAny(shown, "\x1b\u009b") || strings.Contains(shown, "evil\r\n") {
			t.Errorf("%s shows %q", args, shown)
		}
	}
}

func TestProgressShowsOnATerminalOnly(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	check(t, os.WriteFile(f.path("file"), make([]byte, 3<<20), 0o600))
	wantText(t, f.onTerminal(0, nil, "put", "STORE", "file", "file"), "storing", "%")
	if stdout, stderr := f.tfs(0, "put", "STORE", "file", "file"); stdout+stderr != "" {
		t.Errorf("in a pipe: %q", stdout+stderr)
	}
}
