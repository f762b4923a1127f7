// Package bucketsettings is what the tfs command tells the task that talks to S3. It is apart
// from package bucket, so that the command does not link the client.
package bucketsettings

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// InputName names the file in memory from which a task reads its marshalled [Settings].
const InputName = "bucket"

// Settings say where a bucket is, and who uses it.
type Settings struct {
	Endpoint string // HOST or HOST:PORT
	IsPlain  bool   // HTTP without TLS
	Region   string
	Bucket   string
	Prefix   string // empty, or ending in a slash

	AccessKey, SecretKey, SessionToken string

	// Patience bounds the silence and the pauses of a read with all its retries.
	Patience time.Duration
	// MayCreate has the bucket made if it is missing.
	MayCreate bool
}

// Wire implements [ipc.Message].
func (s *Settings) Wire(c *ipc.Codec) {
	for _, text := range []*string{&s.Endpoint, &s.Region, &s.Bucket, &s.Prefix, &s.AccessKey, &s.SecretKey, &s.SessionToken} {
		c.String(text)
	}
	c.Bool(&s.IsPlain)
	ipc.Number(c, &s.Patience)
	c.Bool(&s.MayCreate)
}
