package buckethost

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// A Profile is what the variables and AWS's files say of S3.
type Profile struct {
	environment []string
	directory   string // relative paths start here, even after a mount has left this directory
	files       []string

	mu       sync.Mutex
	endpoint Endpoint // it never changes once it is known, since it is part of the names of stores
	renewer  renewer
}

// profiles lets all tasks of a command share their credentials, so that the user is asked for only one MFA code.
var profiles sync.Map

// Current returns the profile that the variables select.
func Current() *Profile {
	p := &Profile{environment: os.Environ()}
	p.directory, _ = os.Getwd() // without a working directory, relative paths find nothing
	config, credentials := ProfileFiles()
	p.files = []string{p.Absolute(config), p.Absolute(credentials)}
	selecting := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return !strings.HasPrefix(variable, "AWS_") && !strings.HasPrefix(variable, "TFS_S3_") && !strings.HasPrefix(variable, "HOME=")
	})
	known, _ := profiles.LoadOrStore(strings.Join(selecting, "\x00"), p)
	return known.(*Profile)
}

// Absolute resolves a path from a variable or a profile against the command's first working directory.
func (p *Profile) Absolute(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(p.directory, path)
}

// Endpoint returns where the S3 service is. It runs [Program], from the directory binaries, only if a file may name an
// endpoint.
func (p *Profile) Endpoint(binaries string) (endpoint Endpoint, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch written := EndpointOfVariables(); {
	case p.endpoint != Endpoint{}:
	case written != "" || !MayNameEndpoint(p.files...):
		p.endpoint, err = ParseEndpoint(written)
	default:
		found := lookUp(filepath.Join(binaries, Program), p.environment, OfEndpoint, p.directory)
		if found.Failure != nil {
			return endpoint, found.Failure
		}
		p.endpoint = found.Endpoint
	}
	return p.endpoint, err
}

// Resolve returns once there are valid credentials, and from then on renews them when a task asks.
func (p *Profile) Resolve(binaries string) (Result, error) {
	endpoint, err := p.Endpoint(binaries)
	if err != nil {
		return Result{}, err
	}
	return p.renewer.await(p.files, func() Result {
		found := lookUp(filepath.Join(binaries, Program), p.environment, OfCredentials, p.directory)
		if found.Failure == nil && found.Endpoint != endpoint { // these credentials are for another service
			return Result{Failure: &Failure{Summary: "the AWS profile no longer names the endpoint " + endpoint.Host + "; change it back"}}
		}
		return found
	})
}
