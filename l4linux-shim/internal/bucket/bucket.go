// Package bucket is the client of S3, with retries, time-outs and renewed credentials.
//
// It runs in tfs-s3, which nobody trusts with a volume. It may import ipc, bucketsettings, objectstore and the library
// minio-go, which no other package may import.
package bucket

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
)

// A Bucket is the objects under one prefix. It is safe for concurrent use.
type Bucket struct {
	settings bucketsettings.Settings
	client   *minio.Core
	keys     *credentialCache

	// WriteTimeout is [Bucket.ReadTimeout] for a write. It may be changed before the first request.
	WriteTimeout time.Duration

	transferred        atomic.Uint64
	wantsUnquotedETags atomic.Bool
}

// Open returns a bucket that always uses the credentials in settings. It makes no request.
func Open(settings bucketsettings.Settings) (*Bucket, error) {
	return open(newCredentialCache(bucketsettings.Access{Settings: settings, Generation: 1}, nil), nil)
}

// Inherited opens the bucket that the task's command names, and asks that command for credentials and addresses.
func Inherited() (*Bucket, error) {
	access, err := inheritedSocket(bucketsettings.AccessSocket)
	names, namesErr := inheritedSocket(bucketsettings.NameSocket)
	var first bucketsettings.Access
	if err = cmp.Or(err, namesErr); err == nil {
		err = access.ask(&bucketsettings.AccessQuery{}, &first)
	}
	if err != nil {
		return nil, err
	}
	return open(newCredentialCache(first, access), newDialer(names))
}

func open(keys *credentialCache, hosts *dialer) (*Bucket, error) {
	settings := keys.access.Settings
	connections, err := minio.DefaultTransport(!settings.IsPlain)
	if err != nil {
		return nil, err
	}
	connections.MaxIdleConnsPerHost, connections.ResponseHeaderTimeout = 3*objectstore.Parallel, 0 // each attempt has its own time-out
	if hosts != nil {
		connections.DialContext = hosts.dial
	}
	client, err := minio.NewCore(settings.Endpoint, &minio.Options{
		Creds: credentials.New(keys), Secure: !settings.IsPlain, Region: settings.Region, Transport: transport{connections}, MaxRetries: 1,
	})
	if err != nil {
		return nil, err
	}
	client.SetS3EnableDualstack(strings.Contains(settings.Endpoint, "dualstack")) // by default the client would go to another host than the one named
	return &Bucket{settings: settings, client: client, keys: keys, WriteTimeout: 4 * settings.RetryTimeout}, nil
}

// Under returns the objects under a further prefix, with a progress count of their own.
func (b *Bucket) Under(prefix string) *Bucket {
	under := &Bucket{settings: b.settings, client: b.client, keys: b.keys, WriteTimeout: b.WriteTimeout}
	under.settings.Prefix += prefix
	return under
}

// Progress implements [objectstore.Bucket].
func (b *Bucket) Progress() uint64 { return b.transferred.Load() }

// ReadTimeout is how long one read may go on failing, or go without an answer.
func (b *Bucket) ReadTimeout() time.Duration { return b.settings.RetryTimeout }

// Get reads up to length bytes, or for 0 all. A missing object is ENOENT.
func (b *Bucket) Get(name string, offset, length int64) (part objectstore.Part, err error) {
	var options minio.GetObjectOptions
	if length > 0 {
		_ = options.SetRange(offset, offset+length-1) // the range is valid
	}
	err = b.retry("reading "+name, b.settings.RetryTimeout, func(ctx context.Context) error {
		body, info, header, err := b.client.GetObject(ctx, b.settings.Bucket, b.settings.Prefix+name, options)
		if minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
			info, err = b.client.StatObject(ctx, b.settings.Bucket, b.settings.Prefix+name, minio.StatObjectOptions{})
			part = objectstore.Part{Size: info.Size}
			return err
		}
		if err != nil {
			return err
		}
		defer body.Close()
		part = objectstore.Part{Size: info.Size, Tag: objectstore.Condition(info.ETag)}
		if _, total, isPart := strings.Cut(header.Get("Content-Range"), "/"); isPart {
			part.Size, err = strconv.ParseInt(total, 10, 64)
		} else if offset > 0 {
			err = errors.New("the service does not read ranges")
		}
		if err != nil || info.Size < 0 || info.Size > maxRead {
			return cmp.Or(err, errors.New("the object is too large"))
		}
		part.Data = make([]byte, min(info.Size, cmp.Or(length, info.Size)))
		_, err = io.ReadFull(body, part.Data)
		return err
	})
	return part, err
}

const maxRead = 1 << 30

// Put returns the new ETag once the object is durable.
func (b *Bucket) Put(name string, content []byte, condition objectstore.Condition) (tag objectstore.Condition, err error) {
	isUnquoted := b.wantsUnquotedETags.Load()
	if tag, err = b.put(name, content, condition, isUnquoted); !errors.Is(err, objectstore.ErrChanged) || isUnquoted {
		return tag, err
	}
	// Ceph's gateway, at least in release 16, takes the quotes that HTTP demands for a part of the ETag.
	tag, err = b.put(name, content, condition, true)
	b.wantsUnquotedETags.Store(err == nil)
	return tag, err
}

func (b *Bucket) put(name string, content []byte, condition objectstore.Condition, isUnquoted bool) (tag objectstore.Condition, err error) {
	options := minio.PutObjectOptions{DisableContentSha256: true, ContentType: "application/octet-stream"}
	isTag := condition != objectstore.Always
	if isTag && !isUnquoted {
		options.SetMatchETag(string(condition))
	}
	checksum := md5.Sum(content) //nolint:gosec // against damage on the way, as S3 defines it
	err = b.retry("writing "+name, b.WriteTimeout, func(ctx context.Context) error {
		if isTag && isUnquoted {
			ctx = context.WithValue(ctx, unquotedETag{}, condition)
		}
		info, err := b.client.PutObject(ctx, b.settings.Bucket, b.settings.Prefix+name, bytes.NewReader(content), int64(len(content)),
			base64.StdEncoding.EncodeToString(checksum[:]), "", options)
		tag = objectstore.Condition(info.ETag)
		return err
	})
	if errors.Is(err, syscall.ENOENT) && condition != objectstore.Always {
		err = objectstore.ErrChanged
	}
	return tag, err
}

// Copy has the service copy an object.
func (b *Bucket) Copy(from, to string) error {
	return b.retry("copying "+from, b.WriteTimeout, func(ctx context.Context) error {
		_, err := b.client.Client.CopyObject(ctx, minio.CopyDestOptions{Bucket: b.settings.Bucket, Object: b.settings.Prefix + to},
			minio.CopySrcOptions{Bucket: b.settings.Bucket, Object: b.settings.Prefix + from})
		return err
	})
}

// pageSize is the most that S3 lists or removes in one request.
const pageSize = 1000

// Remove removes objects, of which some may be missing.
func (b *Bucket) Remove(names []string) error {
	for some := range slices.Chunk(names, pageSize) {
		if err := b.retry("removing "+some[0], 4*b.settings.RetryTimeout, func(ctx context.Context) (err error) {
			obsolete := make(chan minio.ObjectInfo, len(some))
			for _, name := range some {
				obsolete <- minio.ObjectInfo{Key: b.settings.Prefix + name}
			}
			close(obsolete)
			for failed := range b.client.RemoveObjects(ctx, b.settings.Bucket, obsolete, minio.RemoveObjectsOptions{}) {
				if minio.ToErrorResponse(failed.Err).Code != minio.NoSuchKey {
					err = cmp.Or(err, failed.Err)
				}
			}
			return cmp.Or(err, ctx.Err())
		}); err != nil {
			return err
		}
	}
	return nil
}

// List calls use, in order, for each object whose name begins with prefix. Unless isDeep is set, it leaves out the names that
// have a further slash.
func (b *Bucket) List(prefix string, isDeep bool, use func(name string, size int64)) error {
	for after := ""; ; {
		var page []minio.ObjectInfo
		if err := b.retry("listing", b.settings.RetryTimeout, func(ctx context.Context) error {
			page = page[:0]
			options := minio.ListObjectsOptions{Prefix: b.settings.Prefix + prefix, Recursive: isDeep, StartAfter: after, MaxKeys: pageSize}
			for object := range b.client.ListObjectsIter(ctx, b.settings.Bucket, options) {
				if page = append(page, object); object.Err != nil || len(page) == pageSize {
					return object.Err
				}
			}
			return ctx.Err()
		}); err != nil {
			return err
		}
		last := after
		for _, object := range page {
			if object.Key > after && !strings.HasSuffix(object.Key, "/") {
				use(strings.TrimPrefix(object.Key, b.settings.Prefix), object.Size)
			}
			last = max(last, object.Key)
		}
		if len(page) < pageSize || last == after {
			return nil
		}
		after = last
	}
}
