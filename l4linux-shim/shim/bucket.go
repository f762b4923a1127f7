package shim

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

const bucketScheme = "s3://"

// IsBucket reports whether a store's location is one on S3.
func IsBucket(location string) bool { return strings.HasPrefix(location, bucketScheme) }

var validBucket = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,61}[A-Za-z0-9]$`)

// locate reads a location and the variables that say where its service is.
func locate(location string) (s bucketsettings.Settings, err error) {
	s.Bucket, s.Prefix, _ = strings.Cut(strings.TrimPrefix(location, bucketScheme), "/")
	if s.Prefix = strings.Trim(s.Prefix, "/"); !validBucket.MatchString(s.Bucket) || s.Prefix != "" && (!fs.ValidPath(s.Prefix) || s.Prefix == "." || len(s.Prefix) > 700) {
		return s, fmt.Errorf("%s: write s3://BUCKET/PREFIX, with no empty steps or dots in the prefix", location)
	}
	if s.Prefix != "" {
		s.Prefix += "/"
	}
	s.Region = cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1")
	written := cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com")
	endpoint, err := url.Parse(written)
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" || strings.Trim(endpoint.Path, "/") != "" || endpoint.User != nil {
		return s, errors.New("AWS_ENDPOINT_URL must be http://HOST[:PORT] or https://HOST[:PORT]")
	}
	s.Endpoint, s.IsPlain = endpoint.Host, endpoint.Scheme == "http"
	return s, nil
}

// ResolveBucket returns a name that is the same however a location is written, and differs between services.
func ResolveBucket(location string) (string, error) {
	s, err := locate(location)
	return bucketScheme + path.Join(s.Endpoint, s.Bucket, s.Prefix), err
}

// findCredentials asks the network only if the user's profile says to, by a credential_process or single sign-on.
func findCredentials() (credentials.Value, error) {
	found, _ := (&credentials.EnvAWS{}).RetrieveWithCredContext(nil) // it cannot fail
	if found.AccessKeyID != "" && found.SecretAccessKey != "" {
		return found, nil
	}
	_, homeless := os.UserHomeDir()
	found, err := (&credentials.FileAWSCredentials{}).RetrieveWithCredContext(nil)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist) && (homeless == nil || os.Getenv("AWS_SHARED_CREDENTIALS_FILE") != ""): // its text may quote the file
		return found, errors.New("the AWS credentials file cannot be read, lacks the profile, or its credential_process has failed")
	case found.AccessKeyID == "" || found.SecretAccessKey == "":
		return found, errors.New("there are no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")
	}
	return found, nil
}

// forNetwork is what finding a host and checking its certificate read.
var forNetwork = []string{"/etc/resolv.conf", "/etc/hosts", "/etc/nsswitch.conf"}

var certificateBundles = []string{
	"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
}

func (s Store) onBucket(task *control.Task) error {
	settings, err := locate(s.Location)
	if err != nil {
		return err
	}
	found, err := findCredentials()
	if err != nil {
		return err
	}
	if !found.Expiration.IsZero() {
		fmt.Fprintf(os.Stderr, "tfs: warning: the credentials for S3 expire at %s, and are not renewed\n", found.Expiration.Local().Format(time.DateTime))
	}
	settings.AccessKey, settings.SecretKey, settings.SessionToken = found.AccessKeyID, found.SecretAccessKey, found.SessionToken
	// It gives up before the fs server would, so that the cause is told in the service's words.
	settings.Patience, settings.MayCreate = s.Timeout/3, s.IsNew

	task.Binary, task.Directories = beside(task, "tfs-s3"), nil
	task.Allow, task.Memory, task.StopTimeout = task.Allow|control.Network, 4<<30, time.Minute
	task.Shown = existing(slices.Clone(forNetwork)...)
	bundles := existing(slices.Clone(certificateBundles)...)
	if own := cmp.Or(os.Getenv("AWS_CA_BUNDLE"), os.Getenv("SSL_CERT_FILE")); own != "" {
		bundles = make([]string, 1)
		bundles[0], err = filepath.Abs(own)
	}
	if len(bundles) > 0 {
		task.Shown, task.Env = append(task.Shown, bundles[0]), append(task.Env, "SSL_CERT_FILE="+bundles[0])
	}
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "NO_PROXY", "no_proxy"} {
		if value := os.Getenv(name); value != "" {
			task.Env = append(task.Env, name+"="+value)
		}
	}
	if err != nil {
		return err
	}
	input, err := secretFile(&settings)
	task.Files = append(task.Files, control.File{Name: bucketsettings.InputName, FD: input})
	return err
}

// secretFile is [SecretPipe] for a task that may be restarted. Each run can read it, and none can change it.
func secretFile(message ipc.Message) (ipc.FD, error) {
	secret := ipc.Marshal(message)
	defer clear(secret)
	fd, err := unix.MemfdCreate("input", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	// The seal against all writes would fail whenever Linux holds the page itself. No mapping exists that this one would miss.
	if _, err = unix.Write(fd, secret); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_FUTURE_WRITE|unix.F_SEAL_SEAL)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return ipc.FD(fd), nil
}

// SecretPipe returns a pipe that holds a marshalled message, which keeps that out of arguments, the environment and files.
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
