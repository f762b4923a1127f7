package bucket

import (
	"bytes"
	"crypto/rand"
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

// A socket leads to the command that has started the task.
type socket struct {
	mu     sync.Mutex
	fd     ipc.FD
	buffer [ipc.MaxMessage]byte
}

func inheritedSocket(name string) (*socket, error) {
	fd, err := ipc.InheritedFD(name)
	return &socket{fd: fd}, err
}

// ask has no time-out, since the user may have stopped the command.
func (s *socket) ask(query, answer ipc.Message) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var id bucketsettings.ID
	_, _ = rand.Read(id[:]) // never fails
	_, err := ignoringEINTR(unix.Write, s.fd, ipc.Append(id[:], query))
	for err == nil {
		var n int
		if n, err = ignoringEINTR(unix.Read, s.fd, s.buffer[:]); n <= 0 {
			break
		}
		if encoded, isOurs := bytes.CutPrefix(s.buffer[:n], id[:]); isOurs {
			return ipc.Unmarshal(encoded, answer)
		}
	}
	return errors.New("the command that has started this task no longer answers")
}

func ignoringEINTR(transfer func(int, []byte) (int, error), fd ipc.FD, data []byte) (int, error) {
	for {
		if n, err := transfer(int(fd), data); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}
