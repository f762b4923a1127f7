// Package store is the fs server's client of the block server.
//
// The block server is hostile. The fs server trusts this package to bound every wait and to sanitize every error, and
// authenticates the returned bytes itself. Of this module, it may import only ipc and packages under servers.
package store

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const readers = 4

// A session is what every block server is told of this run, and the windows that it gets.
type session struct {
	opening  blockproto.Opening
	machine  blockproto.Machine
	channels []*channel
	idle     ipc.Lanes[*channel] // for reading
	writer   *channel
}

type channel struct {
	server *ipc.Cap
	rights ipc.Rights
	window ipc.Window
	memory ipc.FD
}

// IsFull reports whether err comes from a store that works, but has no room.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

func (s *session) makeChannels(writable bool, writers int) error {
	s.opening.Writable = writable
	s.begin(false)
	for i := range readers + writers {
		window, fd, err := ipc.NewWindow(blockproto.WindowSize)
		if err != nil {
			return err
		}
		ch := &channel{window: window, memory: fd, rights: ipc.Read}
		if s.channels = append(s.channels, ch); i < readers {
			s.idle.Put(ch)
		} else if s.writer = cmp.Or(s.writer, ch); writable {
			ch.rights = ipc.ReadWrite
		}
	}
	return nil
}

// begin gives the session a new writer ID.
func (s *session) begin(isDraft bool) {
	_, _ = rand.Read(s.opening.Session[:]) // never fails
	s.opening.IsDraft = isDraft
	fsproto.MarkWriter(&s.opening.Session, s.machine, isDraft)
}

func (ch *channel) attachWindow(server *ipc.Cap, timeout time.Duration) error {
	memory, err := ch.memory.Dup()
	if err != nil {
		return err
	}
	return server.CallWithin(timeout, blockproto.OpAttach, &memory, nil)
}

// sanitize quotes the block server's words, and lets only a few failures reach a client under their own code. With any
// other code, the block server could claim that a file does not exist, or is stale.
func sanitize(err error) error {
	switch {
	case err == nil:
		return nil
	case isLocalError(err):
		return fmt.Errorf("%w: %w", syscall.EIO, err)
	case errors.Is(err, syscall.EBUSY):
		return ipc.Explain(syscall.EBUSY, "the store is in use by another command")
	case errors.Is(err, ipc.ErrFormat):
		return fmt.Errorf("%w: the block server cannot read the store", ipc.ErrFormat)
	case errors.Is(err, ipc.ErrTimeout):
		return fmt.Errorf("%w: the store did not answer in time", syscall.EIO)
	case errors.Is(err, ipc.ErrGone):
		return fmt.Errorf("%w: the block server is gone", syscall.EIO)
	}
	code := syscall.EIO
	if IsFull(err) || errors.Is(err, syscall.EROFS) {
		code = syscall.Errno(ipc.CodeOf(err))
	}
	return fmt.Errorf("%w: the store reports %s", code, ipc.Quote(err))
}

// Keys returns the key slots, which are not yet authenticated.
func (s *Store) Keys() (keys blockproto.Keys, err error) {
	err = s.query(s.writer, 1, blockproto.OpKeys, nil, &keys)
	return keys, err
}

// Transaction returns a private copy of what the store gives for a transaction.
func (s *Store) Transaction(index blockproto.Count) ([]byte, error) {
	return s.transaction(blockproto.OpTransaction, &index)
}

func (s *Store) transaction(op ipc.Op, request ipc.Message) ([]byte, error) {
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	var length blockproto.Count
	if err := s.query(reader, 1, op, request, &length); err != nil {
		return nil, err
	}
	return bytes.Clone(reader.window[:min(length, blockproto.MaxTransaction)]), nil
}

// Read passes the blocks of extents to use, in a window that can change under it.
func (s *Store) Read(extents blockproto.Extents, use func(ipc.Window)) error {
	return s.read(blockproto.OpRead, &extents, use)
}

func (s *Store) read(op ipc.Op, request ipc.Message, use func(ipc.Window)) error {
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	if err := s.query(reader, 1, op, request, nil); err != nil {
		return err
	}
	use(reader.window)
	return nil
}

// WriteWindow is where the blocks of the next batch go. After a failure, ask [Store.Unavailable]
// first: a block server that was given up may still be storing what the window holds.
func (s *Store) WriteWindow() ipc.Window { return s.writer.window }
