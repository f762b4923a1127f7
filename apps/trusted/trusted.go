// Package trusted is all that a native app needs: its directories, their files, and its secrets.
//
// An app that runs under
//
//	tfs run STORE --grant /notes:rw -- ./app
//
// gets its directory from [Granted]("/notes"). Build it with CGO_ENABLED=0, and test it with package trustedtest.
//
// A [Dir] is shaped like [os.Root], and a [File] like [os.File]. Failures are [*io/fs.PathError] or [*os.LinkError].
// They match the errors of package fs, the usual errnos, and the errors below, under [errors.Is].
//
// The package runs in the app's sandbox, and is trusted as much as the app. It holds none of the volume's keys, unless
// the app is built with '-tags linked'. Of the project it may import only the fs client, package secrets and package
// app.
package trusted

import (
	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/secrets"
)

type (
	// A Dir is a directory that no path can leave, by ".." or by a link. See [client.Dir] for its methods.
	Dir = client.Dir
	// A File is an open file. See [client.File] for its methods.
	File = client.File
	// A Mapping is a file in memory, whose pages are verified as they are touched. See [client.Mapping].
	Mapping = client.Mapping
	// A FaultError is a touch of a mapping that could not be served.
	FaultError = client.FaultError
	// A Sealer seals small secrets to this program. See [secrets.Sealer].
	Sealer = secrets.Sealer
	// A Program is the SHA-256 of a binary.
	Program = secrets.Program
)

// Failures that files on a host do not have.
const (
	// ErrIntegrity means that stored data was altered or is missing. Other files are still usable.
	ErrIntegrity = client.ErrIntegrity
	// ErrDenied means that the grant does not reach that far. It also matches [io/fs.ErrPermission].
	ErrDenied = client.ErrDenied
	// ErrGone means that the grant was revoked or closed, or that a server died.
	ErrGone = client.ErrGone
)

// The rights that [Dir.Narrow] takes.
const (
	ReadOnly  = client.ReadOnly
	ReadWrite = client.ReadWrite
)

// Unnamed is a flag of [Dir.OpenFile]. It makes a file that has no name until [File.Publish] gives it one, atomically.
const Unnamed = client.Unnamed

// Granted returns the directory at a path of the volume, which the app was granted, or which lies inside a grant.
func Granted(path string) (*Dir, error) { return client.Granted(path) }

// Grants lists the directories that the app was granted and has not yet taken.
func Grants() []string { return client.Grants() }

// Secrets takes the app's way to sealed memory, which 'tfs run --secrets' grants.
func Secrets() (*Sealer, error) { return secrets.Granted() }

// Main runs an app's main function, and exits with the code that it returns. Only an app that is
// also built with '-tags linked', to hold the file system itself, needs it.
func Main(run func() int) { app.Main(run) }

// Exit takes the place of [os.Exit] inside [Main].
func Exit(code int) { app.Exit(code) }
