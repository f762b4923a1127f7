package tests

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A site is one loopback address with a way to an S3 service, and a name server that gives that address for every name.
type site struct {
	address string
	front   *http.Server
	names   net.PacketConn
}

func openSite(t *testing.T, number byte, service *fakes3.Service) *site {
	s := &site{address: fmt.Sprint("127.0.0.", number), front: &http.Server{Handler: httputil.NewSingleHostReverseProxy(must(url.Parse(service.URL)))}}
	s.names = must(net.ListenPacket("udp", s.address+":53"))
	listener := must(net.Listen("tcp", s.address+":80"))
	t.Cleanup(s.close)
	go func() { _ = s.front.Serve(listener) }()
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, client, err := s.names.ReadFrom(buffer)
			var message dnsmessage.Message
			if err != nil || message.Unpack(buffer[:n]) != nil {
				return
			}
			message.Response, message.Authoritative = true, true
			if question := message.Questions[0]; question.Type == dnsmessage.TypeA {
				header := dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class}
				message.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: [4]byte{127, 0, 0, number}}}}
			}
			_, _ = s.names.WriteTo(must(message.Pack()), client)
		}
	}()
	return s
}

func (s *site) close() { _, _ = s.front.Close(), s.names.Close() }

func TestAMountFollowsTheHostsResolver(t *testing.T) {
	if needFUSE(t); !rig.Isolate(t) {
		return
	}
	const config = "/etc/resolv.conf"
	write := func(name, address string) {
		replaceFile(t, name, "nameserver "+address+"\n")
		check(t, os.Chtimes(name, time.Unix(1, 0), time.Unix(1, 0))) // as on hosts whose files all have one time
	}
	link := func(target, address string) {
		write(target, address)
		check(t, os.Symlink(target, config+".new"))
		check(t, os.Rename(config+".new", config))
	}
	service := fakes3.Start(t)
	current := openSite(t, 2, service)
	write(config, current.address)
	m := onS3(t, "http://storage.test").mountPoint("mount point")
	m.mount()
	block := m.status().pid("block")
	for i, change := range []func(address string){
		func(address string) { write(config, address) },
		func(address string) { link("/etc/first", address) },
		func(address string) { link("/etc/second", address) },
		func(address string) { write("/etc/second", address) },
		func(address string) {
			replaceFile(t, "/etc/hosts", "127.0.0.99 storage.test\n"+address+" storage.test\n")
		},
	} {
		next := openSite(t, byte(3+i), service)
		change(next.address)
		current.close()
		current = next
		m.saveSynced(fmt.Sprint("after change ", i))
	}
	if m.status().pid("block") != block {
		t.Error("the block server had to be replaced:\n", m.mountLog())
	}
	m.unmount()
}
