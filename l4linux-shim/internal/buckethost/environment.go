// Package buckethost gives the task that talks to S3 what the task cannot find out in its sandbox: the current credentials,
// and the addresses of hosts.
//
// Each look-up is one run of [Program]. So the command links no AWS library and holds no role's source keys, and each
// look-up reads the profiles and the resolver's configuration afresh.
//
// The tfs command runs this code outside any sandbox, and so trusts it. The package treats the task as hostile. It may
// import ipc, kernel/control and bucketsettings.
package buckethost

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// ProfileFiles returns the paths of AWS's two files. A path is empty if there is no place for that file.
func ProfileFiles() (config, credentials string) {
	if home, err := os.UserHomeDir(); err == nil {
		config, credentials = filepath.Join(home, ".aws/config"), filepath.Join(home, ".aws/credentials")
	}
	return cmp.Or(os.Getenv("AWS_CONFIG_FILE"), config), cmp.Or(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), credentials)
}

// EndpointOfVariables returns the URL of the S3 service, if a variable names it.
func EndpointOfVariables() string {
	return cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
}

// MayNameEndpoint reports whether any profile in the files may name an endpoint.
func MayNameEndpoint(files ...string) bool {
	return slices.ContainsFunc(files, func(file string) bool {
		content, _ := os.ReadFile(file) // AWS's tools skip a file that cannot be read
		defer clear(content)
		return regexp.MustCompile(`(?i)endpoint_url`).Match(content)
	})
}

// An Endpoint is where a service listens.
type Endpoint struct {
	Host    string // HOST or HOST:PORT
	IsPlain bool   // HTTP without TLS
}

// ParseEndpoint parses a URL. The empty string means Amazon's service.
func ParseEndpoint(written string) (Endpoint, error) {
	parsed, err := url.Parse(cmp.Or(written, "https://s3.amazonaws.com"))
	if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Host == "" || strings.Trim(parsed.Path, "/") != "" || parsed.User != nil {
		return Endpoint{}, errors.New("AWS_ENDPOINT_URL, or a profile's endpoint_url, must be http://HOST[:PORT] or https://HOST[:PORT]")
	}
	return Endpoint{parsed.Host, parsed.Scheme == "http"}, nil
}
