package bucket

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
)

const (
	firstPause = 50 * time.Millisecond
	maxPause   = 5 * time.Second
	// maxRenewals bounds the renewals for one request. A role gives new credentials each time, whether or not the old ones were at
	// fault.
	maxRenewals = 2
)

// retry repeats an attempt after a transient failure, with exponential backoff and jitter, as S3 asks. Only pauses and idle
// time count against timeout, so a slow connection takes as long as it needs.
func (b *Bucket) retry(what string, timeout time.Duration, attempt func(context.Context) error) error {
	renewals := 0
	// A new connection often answers sooner than a stalled one.
	for pause, limit := firstPause, b.settings.RetryTimeout/4; ; pause = min(2*pause, maxPause) {
		used, err := b.keys.valid(timeout)
		if err != nil {
			return ipc.Explain(syscall.EIO, b.describe(what, err))
		}
		ctx, stop := withIdleTimeout(limit, &b.transferred)
		err = attempt(ctx)
		response := minio.ToErrorResponse(err)
		if response.Code == minio.NoSuchBucket && b.settings.MayCreate {
			if err = b.client.MakeBucket(ctx, b.settings.Bucket, minio.MakeBucketOptions{Region: b.settings.Region}); err == nil {
				err = errors.New("the bucket has just been made")
			}
			response = minio.ToErrorResponse(err)
		}
		if stop() && err != nil {
			err, timeout, limit = errIdleTimeout, timeout-limit, 2*limit
		}
		switch timeout -= pause; {
		case err == nil:
			return nil
		case response.Code == minio.NoSuchKey:
			return syscall.ENOENT
		case response.StatusCode == http.StatusPreconditionFailed:
			return objectstore.ErrChanged
		case response.Code == "QuotaExceeded":
			return ipc.Explain(syscall.EDQUOT, b.describe(what, err))
		case refusesCredentials(&response) && renewals < maxRenewals:
			if err = b.keys.replace(used, err, timeout); err != nil {
				return ipc.Explain(syscall.EIO, b.describe(what, err))
			}
			renewals++
		case !isTransient(err, &response) || timeout < pause:
			return ipc.Explain(syscall.EIO, b.describe(what, err)) // no such failure proves anything about the data
		}
		time.Sleep(pause/2 + rand.N(pause/2)) //nolint:gosec // it only spreads clients out
	}
}

// refusesCredentials also accepts errors that name no cause, since a HEAD request, a revoked session and Ceph give nothing more
// exact.
func refusesCredentials(response *minio.ErrorResponse) bool {
	codes := []string{"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId", "SignatureDoesNotMatch", minio.AccessDenied, "400 Bad Request"}
	return slices.Contains(codes, response.Code) || response.StatusCode == http.StatusUnauthorized
}

func isTransient(err error, response *minio.ErrorResponse) bool {
	if _, isForged := errors.AsType[*tls.CertificateVerificationError](err); isForged || response.Code == minio.AccessDenied { // a refused deletion has no HTTP status
		return false
	}
	transient := []string{"RequestTimeout", "SlowDown", "ConditionalRequestConflict", "OperationAborted", "BadDigest", "IncompleteBody", minio.BucketAlreadyOwnedByYou}
	return response.StatusCode < http.StatusMultipleChoices || slices.Contains(transient, response.Code) ||
		response.StatusCode >= http.StatusInternalServerError && response.StatusCode != http.StatusNotImplemented ||
		response.StatusCode == http.StatusTooManyRequests || response.StatusCode == http.StatusRequestTimeout
}

// describe puts the service's message on one line of printable text, since the tasks that pass it on show nothing else.
func (b *Bucket) describe(what string, err error) string {
	words := err.Error()
	if response, is := errors.AsType[minio.ErrorResponse](err); is && !strings.Contains(words, response.Code) {
		words = response.Code + ": " + words
	}
	plain := strings.FieldsFunc(strings.ToValidUTF8(words, "?"), func(r rune) bool { return !strconv.IsPrint(r) })
	return fmt.Sprintf("%s (s3://%s/%s, %s)", strings.Join(plain, " "), b.settings.Bucket, b.settings.Prefix, what)
}
