// Package server is the backup server. It holds only ciphertext.
//
// Clients trust it to keep their backups and to offer the newest. It trusts no client, and its storage for its own key,
// its admissions and keeping the data. Of this module, it may import only ipc and packages under servers.
package server

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/retention"
)

const (
	keyName      = "key"
	volumesName  = "volumes"
	reservesName = ".reserves"
	// handshakeTimeout bounds how long an unknown peer can hold a connection.
	handshakeTimeout = 10 * time.Second
	// maxOfOneVolume keeps one volume from taking all connections.
	maxOfOneVolume = 4
)

// Config is a server's settings.
type Config struct {
	Storage *objects.Store
	Sealed  *ipc.Cap // for quotes

	Connections int
	Idle        time.Duration
	Quota       uint64
	Keep        retention.Rules // if there are any, prune after each commit
	AppendOnly  bool
	HasReserve  bool // the storage can run full

	// IsLocal is for a server that one command has started for itself. Such a server admits any volume.
	IsLocal bool
	// IsReadOnly takes no lock, and changes nothing.
	IsReadOnly bool
}

// A Server is the object on which [serverproto] is served.
type Server struct {
	Config
	identity *wire.Identity
	slots    chan struct{} // one for each connection

	mu      sync.Mutex
	volumes map[backupproto.Key]*volume
}

// New locks the storage for as long as its task lives.
func New(config Config) (*Server, error) {
	if !config.IsReadOnly {
		if err := config.Storage.Lock(); errors.Is(err, syscall.EBUSY) {
			return nil, ipc.Explain(err, "another server or backup is using the directory")
		} else if err != nil {
			return nil, err
		}
	}
	s := &Server{Config: config, slots: make(chan struct{}, config.Connections), volumes: map[backupproto.Key]*volume{}}
	seed, err := s.Storage.ReadSmall(keyName)
	if errors.Is(err, fs.ErrNotExist) {
		seed = make([]byte, ed25519.SeedSize)
		_, _ = rand.Read(seed) // never fails
		if err = nil; !config.IsReadOnly {
			err = s.Storage.Write(keyName, seed)
		}
	}
	if err == nil && len(seed) != ed25519.SeedSize {
		err = errors.New("the file 'key' there is damaged, or was not made for backups; if you move it away, a new one is made, and a server gets a new URL")
	}
	if err == nil {
		s.identity, err = wire.NewIdentity(seed)
	}
	return s, err
}

// Invoke implements [ipc.Object].
func (s *Server) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case serverproto.OpKey:
		return &s.identity.Key, nil
	case serverproto.OpAccept:
		return ipc.Handle(call, s.accept)
	}
	return nil, ipc.ErrUnknownOp
}

// Narrow implements [ipc.Object].
func (s *Server) Narrow(string) (ipc.Object, error) { return s, nil }

// Close implements [ipc.Object].
func (*Server) Close() {}

func (s *Server) accept(fd *ipc.FD) (ipc.Message, error) {
	stream := wire.NewStream(*fd)
	select {
	case s.slots <- struct{}{}:
	default:
		return nil, stream.Close()
	}
	go func() {
		defer func() { <-s.slots }()
		defer stream.Close()
		s.serveConnection(stream)
	}()
	return nil, nil
}

// admission reads a volume's admission anew each time, so that 'tfs backup allow' needs no restart.
func (s *Server) admission(key backupproto.Key) (admission serverproto.Admission, err error) {
	if s.IsLocal {
		return serverproto.Admission{Quota: math.MaxUint64}, nil
	}
	written, err := s.Storage.ReadSmall(path.Join(serverproto.AllowedDirectory, key.String()))
	if errors.Is(err, fs.ErrNotExist) {
		return admission, fmt.Errorf("%w: the server does not know this volume. There, run\n  tfs backup allow DIR %v", ipc.ErrDenied, key)
	}
	if err != nil {
		return admission, err
	}
	decoder := json.NewDecoder(bytes.NewReader(written))
	if decoder.DisallowUnknownFields(); decoder.Decode(&admission) != nil || (admission.AttestationKey == "") != (admission.Expected == nil) {
		return admission, fmt.Errorf("%w: the server's record of this volume is damaged; run 'tfs backup allow DIR %v' there again", ipc.ErrDenied, key)
	}
	admission.Quota = cmp.Or(admission.Quota, s.Quota)
	return admission, nil
}
