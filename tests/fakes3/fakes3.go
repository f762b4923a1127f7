// Package fakes3 is an S3 service in memory, on loopback, into which tests inject faults.
//
// Only tests use it, and no task trusts it. It imports no other package of TrustedFS.
package fakes3

import (
	"bytes"
	"encoding/pem"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/trustedfs/trustedfs/tests/expect"
)

// Bucket exists from the start.
const Bucket = "bucket"

// A Fault answers a request in the service's place, or lets it by calling serve.
type Fault func(w http.ResponseWriter, r *http.Request, serve http.Handler)

// A Service counts what it is asked.
type Service struct {
	URL         string
	Certificate []byte // as PEM
	// Received and Sent count the bytes of bodies.
	Requests, Received, Sent atomic.Int64

	objects *s3mem.Backend
	fault   atomic.Pointer[Fault]
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

// Start starts one that ends with the test.
func Start(t testing.TB) *Service { return start(t, httptest.NewServer) }

// StartTLS is [Start] with a certificate for 127.0.0.1 that no host knows.
func StartTLS(t testing.TB) *Service { return start(t, httptest.NewTLSServer) }

func start(t testing.TB, newServer func(http.Handler) *httptest.Server) *Service {
	s := &Service{objects: s3mem.New()}
	expect.Must(0, s.objects.CreateBucket(Bucket))
	honest := gofakes3.New(s.objects, gofakes3.WithoutVersioning()).Server()
	server := newServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Requests.Add(1)
		s.Received.Add(max(r.ContentLength, 0))
		if w = (countingWriter{w, &s.Sent}); s.fault.Load() == nil {
			honest.ServeHTTP(w, r)
		} else {
			(*s.fault.Load())(w, r, honest)
		}
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	if s.URL = server.URL; server.TLS != nil {
		s.Certificate = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	}
	return s
}

// Inject replaces the fault, which may be nil.
func (s *Service) Inject(fault Fault) {
	if fault == nil {
		s.fault.Store(nil)
	} else {
		s.fault.Store(&fault)
	}
}

// Refuse answers as S3 does.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%[1]s</Message></Error>", code)
}

// RefuseDeletions returns a fault that keeps every object, as a bucket does whose policy lacks DeleteObject.
// S3 answers a request to delete several objects with the status 200, and lists an error code for each object.
func RefuseDeletions(code string) Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if !r.URL.Query().Has("delete") {
			serve.ServeHTTP(w, r)
			return
		}
		var request gofakes3.DeleteRequest
		var result gofakes3.MultiDeleteResult
		expect.Must(0, xml.NewDecoder(r.Body).Decode(&request))
		for _, object := range request.Objects {
			result.Error = append(result.Error, gofakes3.ErrorResult{Key: object.Key, Code: gofakes3.ErrorCode(code), Message: code})
		}
		_ = xml.NewEncoder(w).Encode(result) // the client may have gone
	}
}

// Sizes returns the size of each object.
func (s *Service) Sizes() map[string]int64 {
	sizes := map[string]int64{}
	for _, object := range expect.Must(s.objects.ListBucket(Bucket, &gofakes3.Prefix{}, gofakes3.ListBucketPage{})).Contents {
		sizes[object.Key] = object.Size
	}
	return sizes
}

// Bytes returns the size of all objects.
func (s *Service) Bytes() (total int64) {
	for _, size := range s.Sizes() {
		total += size
	}
	return total
}

// Get returns an object.
func (s *Service) Get(name string) []byte {
	object := expect.Must(s.objects.GetObject(Bucket, name, nil))
	defer object.Contents.Close()
	return expect.Must(io.ReadAll(object.Contents))
}

// Put replaces an object, or with nil removes it.
func (s *Service) Put(name string, content []byte) {
	if content == nil {
		expect.Must(s.objects.DeleteObject(Bucket, name))
		return
	}
	modified := map[string]string{"Last-Modified": time.Now().UTC().Format(http.TimeFormat)}
	expect.Must(s.objects.PutObject(Bucket, name, modified, bytes.NewReader(content), int64(len(content)), nil))
}
