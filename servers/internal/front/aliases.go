//go:build !minimal

package front

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A caching client knows a file by the number under which it has pinned the file. This holds even after the volume has
// moved to a line in which the file has another number. A different file that now has the old number is shown to the
// client under an alias.

// aliasStep is above all file numbers.
const aliasStep = 1 << 32

// aliasOf returns the number by which the client knows a file. The caller must hold the cache's lock.
func (c *clientCache) aliasOf(number fsproto.FileNumber) fsproto.FileNumber {
	if len(c.aliases) == 0 {
		return number
	}
	if alias, isPinned := c.aliases[number]; isPinned {
		return alias
	}
	for alias := number; ; alias += aliasStep {
		if p, isTaken := c.pins[alias]; !isTaken || p.number() == number {
			return alias
		}
	}
}

func (c *clientCache) renumber(isUnknown bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.aliases = map[fsproto.FileNumber]fsproto.FileNumber{}
	for alias, p := range c.pins {
		if p.number() != alias {
			c.aliases[p.number()] = alias
		}
	}
	if isUnknown {
		c.overflowed = true
		signalEvent(c.event)
	}
}

// applyAliases puts aliases into a reply.
func (c *clientCache) applyAliases(reply ipc.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.aliases) == 0 {
		return
	}
	var numbers []*fsproto.FileNumber
	switch r := reply.(type) {
	case *fsproto.Attr:
		numbers = append(numbers, &r.File)
	case *fsproto.Opened:
		numbers = append(numbers, &r.Attr.File)
	case *fsproto.Affected:
		numbers = append(numbers, &r.File.File, &r.Directory.File)
	case *fsproto.Pins:
		for i := range *r {
			numbers = append(numbers, &(*r)[i].Attr.File)
		}
	case *fsproto.Listing:
		for i := range r.Entries {
			numbers = append(numbers, &r.Entries[i].File)
		}
	}
	for _, number := range numbers {
		*number = c.aliasOf(*number)
	}
}

// numberOf undoes [clientCache.aliasOf] for a file that is pinned.
func (c *clientCache) numberOf(alias fsproto.FileNumber) fsproto.FileNumber {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p, isPinned := c.pins[alias]; isPinned {
		return p.number()
	}
	return alias
}
