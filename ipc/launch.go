//go:build !minimal

package ipc

import (
	"maps"
	"slices"
	"strconv"
	"time"
)

// What a task needs that starts others, or a program inside itself.

// FurtherRootName names the descriptor of another service of the same task, from 0 on.
func FurtherRootName(service int) string { return RootName + ":" + strconv.Itoa(service) }

// InheritEntry returns the environment entry that gives descriptor fd a name.
func InheritEntry(fd FD, name string) string {
	return inheritPrefix + strconv.Itoa(int(fd)) + "=" + name
}

// Bequeath adds to what the task has inherited, for a program that is started inside it.
func Bequeath(name string, fd FD) {
	all := inherited()
	all.Lock()
	defer all.Unlock()
	all.fds[name] = fd
}

// InheritedNames lists the descriptors that the task was started with and has not yet taken.
func InheritedNames() []string {
	all := inherited()
	all.Lock()
	defer all.Unlock()
	return slices.Sorted(maps.Keys(all.fds))
}

// Revoke ends every capability derived from c, at any remove, and leaves c
// itself usable. Once it returns, no call on them is under way. To lend an
// object, keep a derived capability and hand out one derived from that.
func (c *Cap) Revoke() error { return c.RevokeWithin(0) }

// RevokeWithin is [Cap.Revoke] for a server that may stall.
func (c *Cap) RevokeWithin(timeout time.Duration) error {
	return c.CallWithin(timeout, opRevoke, nil, nil)
}

// Strings carries a slice of strings.
func (c *Codec) Strings(v *[]string) {
	List(c, v, func(s *string, c *Codec) { c.String(s) })
}
