package posixinit

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// streams are the program's standard streams. Of the user's own streams, the program gets only anonymous pipes. With
// any other kind it could open a file again with more rights, change a file's mode, leave the sandbox through a
// directory, connect a socket elsewhere, or make a terminal signal the user's processes.
type streams struct {
	files  [3]*os.File
	relays []func() error // each function ends one relay, after the program is gone
}

func openStreams(j *job) (s *streams, err error) {
	s = new(streams)
	for i, outer := range []*os.File{os.Stdin, os.Stdout, os.Stderr} {
		var stat unix.Stat_t
		var system unix.Statfs_t
		if err := errors.Join(unix.Fstat(i, &stat), unix.Fstatfs(i, &system)); err != nil {
			return nil, err
		}
		_, notTerminal := unix.IoctlGetTermios(i, unix.TCGETS)
		switch {
		case system.Type == unix.PIPEFS_MAGIC:
			s.files[i] = outer
		case stat.Mode&unix.S_IFMT == unix.S_IFCHR && stat.Rdev == unix.Mkdev(1, 3):
			s.files[i], err = os.OpenFile(os.DevNull, os.O_RDWR, 0)
		case notTerminal == nil && j.console != nil:
			s.files[i], err = j.openTerminal()
		case i == 0:
			s.files[i], err = s.relayInput(outer, stat.Mode&unix.S_IFMT == unix.S_IFREG)
		case i == 2 && isSameFile(os.Stdout, outer): // one pipe keeps the order of both
			s.files[i] = s.files[1]
		default:
			s.files[i], err = s.relayOutput(outer)
		}
		if err != nil {
			return nil, err
		}
	}
	return s, nil
}

func isSameFile(a, b *os.File) bool {
	first, firstErr := a.Stat()
	second, secondErr := b.Stat()
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// openTerminal returns the program's pseudo-terminal, whose master goes to the console.
func (j *job) openTerminal() (*os.File, error) {
	if j.terminal != nil {
		return j.terminal, nil
	}
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0)
	}
	if err == nil { // this is the first terminal there, and becomes the session's controlling terminal
		j.terminal, err = os.OpenFile("/dev/pts/0", os.O_RDWR, 0)
	}
	if err != nil {
		return nil, err
	}
	return j.terminal, j.console.Call(posix.OpTerminal, new(ipc.FD(master)), (*posix.Answer)(&j.isForeground))
}

// relayInput leaves a file's offset after the last byte that the program has read.
func (s *streams) relayInput(outer *os.File, isFile bool) (*os.File, error) {
	inner, feed, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	start, _ := outer.Seek(0, io.SeekCurrent) // only a file has an offset
	var written int64
	outcome := make(chan error, 1)
	go func() {
		var err error
		written, err = io.Copy(struct{ io.Writer }{feed}, struct{ io.Reader }{outer}) // splicing would pass on the file's own pages
		outcome <- err
		_ = feed.Close()
	}()
	s.relays = append(s.relays, func() error {
		if _ = feed.Close(); !isFile && len(outcome) == 0 { // the relay may wait for input for ever
			return nil
		}
		if err := <-outcome; err != nil && !errors.Is(err, os.ErrClosed) {
			return fmt.Errorf("the program's input is incomplete: %w", err)
		}
		if unread, err := unix.IoctlGetInt(int(inner.Fd()), unix.TIOCINQ); err == nil && isFile {
			_, _ = outer.Seek(start+max(written-int64(unread), 0), io.SeekStart) // some files of /proc cannot
		}
		return nil
	})
	return inner, nil
}

func (s *streams) relayOutput(outer *os.File) (*os.File, error) {
	drain, inner, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	outcome := make(chan error, 1)
	go func() {
		_, err := io.Copy(struct{ io.Writer }{outer}, struct{ io.Reader }{drain})
		outcome <- err
		_ = drain.Close() // the program then gets SIGPIPE
	}()
	s.relays = append(s.relays, func() error {
		_ = inner.Close()
		if err := <-outcome; err != nil {
			return fmt.Errorf("the program's output is incomplete: %w", err)
		}
		return nil
	})
	return inner, nil
}

// report writes to the program's own standard error, and so after all that the program has written there.
func (s *streams) report(err error) { _, _ = s.files[2].WriteString(message(err)) }

func (s *streams) finish() (first error) {
	for _, end := range s.relays {
		if err := end(); first == nil {
			first = err
		}
	}
	return first
}
