package server

import (
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/archive"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// A session is one connection.
type session struct {
	*wire.Conn
	server *Server
	stream *wire.Stream
	key    backupproto.Key
	quota  uint64
	volume *volume
	opened *archive.Checkpoint
	number backupproto.Number // of the opened checkpoint
	buffer []byte
}

// lingerTime lets a client that is still sending read why it should stop.
const lingerTime = 2 * time.Second

func (s *Server) serveConnection(stream *wire.Stream) {
	x := &session{server: s, stream: stream}
	var err error
	if x.Conn, x.key, err = s.identity.Accept(stream, min(handshakeTimeout, s.Idle)); err != nil {
		return // not logged, since unknown peers could fill the log
	}
	admission, err := s.admission(x.key)
	if err == nil {
		if err = x.serve(&admission); err == nil {
			return
		}
		log.Printf("%.12s: %q", x.key, err.Error())
	}
	x.Timeout = lingerTime
	if x.Send(wire.Failed, &wire.Failure{Err: err}, nil) == nil && x.CloseWrite() == nil && stream.SetReadDeadline(time.Now().Add(lingerTime)) == nil {
		_, _ = io.Copy(io.Discard, struct{ io.Reader }{stream})
	}
}

func (x *session) expect(kind wire.Kind, message ipc.Message) error {
	frame, err := x.Receive()
	switch {
	case err != nil:
		return err
	case frame.Kind != kind:
		return errUnexpectedFrame
	case message == nil:
		return nil
	}
	return frame.Decode(message)
}

var errUnexpectedFrame = fmt.Errorf("%w: the request is unknown or out of turn", ipc.ErrProtocol)

func (x *session) greet(admission *serverproto.Admission) (err error) {
	var theirs wire.Hello
	if err := x.expect(wire.Greet, &theirs); err != nil || theirs.Version != wire.Version {
		return fmt.Errorf("the server speaks version %d of the protocol, and the client does not", wire.Version)
	}
	ours := wire.Hello{Version: wire.Version, WantsQuote: admission.Expected != nil}
	if x.quota, x.Timeout = admission.Quota, x.server.Idle; theirs.WantsQuote {
		if ours.Quote, err = x.Quote(x.server.Sealed, wire.Server, theirs.PCRs); err != nil {
			return err
		}
	}
	if ours.WantsQuote {
		ours.PCRs = admission.Expected.Registers()
	}
	var quote keyproto.Quote
	if err := x.Send(wire.Done, &ours, nil); err != nil {
		return err
	}
	if err := x.expect(wire.Prove, &quote); err != nil || !ours.WantsQuote {
		return err
	}
	nonce, err := x.Nonce(wire.Client)
	if err != nil {
		return err
	}
	return attest.NewQuote(&quote).Verify([]byte(admission.AttestationKey), nonce, admission.Expected)
}

func (x *session) serve(admission *serverproto.Admission) error {
	x.server.join(x)
	defer x.server.leave(x)
	defer x.closeCheckpoint()
	if err := x.greet(admission); err != nil {
		return err
	}
	var terms ipc.Message
	if x.IsExtended() {
		terms = &wire.Terms{Idle: x.server.Idle}
	}
	for err := x.Send(wire.Done, terms, nil); ; {
		var frame wire.Frame
		if err != nil {
			return err
		}
		if frame, err = x.Receive(); errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = x.answer(frame)
		}
	}
}

func (x *session) answer(frame wire.Frame) error {
	switch {
	case frame.Kind == wire.Ping:
		return x.Send(wire.Done, nil, nil)
	case frame.Kind == wire.List:
		return x.list()
	case frame.Kind == wire.Open:
		return x.open(frame)
	case frame.Kind == wire.Read && x.opened != nil:
		return x.read(frame)
	case frame.Kind == wire.Fetch && x.opened != nil:
		return x.fetch(wire.Part{Blocks: math.MaxUint64})
	case frame.Kind == wire.FetchPart && x.opened != nil:
		var part wire.Part
		if err := frame.Decode(&part); err != nil {
			return err
		}
		return x.fetch(part)
	case x.server.IsReadOnly:
	case frame.Kind == wire.Pending:
		token, err := x.volume.Pending()
		if err != nil {
			return err
		}
		return x.Send(wire.Done, &token, nil)
	case frame.Kind == wire.Begin || frame.Kind == wire.Resume:
		return x.takeChanges(frame)
	case frame.Kind == wire.Prune || frame.Kind == wire.Retain:
		return x.prune(frame)
	}
	return errUnexpectedFrame
}

func (x *session) list() error {
	entries, err := x.volume.Entries()
	for i := 0; i < len(entries) && err == nil; i++ {
		err = x.Send(wire.Listed, &entries[i], nil)
	}
	if err != nil {
		return err
	}
	return x.Send(wire.Done, nil, nil)
}

func (x *session) closeCheckpoint() {
	if x.opened != nil {
		x.volume.reading.RUnlock()
		x.opened = nil
	}
}

func (x *session) open(frame wire.Frame) (err error) {
	var number backupproto.Number
	if err := frame.Decode(&number); err != nil {
		return err
	}
	x.closeCheckpoint()
	x.volume.reading.RLock()
	if x.opened, err = x.volume.OpenCheckpoint(number); err != nil {
		x.volume.reading.RUnlock()
		return err
	}
	x.number, x.buffer = number, make([]byte, wire.MaxBlockBytes)
	return x.Send(wire.Done, x.opened.Summary(), nil)
}

func (x *session) read(frame wire.Frame) error {
	var extents blockproto.Extents
	if err := frame.Decode(&extents); err != nil {
		return err
	}
	size, err := wire.SizeOf(extents)
	if err != nil {
		return err
	}
	err = x.opened.Read(extents, x.buffer[:size])
	if errors.Is(err, ipc.ErrIntegrity) && x.server.IsReadOnly { // another machine's pruning may have moved the blocks
		if again, unopened := x.volume.OpenCheckpoint(x.number); unopened == nil {
			x.opened, err = again, again.Read(extents, x.buffer[:size])
		}
	}
	// The client finds out what is damaged, and can go on with other files.
	if err != nil && !errors.Is(err, ipc.ErrIntegrity) {
		return err
	}
	return x.Send(wire.Done, nil, x.buffer[:size])
}

func (x *session) fetch(part wire.Part) error {
	if err := x.opened.Stream(part, x.buffer, func(extents blockproto.Extents, blocks []byte) error {
		return x.Send(wire.Changes, &fsproto.Found{Blocks: extents}, blocks)
	}); err != nil {
		return err
	}
	return x.Send(wire.Done, nil, nil)
}
