// Package bucketsettings is the protocol between the task that talks to S3 and the command that has started the task.
//
// The task sends queries on two sockets, one query at a time on each. All runs of the task share the sockets, so each query
// has a random ID, and a run skips the answers that were meant for its predecessor.
//
// The command links this package, and so trusts it. It may import only ipc, which keeps the client of S3 out of the command.
package bucketsettings

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// The names of the task's sockets. The command answers an [AccessQuery] at once, and a [NameQuery] when it can.
const (
	AccessSocket = "bucket"
	NameSocket   = "names"
)

// MaxQuery bounds the size of a marshalled query.
const MaxQuery = 512

// Settings say where a bucket is, and who uses it.
type Settings struct {
	Endpoint string // HOST or HOST:PORT
	IsPlain  bool   // HTTP without TLS
	Region   string
	Bucket   string
	Prefix   string // empty, or ending in a slash

	AccessKey, SecretKey, SessionToken string

	// RetryTimeout bounds the idle time and the pauses of one read with all its retries.
	RetryTimeout time.Duration
	// MayCreate lets the task create the bucket if it is missing.
	MayCreate bool
}

// Wire implements [ipc.Message].
func (s *Settings) Wire(c *ipc.Codec) {
	for _, text := range []*string{&s.Endpoint, &s.Region, &s.Bucket, &s.Prefix, &s.AccessKey, &s.SecretKey, &s.SessionToken} {
		c.String(text)
	}
	c.Bool(&s.IsPlain)
	ipc.Number(c, &s.RetryTimeout)
	c.Bool(&s.MayCreate)
}

// An ID begins each query and its answer.
type ID [8]byte

// A Generation counts how often the command has obtained credentials, from 1.
type Generation uint64

// An AccessQuery asks for [Access].
type AccessQuery struct {
	Refused Generation // of the credentials that the service has refused, if any
}

// Wire implements [ipc.Message].
func (q *AccessQuery) Wire(c *ipc.Codec) { ipc.Number(c, &q.Refused) }

// Access holds the settings. They include the current credentials, unless Failure or IsPending is set.
type Access struct {
	Settings
	Generation Generation
	Expires    int64  // in Unix milliseconds, or 0 for never
	IsPending  bool   // a renewal is under way, so ask again
	Failure    string // why there are no credentials, with the remedy
}

// Wire implements [ipc.Message].
func (a *Access) Wire(c *ipc.Codec) {
	a.Settings.Wire(c)
	ipc.Number(c, &a.Generation)
	ipc.Number(c, &a.Expires)
	c.Bool(&a.IsPending)
	c.String(&a.Failure)
}

// A NameQuery asks for the [Addresses] of a host.
type NameQuery struct{ Name string }

// Wire implements [ipc.Message].
func (q *NameQuery) Wire(c *ipc.Codec) { c.String(&q.Name) }

// Addresses are IP addresses, best first, or the reason why there are none.
type Addresses struct {
	List    []string
	Failure string
}

// Wire implements [ipc.Message].
func (a *Addresses) Wire(c *ipc.Codec) {
	c.Strings(&a.List)
	c.String(&a.Failure)
}
