package console

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/trustedfs/trustedfs/ipc"
)

// foregroundPoll is how often a background command checks whether it has come to the foreground. No signal reports
// that.
const foregroundPoll = 100 * time.Millisecond

// A relay copies between the user's terminal and the master of the program's.
type relay struct {
	master   *os.File
	keyboard int // the first standard stream that is a terminal
	// takesKeysAtOnce is false in a pipeline, where keys may be meant for another program, until this one asks for them.
	takesKeysAtOnce bool
	isInteractive   bool          // output goes to the terminal too, which then leaves it as it is
	shown           chan struct{} // closed once all output has been shown
	end             [2]int        // a pipe that is closed at the end
	lastKey         atomic.Uint32

	mu         sync.Mutex
	wantsKeys  bool
	isReleased bool          // for a stop, or for good
	found, raw *unix.Termios // nil unless the user's terminal is raw
}

func newRelay(master ipc.FD) (*relay, error) {
	r := &relay{isInteractive: term.IsTerminal(0) && term.IsTerminal(1), shown: make(chan struct{})}
	r.keyboard = slices.IndexFunc([]int{0, 1, 2}, term.IsTerminal)
	output, err := os.Stdout.Stat()
	r.takesKeysAtOnce = r.keyboard == 0 && err == nil && output.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) == 0
	// In the background, the user's terminal has the settings of their shell's line editor.
	settings, err := unix.IoctlGetTermios(map[bool]int{true: int(master), false: r.keyboard}[r.isInBackground()], unix.TCGETS)
	if err == nil {
		if !r.isInteractive { // the user's terminal goes on doing that
			settings.Oflag &^= unix.ONLCR
		}
		err = errors.Join(unix.IoctlSetTermios(int(master), unix.TCSETS, settings), unix.SetNonblock(int(master), true), unix.Pipe2(r.end[:], unix.O_CLOEXEC))
	}
	if err != nil {
		master.Close()
		return nil, err
	}
	r.master = os.NewFile(uintptr(master), "the program's terminal")
	r.copySize()
	screen := os.Stdin
	for fd, stream := range map[int]*os.File{1: os.Stdout, 2: os.Stderr} {
		if term.IsTerminal(fd) && screen != os.Stdout {
			screen = stream
		}
	}
	go func() {
		defer close(r.shown)
		// Reading fails once nobody has the program's terminal open, and writing once the user's has hung up.
		_, _ = io.Copy(struct{ io.Writer }{screen}, struct{ io.Reader }{r.master})
		_ = r.master.Close()
	}()
	return r, nil
}

func (r *relay) copySize() {
	size, err := unix.IoctlGetWinsize(r.keyboard, unix.TIOCGWINSZ)
	if master, rawErr := r.master.SyscallConn(); err == nil && rawErr == nil {
		_ = master.Control(func(fd uintptr) { _ = unix.IoctlSetWinsize(int(fd), unix.TIOCSWINSZ, size) }) // fails only after the end
	}
}

func (r *relay) isInBackground() bool {
	group, err := unix.IoctlGetUint32(r.keyboard, unix.TIOCGPGRP)
	return err == nil && int(group) != unix.Getpgrp()
}

// takeLastKey reports, once, whether the last key that was relayed is one of the terminal's special ones. The relay may be nil.
func (r *relay) takeLastKey(special int) bool {
	if r == nil {
		return false
	}
	key := r.lastKey.Swap(0)
	settings, err := unix.IoctlGetTermios(r.keyboard, unix.TCGETS)
	return err == nil && key != 0 && key == uint32(settings.Cc[special])
}

// takeKeyboard makes the user's terminal raw, unless the command is in the background, and reports whether it is.
func (r *relay) takeKeyboard() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.wantsKeys || r.isReleased || r.isInBackground() {
		return false
	}
	if r.found != nil {
		return true
	}
	found, err := unix.IoctlGetTermios(r.keyboard, unix.TCGETS)
	if err != nil {
		return true // it has hung up, as reading will show
	}
	raw := *found
	raw.Iflag &^= unix.IGNBRK | unix.BRKINT | unix.PARMRK | unix.ISTRIP | unix.INLCR | unix.IGNCR | unix.ICRNL | unix.IXON
	raw.Lflag &^= unix.ECHO | unix.ECHONL | unix.ICANON | unix.ISIG | unix.IEXTEN
	if raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0; r.isInteractive {
		raw.Oflag &^= unix.OPOST
	}
	typed := r.readLines(found)
	r.found, r.raw = found, &raw
	_ = unix.IoctlSetTermios(r.keyboard, unix.TCSETS, &raw) // as above
	_, _ = r.master.Write(typed)                            // fails only after the end
	return true
}

// readLines takes the whole lines that were typed ahead. Making the terminal raw would turn an end of input among them into a zero byte.
func (r *relay) readLines(settings *unix.Termios) (typed []byte) {
	const most = 2048 // well within what the program's terminal holds
	line := make([]byte, most)
	for waiting := []unix.PollFd{{Fd: int32(r.keyboard), Events: unix.POLLIN}}; settings.Lflag&unix.ICANON != 0 && len(typed) < most; {
		if ready, _ := unix.Poll(waiting, 0); ready < 1 || waiting[0].Revents != unix.POLLIN {
			break
		}
		n, err := unix.Read(r.keyboard, line[:most-len(typed)])
		if err != nil {
			break
		}
		if typed = append(typed, line[:n]...); len(typed) < most && (n == 0 || line[n-1] != '\n') {
			typed = append(typed, settings.Cc[unix.VEOF])
		}
	}
	return typed
}

// relayKeys begins to pass on what the user types.
func (r *relay) relayKeys() {
	r.mu.Lock()
	hasBegun := r.wantsKeys
	r.wantsKeys = true
	if r.mu.Unlock(); !hasBegun {
		r.takeKeyboard()
		go r.copyKeys()
	}
}

// copyKeys reads only what is there, so that it takes no key after the end, or in the background.
func (r *relay) copyKeys() {
	defer unix.Close(r.end[0])
	keys := make([]byte, 4096)
	for {
		watched, timeout := []unix.PollFd{{Fd: int32(r.end[0]), Events: unix.POLLIN}, {Fd: int32(r.keyboard), Events: unix.POLLIN}}, -1
		if !r.takeKeyboard() {
			watched[1].Fd, timeout = -1, int(foregroundPoll.Milliseconds())
		}
		if _, _ = unix.Poll(watched, timeout); watched[0].Revents != 0 { // waking early does no harm
			return
		}
		if watched[1].Revents == 0 || !r.takeKeyboard() {
			continue
		}
		switch n, err := unix.Read(r.keyboard, keys); {
		case n > 0:
			r.lastKey.Store(uint32(keys[n-1]))
			_, _ = r.master.Write(keys[:n]) // fails only after the end
		case watched[1].Revents&unix.POLLHUP != 0:
			_ = r.master.Close() // which hangs up the program's terminal too
			return
		case err != nil && !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EAGAIN): // it is open for writing only
			return
		}
	}
}

// release gives the user's terminal its settings back, and leaves it alone until [relay.reclaim]. The relay may be nil.
func (r *relay) release() {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.found != nil {
		_ = unix.IoctlSetTermios(r.keyboard, unix.TCSETS, r.found) // fails only if it has hung up
	}
	r.isReleased, r.found, r.raw = true, nil, nil
}

// reclaim undoes [relay.release]. The relay may be nil.
func (r *relay) reclaim() {
	if r == nil {
		return
	}
	r.mu.Lock()
	select {
	case <-r.shown: // the program has ended meanwhile
	default:
		r.isReleased = false
	}
	r.mu.Unlock()
	r.refresh()
}

// refresh restores raw mode and the window size after a stop, during which the user's shell had the terminal.
func (r *relay) refresh() {
	r.mu.Lock()
	if r.raw != nil && !r.isInBackground() {
		_ = unix.IoctlSetTermios(r.keyboard, unix.TCSETS, r.raw) // fails only if it has hung up
	}
	r.mu.Unlock()
	r.takeKeyboard()
	r.copySize()
}

func (r *relay) close() {
	<-r.shown
	r.release()
	ipc.FD(r.end[1]).Close()
}

// HasTerminal reports whether a program that is attached now will have one.
func HasTerminal() bool { return slices.ContainsFunc([]int{0, 1, 2}, term.IsTerminal) }
