package wire

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// The names of the protocol, between which TLS chooses. A peer of an earlier release knows only the first.
const (
	protocolName = "trustedfs-backup"
	extendedName = protocolName + "/2"
)

// IsExtended reports whether both sides know all kinds of frames.
func (c *Conn) IsExtended() bool { return c.ConnectionState().NegotiatedProtocol == extendedName }

// A Stream is a socket in a sandbox, where nothing can be asked about its ends.
type Stream struct {
	*os.File
	Sent, Received atomic.Uint64
}

// NewStream takes over a socket that does not block.
func NewStream(fd ipc.FD) *Stream { return &Stream{File: os.NewFile(uintptr(fd), "connection")} }

func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.File.Read(p)
	s.Received.Add(uint64(n))
	return n, err
}

func (s *Stream) Write(p []byte) (int, error) {
	n, err := s.File.Write(p)
	s.Sent.Add(uint64(n))
	return n, err
}

// LocalAddr implements [net.Conn].
func (*Stream) LocalAddr() net.Addr { return &net.UnixAddr{} }

// RemoteAddr implements [net.Conn].
func (*Stream) RemoteAddr() net.Addr { return &net.UnixAddr{} }

// An Identity is one side's key.
type Identity struct {
	Key         backupproto.Key
	certificate tls.Certificate
}

// NewIdentity wraps a key in a certificate, because TLS has no other way to show a key. Nothing else in the certificate
// counts.
func NewIdentity(seed []byte) (*Identity, error) {
	private := ed25519.NewKeyFromSeed(seed)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	return &Identity{backupproto.Key(private[ed25519.SeedSize:]), tls.Certificate{Certificate: [][]byte{encoded}, PrivateKey: private}}, err
}

func keyOf(state tls.ConnectionState) (key backupproto.Key) {
	if len(state.PeerCertificates) > 0 {
		public, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
		copy(key[:], public)
	}
	return key
}

func (i *Identity) config() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{i.certificate}, NextProtos: []string{extendedName, protocolName},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
	}
}

func (c *Conn) handshakeWithTimeout() error {
	if err := c.SetDeadline(time.Now().Add(c.Timeout)); err != nil {
		return err
	}
	return c.Handshake()
}

// Dial shows this identity only to the server that has the given key.
func (i *Identity) Dial(stream net.Conn, server backupproto.Key, timeout time.Duration) (*Conn, error) {
	config := i.config()
	config.InsecureSkipVerify = true // the key is pinned instead
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if keyOf(state) != server || server == (backupproto.Key{}) {
			return fmt.Errorf("%w: the server does not have the key in its URL", ipc.ErrDenied)
		}
		return nil
	}
	c := &Conn{Conn: tls.Client(stream, config), Timeout: timeout}
	return c, c.handshakeWithTimeout()
}

// Accept returns the key that the client has proved to hold, for the caller to judge.
func (i *Identity) Accept(stream net.Conn, timeout time.Duration) (*Conn, backupproto.Key, error) {
	config := i.config()
	config.ClientAuth = tls.RequireAnyClientCert
	c := &Conn{Conn: tls.Server(stream, config), Timeout: timeout, isServer: true}
	err := c.handshakeWithTimeout()
	return c, keyOf(c.ConnectionState()), err
}

// A Side is the one that makes a quote.
type Side string

// The sides.
const (
	Client Side = "client"
	Server Side = "server"
)

// Nonce binds a quote to this connection, and to one side of it.
func (c *Conn) Nonce(of Side) ([]byte, error) {
	state := c.ConnectionState()
	return state.ExportKeyingMaterial("EXPORTER-trustedfs-quote", []byte(of), keyproto.MaxNonce)
}

// Quote has sealed memory vouch for one side of this connection.
func (c *Conn) Quote(sealed *ipc.Cap, of Side, pcrs keyproto.PCRs) (quote keyproto.Quote, err error) {
	request := keyproto.QuoteRequest{PCRs: pcrs}
	if request.Nonce, err = c.Nonce(of); err == nil {
		err = sealed.Call(keyproto.OpQuote, &request, &quote)
	}
	if err != nil {
		err = fmt.Errorf("%w: a quote is demanded of the %s, which cannot make one: %v", ipc.ErrDenied, of, err) //nolint:errorlint // one code is enough
	}
	return quote, err
}
