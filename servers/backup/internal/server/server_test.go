package server

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"io"
	"os"
	"path"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var known = expect.Must(wire.NewIdentity(make([]byte, ed25519.SeedSize)))

func TestMain(m *testing.M) {
	os.Exit(rig.MainWith(m.Run, "./kernel/cmd/...", "./l4linux-shim/cmd/tfs-block"))
}

func start(t *testing.T, config Config) *Server {
	running := expect.Must(system.Host{Binaries: rig.Binaries, NoSandbox: true}.Boot())
	expect.Must(0, running.Start(expect.Must(shim.Store{Location: t.TempDir(), Writable: true}.Task("objects", rig.Binaries, "--objects"))))
	config.Storage, config.Quota = expect.Must(objects.Connect(expect.Must(running.Grant("objects", "", ipc.ReadWrite)))), 1<<30
	expect.Must(0, config.Storage.Write(path.Join(serverproto.AllowedDirectory, known.Key.String()), []byte("{}")))
	s := expect.Must(New(config))
	t.Cleanup(func() {
		for range cap(s.slots) { // all connections have ended
			s.slots <- struct{}{}
		}
		expect.Must(0, running.Shutdown())
	})
	return s
}

func (s *Server) knock(t *testing.T) *wire.Stream {
	ends := expect.Must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0))
	expect.Must(s.accept(new(ipc.FD(ends[0]))))
	stream := wire.NewStream(ipc.FD(ends[1]))
	t.Cleanup(func() { _ = stream.Close() })
	return stream
}

func ask(c *wire.Conn, kind wire.Kind, message ipc.Message) error {
	if err := c.Send(kind, message, nil); err != nil {
		return err
	}
	return answer(c)
}

func answer(c *wire.Conn) error {
	frame, err := c.Receive()
	var failure wire.Failure
	if err == nil && frame.Kind == wire.Failed {
		expect.Must(0, frame.Decode(&failure))
	}
	return cmp.Or(err, failure.Err)
}

func (s *Server) connect(t *testing.T) *wire.Conn {
	c := expect.Must(known.Dial(s.knock(t), s.identity.Key, time.Minute))
	expect.Must(0, errors.Join(ask(c, wire.Greet, &wire.Hello{Version: wire.Version}), ask(c, wire.Prove, &keyproto.Quote{})))
	return c
}

func TestBadMessagesAreRefusedAndCommitNothing(t *testing.T) {
	s := start(t, Config{Connections: 16, Idle: time.Minute})
	one, block := blockproto.Extents{{End: 1}}, make([]byte, blockproto.BlockSize)
	for name, misbehave := range map[string]func(*wire.Conn) error{
		"too large": func(c *wire.Conn) error {
			return expect.ErrorOf(c.Write([]byte{byte(wire.Changes), 0, 0, 0, 0, 255, 255, 255, 255}))
		},
		"no blocks": func(c *wire.Conn) error { return c.Send(wire.Changes, &fsproto.Found{Blocks: one}, nil) },
		"empty drop": func(c *wire.Conn) error {
			return c.Send(wire.Changes, &fsproto.Found{Dropped: blockproto.Extents{{}}}, nil)
		},
		"no hash":    func(c *wire.Conn) error { return c.Send(wire.Commit, nil, nil) },
		"long label": func(c *wire.Conn) error { return c.Send(wire.Finish, &wire.Summary{Label: block}, nil) },
		"twice": func(c *wire.Conn) error {
			return errors.Join(c.Send(wire.Changes, &fsproto.Found{Blocks: slices.Concat(one, one)}, slices.Concat(block, block)),
				ask(c, wire.Finish, &wire.Summary{}), c.Send(wire.Commit, nil, nil))
		},
	} {
		c := s.connect(t)
		expect.Must(0, errors.Join(ask(c, wire.Begin, &wire.Start{Number: 1}), misbehave(c)))
		if err := answer(c); !errors.Is(err, ipc.ErrProtocol) {
			t.Errorf("%s: %v", name, err)
		}
		_ = c.Close()
	}
	c := s.connect(t)
	if expect.Must(0, c.Send(wire.List, nil, nil)); expect.Must(c.Receive()).Kind != wire.Done {
		t.Error("there is a checkpoint")
	}
	if err := ask(c, wire.Read, &one); !errors.Is(err, ipc.ErrProtocol) {
		t.Error("reading without a checkpoint: ", err)
	}
}

func TestConnectionsAreLimitedAndIdleOnesEnded(t *testing.T) {
	s := start(t, Config{Connections: 1, Idle: time.Minute})
	first := s.connect(t)
	if _, err := known.Dial(s.knock(t), s.identity.Key, time.Minute); err == nil {
		t.Error("a second connection is served")
	}
	expect.Must(0, ask(first, wire.Ping, nil))

	s = start(t, Config{Connections: 1, Idle: time.Millisecond})
	if _, err := s.knock(t).Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Error("a silent stranger: ", err)
	}
}

func TestABackupDisplacesOneWhoseClientIsGoneAndARestoreHoldsOffPruning(t *testing.T) {
	s := start(t, Config{Connections: 4, Idle: time.Hour})
	gone, next := s.connect(t), s.connect(t)
	expect.Must(0, ask(gone, wire.Begin, &wire.Start{Number: 1}))
	expect.Must(0, errors.Join(ask(next, wire.Begin, &wire.Start{Number: 1}), ask(next, wire.Finish, &wire.Summary{}), ask(next, wire.Commit, nil)))
	if answer(gone) == nil {
		t.Error("the first is still served")
	}
	expect.Must(0, ask(next, wire.Open, new(backupproto.Number(1))))
	if err := ask(s.connect(t), wire.Prune, new(backupproto.Number(1))); !errors.Is(err, syscall.EBUSY) {
		t.Error(err)
	}
}
