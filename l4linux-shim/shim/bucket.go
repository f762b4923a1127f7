package shim

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/buckethost"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

const bucketScheme = "s3://"

// IsBucket reports whether a store's location is on S3.
func IsBucket(location string) bool { return strings.HasPrefix(location, bucketScheme) }

var validBucket = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,61}[A-Za-z0-9]$`)

// locate reads a location, and finds out where its service is.
func locate(location, binaries string) (s bucketsettings.Settings, err error) {
	s.Bucket, s.Prefix, _ = strings.Cut(strings.TrimPrefix(location, bucketScheme), "/")
	if s.Prefix = strings.Trim(s.Prefix, "/"); !validBucket.MatchString(s.Bucket) || s.Prefix != "" && (!fs.ValidPath(s.Prefix) || s.Prefix == "." || len(s.Prefix) > 700) {
		return s, fmt.Errorf("%s: write s3://BUCKET/PREFIX, where no part of PREFIX is empty, '.' or '..'", location)
	}
	if s.Prefix != "" {
		s.Prefix += "/"
	}
	endpoint, err := buckethost.Current().Endpoint(binaries)
	s.Endpoint, s.IsPlain = endpoint.Host, endpoint.IsPlain
	return s, err
}

// ResolveBucket is [ResolveBucketWith] for a program that lies beside the tasks, or is installed with them.
func ResolveBucket(location string) (string, error) {
	self, _ := os.Executable() // the binaries are seldom needed, and the call that needs them reports their absence
	binaries := filepath.Dir(self)
	if installed := filepath.Join(binaries, "../libexec/trustedfs"); len(existing(filepath.Join(binaries, buckethost.Program))) == 0 {
		binaries = installed
	}
	return ResolveBucketWith(binaries, location)
}

// ResolveBucketWith returns a name that is the same however a location is written, and differs between services.
// It needs the directory of the tasks only if an AWS profile names the service.
func ResolveBucketWith(binaries, location string) (string, error) {
	s, err := locate(location, binaries)
	return bucketScheme + path.Join(s.Endpoint, s.Bucket, s.Prefix), err
}

var certificateBundles = []string{
	"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
}

// onBucket turns the task into tfs-s3. This process answers the task's queries for credentials and addresses, for as long as
// the task can run.
func (s Store) onBucket(task *control.Task) error {
	binaries, profile := filepath.Dir(task.Binary), buckethost.Current()
	settings, err := locate(s.Location, binaries)
	if err != nil {
		return err
	}
	found, err := profile.Resolve(binaries)
	if err != nil {
		return err
	}
	settings.Endpoint, settings.Region = cmp.Or(found.AmazonHost, settings.Endpoint), found.Region
	// The task gives up before the fs server would, so that the user sees the service's own message.
	settings.RetryTimeout, settings.MayCreate = s.Timeout/3, s.IsNew

	task.Binary, task.Directories = beside(task, "tfs-s3"), nil
	task.Allow, task.Memory, task.StopTimeout = task.Allow|control.Network, 4<<30, time.Minute
	bundles := existing(slices.Clone(certificateBundles)...)
	if own := cmp.Or(found.CABundle, os.Getenv("SSL_CERT_FILE")); own != "" {
		bundles = []string{profile.Absolute(own)}
	}
	if len(bundles) > 0 {
		task.Shown, task.Env = append(task.Shown, bundles[0]), append(task.Env, "SSL_CERT_FILE="+bundles[0])
	}
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "NO_PROXY", "no_proxy"} {
		if value := os.Getenv(name); value != "" {
			task.Env = append(task.Env, name+"="+value)
		}
	}
	sockets, err := profile.Serve(binaries, settings)
	task.Files = append(task.Files, sockets...)
	return err
}

// SecretPipe returns a pipe that holds a marshalled message. A pipe keeps a secret out of arguments, the environment and files.
func SecretPipe(message ipc.Message) (ipc.FD, error) {
	secret := ipc.Marshal(message)
	defer clear(secret)
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return -1, err
	}
	defer unix.Close(ends[1])
	if n, _ := unix.Write(ends[1], secret); n != len(secret) {
		_ = unix.Close(ends[0])
		return -1, errors.New("a secret is too long")
	}
	return ipc.FD(ends[0]), nil
}
