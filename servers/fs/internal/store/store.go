// Package store is the fs server's side of the block server, which is hostile:
// every wait is bounded, and nothing that it says is passed on unchecked.
package store

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	readers = 4
	// A commit waits for the disk to take all that came before it.
	commitPatience = 4
)

// A Store is a connection to a block server. Reads may overlap each other and
// anything else; the other calls must come one at a time.
type Store struct {
	timeout  time.Duration
	writer   *channel
	idle     chan *channel
	channels []*channel
}

type channel struct {
	server *ipc.Cap
	window ipc.Window
}

// Connect derives its channels from server, and closes that.
func Connect(server *ipc.Cap, writable bool, timeout time.Duration) (*Store, error) {
	defer server.Close()
	s := &Store{timeout: timeout, idle: make(chan *channel, readers)}
	for i := range readers + 1 {
		rights := ipc.Read
		if i == readers && writable {
			rights = ipc.ReadWrite
		}
		if err := s.addChannel(server, rights); err != nil {
			s.Close()
			return nil, s.distrust(err)
		}
	}
	for _, reader := range s.channels[:readers] {
		s.idle <- reader
	}
	s.writer = s.channels[readers]
	return s, nil
}

func (s *Store) addChannel(server *ipc.Cap, rights ipc.Rights) error {
	derived, err := server.DeriveWithin(s.timeout, rights, "")
	if err != nil {
		return err
	}
	window, fd, err := ipc.NewWindow(blockproto.WindowSize)
	if s.channels = append(s.channels, &channel{derived, window}); err != nil {
		return err
	}
	return derived.CallWithin(s.timeout, blockproto.OpAttach, &fd, nil)
}

// believable are the failures that may reach a client under their own code. Any
// other would let the block server say that a file does not exist, or is stale.
var believable = []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EROFS}

// distrust keeps none of the block server's text.
func (s *Store) distrust(err error) error {
	if err == nil {
		return nil
	}
	code := ipc.CodeOf(err)
	switch {
	case slices.Contains(believable, syscall.Errno(code)):
		return fmt.Errorf("store: %w", syscall.Errno(code))
	case errors.Is(err, syscall.EBUSY):
		return ipc.Explain(syscall.EBUSY, "the store is in use by another command")
	case errors.Is(err, ipc.ErrTimeout):
		for _, c := range s.channels { // so that nobody else has to wait as long
			c.server.Close()
		}
		return fmt.Errorf("%w: the block server did not answer in time", syscall.EIO)
	case errors.Is(err, ipc.ErrGone):
		return fmt.Errorf("%w: the block server is gone", syscall.EIO)
	}
	return fmt.Errorf("%w: the block server reports %q", syscall.EIO, code.Error())
}

// Load opens the store and returns its records, which are not yet authenticated.
func (s *Store) Load(writable bool) (blockproto.Loaded, error) {
	var loaded blockproto.Loaded
	request := blockproto.LoadRequest{Writable: writable}
	err := s.writer.server.CallWithin(commitPatience*s.timeout, blockproto.OpLoad, &request, &loaded)
	return loaded, s.distrust(err)
}

// Read passes the blocks of extents to use, in a window that can change under it.
func (s *Store) Read(extents blockproto.Extents, use func(ipc.Window)) error {
	reader := <-s.idle
	defer func() { s.idle <- reader }()
	if err := reader.server.CallWithin(s.timeout, blockproto.OpRead, &extents, nil); err != nil {
		return s.distrust(err)
	}
	use(reader.window)
	return nil
}

// WriteWindow is where the blocks of the next batch go.
func (s *Store) WriteWindow() ipc.Window { return s.writer.window }

// Write sends a batch.
func (s *Store) Write(batch *blockproto.Batch) error {
	return s.distrust(s.writer.server.CallWithin(s.timeout, blockproto.OpWrite, batch, nil))
}

// Commit asks for a checkpoint and all earlier writes to become durable.
func (s *Store) Commit(checkpoint blockproto.Record) error {
	return s.distrust(s.writer.server.CallWithin(commitPatience*s.timeout, blockproto.OpCommit, &checkpoint, nil))
}

// SetKeys stores the key slots.
func (s *Store) SetKeys(keys blockproto.Record) error {
	return s.distrust(s.writer.server.CallWithin(s.timeout, blockproto.OpSetKeys, &keys, nil))
}

// Close must not overlap any other call.
func (s *Store) Close() {
	for _, c := range s.channels {
		c.server.Close()
		c.window.Close()
	}
}
