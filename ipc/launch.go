//go:build !minimal

package ipc

import (
	"maps"
	"slices"
	"strconv"
	"time"
)

// This file holds what a task needs in order to start other tasks, or a program inside itself.

// FurtherRootName names the root descriptor of a task's additional service. These services are numbered from 0.
func FurtherRootName(service int) string { return RootName + ":" + strconv.Itoa(service) }

// InheritEntry returns the environment entry that gives descriptor fd a name.
func InheritEntry(fd FD, name string) string {
	return inheritPrefix + strconv.Itoa(int(fd)) + "=" + name
}

// Bequeath adds fd to the task's inherited descriptors, for a program that is started inside the task.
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

// Revoke ends every capability that was derived from c, directly or indirectly, and leaves c itself usable. Once it
// returns, no call on those capabilities is under way. To grant an object revocably, keep a derived capability and hand
// out a second one that is derived from the first.
func (c *Cap) Revoke() error { return c.RevokeWithin(0) }

// RevokeWithin is [Cap.Revoke] for a server that may stall.
func (c *Cap) RevokeWithin(timeout time.Duration) error {
	return c.CallWithin(timeout, opRevoke, nil, nil)
}

// Strings carries a slice of strings.
func (c *Codec) Strings(v *[]string) {
	List(c, v, func(s *string, c *Codec) { c.String(s) })
}
