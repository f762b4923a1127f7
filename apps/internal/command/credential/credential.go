// Package credential reads passphrases, recovery keys and SSH keys, so that the same characters open a volume however
// they were typed or saved.
//
// It runs unconfined in tfs, and is trusted with these secrets. No task links it. Of the project it may import only
// apps/internal/common, ipc and the protocols.
package credential

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"golang.org/x/text/unicode/norm"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
)

const maxLength = 1024

// standardInput is the file name that means standard input.
const standardInput = "-"

// A Source says where a passphrase comes from. With neither field, it is asked for on the terminal.
type Source struct{ File, Command string }

// isTerminal is also true if the source is standard input and that is a terminal, which would otherwise echo the
// passphrase.
func (s Source) isTerminal() bool {
	return s == Source{} || s.File == standardInput && term.IsTerminal(int(os.Stdin.Fd()))
}

// Read returns the passphrase, and asks twice for a new one. If it needs a terminal and there is none, its error
// recommends the flags that the caller has passed as instead.
func (s Source) Read(isNew bool, instead string) ([]byte, error) {
	switch {
	case s.isTerminal():
		return prompt(isNew, instead)
	case s.Command != "":
		return fromCommand(s.Command)
	}
	return FromFile(s.File)
}

// open returns a file that the caller closes.
func open(name string) (*os.File, error) {
	if name != standardInput {
		return os.Open(name)
	}
	fd, err := unix.FcntlInt(os.Stdin.Fd(), unix.F_DUPFD_CLOEXEC, 3)
	if err != nil {
		return nil, fmt.Errorf("standard input: %w", err)
	}
	return os.NewFile(uintptr(fd), "standard input"), nil
}

// FromFile returns the first line of a file, and leaves the rest unread.
func FromFile(name string) ([]byte, error) {
	file, err := open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	line, err := firstLine(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return line, nil
}

// A prefix keeps the start of what is written to it.
type prefix []byte

func (p *prefix) Write(data []byte) (int, error) {
	*p = append(*p, data[:min(len(data), cap(*p)-len(*p))]...)
	return len(data), nil
}

// fromCommand runs a shell command for the passphrase. The command inherits standard input only if that is a terminal,
// because other input may be data for the volume.
func fromCommand(line string) ([]byte, error) {
	output := make(prefix, 0, 4*maxLength)
	defer func() { clear(output) }()
	command := exec.Command("/bin/sh", "-c", line)
	command.Stdout, command.Stderr, command.WaitDelay = &output, os.Stderr, 100*time.Millisecond // an agent that it has started may keep the pipe
	if term.IsTerminal(int(os.Stdin.Fd())) {
		command.Stdin = os.Stdin
	}
	if err := command.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return nil, fmt.Errorf("the command for the passphrase has failed: %v", err) //nolint:errorlint // its code is not this command's
	}
	passphrase, err := firstLine(bytes.NewReader(output))
	if err == nil && len(passphrase) == 0 {
		err = errors.New("the command for the passphrase has printed none")
	}
	return passphrase, err
}

// byteByByte keeps a reader from taking more of a pipe than the first line.
type byteByByte struct{ io.Reader }

func (r byteByByte) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), 1)]) }

func firstLine(file io.Reader) ([]byte, error) {
	decoded := transform.NewReader(byteByByte{file}, unicode.BOMOverride(transform.Nop))
	var line []byte
	for next := make([]byte, 1); len(line) <= maxLength+1; line = append(line, next[0]) {
		_, err := io.ReadFull(decoded, next)
		if errors.Is(err, io.EOF) || next[0] == '\n' {
			break
		}
		if err != nil {
			return nil, err
		}
	}
	line, _, _ = bytes.Cut(line, []byte{'\r'})
	return normalise(line)
}

// normalise refuses what it would have to guess the encoding of.
func normalise(typed []byte) ([]byte, error) {
	if len(typed) > maxLength {
		return nil, exit.UsageError(fmt.Sprintf("a passphrase can have at most %d bytes", maxLength))
	}
	if !utf8.Valid(typed) || bytes.ContainsAny(typed, "\x00\uFFFD") {
		return nil, exit.UsageError("the passphrase is not text in UTF-8, or in UTF-16 with a byte-order mark; save it as UTF-8")
	}
	return norm.NFC.Bytes(typed), nil
}

func prompt(isNew bool, instead string) ([]byte, error) {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return nil, exit.UsageError("there is no terminal to ask for the passphrase; use " + instead)
	}
	defer terminal.Close()
	if !isNew {
		return ask(terminal, "Passphrase: ")
	}
	first, err := ask(terminal, "New passphrase: ")
	if err != nil {
		return nil, err
	}
	second, err := ask(terminal, "The same again: ")
	if err == nil && !bytes.Equal(first, second) {
		err = errors.New("the passphrases differ")
	}
	return first, err
}

func ask(terminal *os.File, question string) ([]byte, error) {
	fd := int(terminal.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, err
	}
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, syscall.SIGINT, syscall.SIGTERM)
	defer close(interrupted)
	defer signal.Stop(interrupted)
	go func() { // or the shell would be left without echo
		if received, ok := (<-interrupted).(syscall.Signal); ok {
			_ = term.Restore(fd, state)
			fmt.Fprintln(terminal)
			os.Exit(128 + int(received))
		}
	}()
	fmt.Fprint(terminal, question)
	typed, err := term.ReadPassword(fd)
	fmt.Fprintln(terminal)
	if err != nil {
		return nil, fmt.Errorf("reading the passphrase: %w", err)
	}
	return normalise(typed)
}
