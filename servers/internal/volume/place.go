package volume

import "github.com/trustedfs/trustedfs/servers/fs/fsproto"

// A Scope is the open directories to which a capability was narrowed, outermost
// first. It reaches what lies inside all of them. The empty Scope is the volume.
type Scope []fsproto.FileNumber

// Top returns the directory that nothing in s may leave.
func (s Scope) Top() fsproto.FileNumber {
	if len(s) == 0 {
		return RootDirectory
	}
	return s[len(s)-1]
}

// A Place is a path that starts at an open file and stays inside a scope.
type Place struct {
	Scope  Scope
	Base   fsproto.FileNumber
	Path   string
	Follow bool // a symbolic link at the end
	Origin Origin
}

// An Origin identifies a client that caches what it sees, and so must be told of other clients' changes. Such a client
// sets a file's times itself. All other clients have the Origin 0.
type Origin uint32

// IsBase reports whether p names its base without looking up anything.
func (p Place) IsBase() bool { return p.Path == "" || p.Path == "." }
