package tests

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// The tests press these once tail has printed. A shell that is just starting a program may keep their signals from it.
const (
	interrupt = "\x03"
	stop      = "\x1a"
)

func TestAnInteractiveShellAndAnEditorWorkOnATerminal(t *testing.T) {
	t.Parallel()
	needHostPrograms(t, "bash", "nano")
	for _, user := range []string{"this user", "an ordinary user"} {
		t.Run(user, func(t *testing.T) {
			t.Parallel()
			f := withPrograms(t)
			command := f.command("run", "STORE", "--posix", "--grant", "/work:rw", "--env", "PS1=inner> ", "--", "bash", "--norc")
			if user == "an ordinary user" {
				command = f.asOrdinaryUser()(command)
			}
			s := onScreen(t, command)
			if greeting := s.press("", "inner> "); strings.Contains(greeting, "job control") {
				t.Error(greeting)
			}
			s.press("tty; stty size; echo $TERM\r", `(?s)/dev/pts/0\r\n24 80\r\nvt100\r\n.*inner> `) // before its prompt, bash sets the size that it last saw
			s.resize(30, 100)
			s.press("until stty size | grep '30 100'; do sleep 0.01; done\r", "30 100\r\n")

			s.press("sh -c 'echo run$? >note; exec tail -f note'\r", "run0")
			s.press(stop, "(?s)Stopped.*inner> ")
			s.press("bg; jobs\r", "(?s)Running.*inner> ")
			s.press("kill %1; wait; sh -c 'echo run$? >note; exec tail -f note'\r", "run0")
			s.press(interrupt, "inner> ")
			s.press("echo code $?\r", "code 130")

			s.press("nano letter\r", "Exit")
			s.press("typed\x0f", "letter")
			s.press("\r", "Wrote")
			s.press("\x18", "inner> ")
			s.press("cat letter; exit 5\r", "typed\r\n")
			if _ = command.Wait(); command.ProcessState.ExitCode() != 5 {
				t.Error(command.ProcessState)
			}
			if s.settings().Lflag&(syscall.ECHO|syscall.ICANON) != syscall.ECHO|syscall.ICANON {
				t.Error("the terminal was left raw")
			}
		})
	}
}

func TestAProgramIsAJobOfTheUsersShell(t *testing.T) {
	t.Parallel()
	needHostPrograms(t, "bash")
	f := withPrograms(t)
	prefix := f.command("run", "STORE", "--posix", "--grant", "/work:rw", "--", "sh", "-c")
	shell := exec.Command("/usr/bin/bash", append([]string{"--norc", "-s", "--"}, prefix.Args...)...)
	shell.Dir, shell.Env, shell.SysProcAttr = f.dir, append(prefix.Env, "PS1=outer> ", "PATH=/usr/bin:/bin", "HISTFILE="), prefix.SysProcAttr
	s := onScreen(t, shell)
	s.press("", "outer> ")

	s.press(`"$@" 'echo run$?; read line; echo "got $line"'`+"\r", "run0")
	s.press(stop, "(?s)Stopped.*outer> ")
	s.press("fg\r", `got \$line`)
	eventually(t, "the terminal to be raw again", func() bool { return s.settings().Lflag&syscall.ISIG == 0 })
	s.press("word\r", "(?s)got word.*outer> ")

	// In a pipeline it takes no keys that are meant for another program, until it asks for some.
	s.press(`"$@" 'echo run$? >note; exec tail -f note' | { read ran; echo $ran; read key </dev/tty; echo "pager $key"; read more; }`+"\r", "run0")
	s.press("q\r", "pager q")
	s.press(stop, "(?s)Stopped.*outer> ")
	s.press("kill %1; kill -CONT %1; while kill -0 %1 2>/dev/null; do sleep 0.01; done; echo gone$?\r", "(?s)gone0.*outer> ")
	s.press(`"$@" 'echo run$? >&2; read line; echo "got $line"' | tr a-z A-Z`+"\r", "run0")
	s.press("word\n", "(?s)GOT WORD.*outer> ")
	s.press(`"$@" 'echo run$? >note; tail -f note; exit' </dev/null; echo code $?`+"\r", "run0")
	s.press(interrupt, "code 130")

	s.press(`"$@" 'echo run$? >&2; timeout --foreground 1000 bash -c "read -t 1000 line; echo got \$line"' > out; cat out`+"\r", "run0")
	s.press("polled\r", "(?s)got polled.*outer> ")

	// Its keys reach the script around it too.
	s.press(`bash -c 'for round in 1 2; do "$@" "echo run\$? >note; exec tail -f note"; done' bash "$@"`+"\r", "run0")
	s.press(stop, "(?s)Stopped.*outer> ")
	s.press("fg\r", "done")
	eventually(t, "the terminal to be raw again", func() bool { return s.settings().Lflag&syscall.ISIG == 0 })
	s.press(interrupt, "outer> ")

	s.press(`(until test -e go; do sleep 0.01; done; exec "$@" 'stty -a | grep -ow -e -icanon -e icanon; echo run$?') &`+"\r", "outer> ")
	check(t, os.WriteFile(f.path("go"), nil, 0o600))
	if shown := s.press("", "run0"); strings.Contains(shown, "-icanon") {
		t.Errorf("in the background it has the line editor's settings: %q", shown)
	}
	s.press(`wait; "$@" 'echo run$?' & wait $!; echo code $?`+"\r", "(?s)run0.*code 0")
	must(s.master.WriteString("exit\r"))
	check(t, shell.Wait())
}

func TestAProgramEndsWhenItsTerminalHangsUp(t *testing.T) {
	t.Parallel()
	f := withPrograms(t)
	command := f.posix("exec 3>draft; echo unclosed >&3; echo ready; read line || sleep 1000")
	s := onScreen(t, command)
	s.press("", "ready")
	check(t, s.master.Close())
	if _ = command.Wait(); command.ProcessState.ExitCode() != 128+int(syscall.SIGHUP) {
		t.Error(command.ProcessState)
	}
	f.wantStored("work/draft", "unclosed\n")
}
