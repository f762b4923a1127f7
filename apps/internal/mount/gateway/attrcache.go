package gateway

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An attrCache saves calls on the fs server for requests that the kernel predictably makes. The kernel asks for the
// attributes of a file that it has just read and of a directory that it has just changed, and it stores the times of a
// file that it has just removed.
//
// The cache holds attributes until the kernel asks for them, or until the next change of a name or of that file. It holds
// the removed file until the next change of any kind.
type attrCache struct {
	sync.Mutex
	now       cacheVersion
	validFrom cacheVersion // the last change that may concern any file
	attrs     [2048]cachedAttr
	removed   fsproto.Attr // or zero
}

// A cacheVersion counts changes.
type cacheVersion uint64

type cachedAttr struct {
	fsproto.Attr
	since cacheVersion
	at    time.Time
}

func (c *attrCache) slotOf(file fsproto.FileNumber) *cachedAttr {
	return &c.attrs[uint64(file)%uint64(len(c.attrs))]
}

// changedBy returns the one file that a request changes, or else 0.
func changedBy(request ipc.Message) fsproto.FileNumber {
	if r, ok := request.(*fsproto.SetAttrRequest); ok {
		return fsproto.FileNumber(r.Place.Handle ^ fsproto.PinnedHandle(0))
	}
	return 0
}

// invalidate must follow each change. The file number 0 stands for every file.
func (c *attrCache) invalidate(file fsproto.FileNumber) {
	c.Lock()
	defer c.Unlock()
	c.now++
	if c.removed = (fsproto.Attr{}); file == 0 {
		c.validFrom = c.now
	} else if kept := c.slotOf(file); kept.File == file {
		*kept = cachedAttr{}
	}
}

func (c *attrCache) version() cacheVersion {
	c.Lock()
	defer c.Unlock()
	return c.now
}

// putListed caches the attributes that a call has returned, unless anything has changed since that call began.
func (c *attrCache) putListed(pins fsproto.Pins, began cacheVersion) {
	c.Lock()
	defer c.Unlock()
	for i, now := 0, time.Now(); i < len(pins) && c.now == began; i++ {
		*c.slotOf(pins[i].Attr.File) = cachedAttr{pins[i].Attr, began, now}
	}
}

// put needs no version, since the kernel never makes two changes to one directory at once.
func (c *attrCache) put(directory, removed fsproto.Attr) {
	c.Lock()
	defer c.Unlock()
	*c.slotOf(directory.File), c.removed = cachedAttr{directory, c.now, time.Now()}, removed
}

func (c *attrCache) takeAttr(file fsproto.FileNumber) (fsproto.Attr, bool) {
	c.Lock()
	defer c.Unlock()
	kept := *c.slotOf(file)
	*c.slotOf(file) = cachedAttr{}
	return kept.Attr, file != 0 && kept.File == file && kept.since >= c.validFrom && time.Since(kept.at) < cacheTimeout
}

// setTimes reports whether a request only stores times that the kernel keeps itself, for a file that nobody can open again.
func (c *attrCache) setTimes(file fsproto.FileNumber, in *fuse.SetAttrIn) (fsproto.Attr, bool) {
	c.Lock()
	defer c.Unlock()
	attr := c.removed
	needless := attr.File == file && attr.Links == 1 && attr.Mode.Kind() == fsproto.KindRegular && in.Valid == fuse.FATTR_MTIME|fuse.FATTR_CTIME
	attr.Links, attr.Modified, attr.Changed = 0, fsproto.Time{Seconds: int64(in.Mtime), Nanoseconds: in.Mtimensec}, fsproto.Time{Seconds: int64(in.Ctime), Nanoseconds: in.Ctimensec}
	return attr, needless
}
