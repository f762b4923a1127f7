package client

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
)

// adopted holds the grants that [Granted] has used, by their paths.
var adopted = struct {
	sync.Mutex
	grants map[string]*adoptedGrant
}{grants: map[string]*adoptedGrant{}}

type adoptedGrant struct {
	*ipc.Cap
	isTaken bool // a Dir has this very capability
}

func inheritedGrants() []string {
	return slices.DeleteFunc(ipc.InheritedNames(), func(name string) bool { return !strings.HasPrefix(name, "/") })
}

// Grants lists the directories that this task was granted and has not yet taken.
func Grants() []string {
	adopted.Lock()
	defer adopted.Unlock()
	names := inheritedGrants()
	for name, grant := range adopted.grants {
		if !grant.isTaken {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Granted returns the directory at a path of the volume. The path must be granted to this task, or lie inside a grant.
// The Dir has the rights of the nearest such grant. The first call for a grant's own path returns the grant itself, so
// closing that Dir gives the grant up.
func Granted(grant string) (*Dir, error) {
	adopted.Lock()
	defer adopted.Unlock()
	wanted := path.Join("/", grant)
	var ended error
	for above, isLast := wanted, false; !isLast; above, isLast = path.Dir(above), above == "/" {
		server, err := capabilityFrom(above, strings.TrimPrefix(wanted[len(above):], "/"))
		switch {
		case errors.Is(err, ErrGone):
			delete(adopted.grants, above)
			ended = pathError("open", wanted, err)
		case err != nil:
			return nil, pathError("open", wanted, err)
		case server != nil:
			return New(server, nil), nil
		}
	}
	if ended != nil {
		return nil, ended
	}
	return nil, refusalOf(wanted)
}

// capabilityFrom returns nil if there is no such grant.
func capabilityFrom(name, inside string) (*ipc.Cap, error) {
	if fd, err := ipc.InheritedFD(name); err == nil {
		server, err := ipc.Adopt(fd)
		if err != nil {
			return nil, err
		}
		adopted.grants[name] = &adoptedGrant{Cap: server}
	}
	grant := adopted.grants[name]
	switch {
	case grant == nil:
		return nil, nil
	case inside == "" && !grant.isTaken:
		grant.isTaken = true
		return grant.Cap, nil
	}
	derived, err := grant.Derive(ReadWrite, inside)
	if errors.Is(err, ErrDenied) {
		return grant.Derive(ReadOnly, inside)
	}
	return derived, err
}

func refusalOf(wanted string) error {
	held := "no directory"
	if names := slices.AppendSeq(inheritedGrants(), maps.Keys(adopted.grants)); len(names) > 0 {
		slices.Sort(names)
		held = "only " + strings.Trim(fmt.Sprintf("%q", slices.Compact(names)), "[]")
	}
	return fmt.Errorf("%w: this task was not granted %q, and has %s; run it with 'tfs run STORE --grant %q'", ErrDenied, wanted, held, wanted+":rw")
}
