package gateway

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A foresight answers what the kernel asks although it could know: for the attributes of a file that it
// has just read or a directory that it has just changed, and to store the times of a file that is gone.
//
// It holds attributes until they are asked for, or until the next change of a name or of that file,
// and the removed file until the next change of any kind.
type foresight struct {
	sync.Mutex
	now       moment
	validFrom moment // the last change that may concern any file
	attrs     [2048]foreseenAttr
	removed   fsproto.Attr // or zero
}

// A moment counts changes.
type moment uint64

type foreseenAttr struct {
	fsproto.Attr
	since moment
	at    time.Time
}

func (f *foresight) placeOf(file fsproto.FileNumber) *foreseenAttr {
	return &f.attrs[uint64(file)%uint64(len(f.attrs))]
}

// changedBy returns the one file that a request changes, or else 0.
func changedBy(request ipc.Message) fsproto.FileNumber {
	if r, ok := request.(*fsproto.SetAttrRequest); ok {
		return fsproto.FileNumber(r.Place.Handle ^ fsproto.PinnedHandle(0))
	}
	return 0
}

// forget comes after each change. The file 0 stands for any.
func (f *foresight) forget(file fsproto.FileNumber) {
	f.Lock()
	defer f.Unlock()
	f.now++
	if f.removed = (fsproto.Attr{}); file == 0 {
		f.validFrom = f.now
	} else if kept := f.placeOf(file); kept.File == file {
		*kept = foreseenAttr{}
	}
}

func (f *foresight) moment() moment {
	f.Lock()
	defer f.Unlock()
	return f.now
}

// keepListed takes what a call has returned that began at a moment.
func (f *foresight) keepListed(pins fsproto.Pins, began moment) {
	f.Lock()
	defer f.Unlock()
	for i, now := 0, time.Now(); i < len(pins) && f.now == began; i++ {
		*f.placeOf(pins[i].Attr.File) = foreseenAttr{pins[i].Attr, began, now}
	}
}

// keep needs no moment, since the kernel makes no two changes to one directory at once.
func (f *foresight) keep(directory, removed fsproto.Attr) {
	f.Lock()
	defer f.Unlock()
	*f.placeOf(directory.File), f.removed = foreseenAttr{directory, f.now, time.Now()}, removed
}

func (f *foresight) takeAttr(file fsproto.FileNumber) (fsproto.Attr, bool) {
	f.Lock()
	defer f.Unlock()
	kept := *f.placeOf(file)
	*f.placeOf(file) = foreseenAttr{}
	return kept.Attr, file != 0 && kept.File == file && kept.since >= f.validFrom && time.Since(kept.at) < validity
}

// setTimes reports whether a request only stores times that the kernel keeps itself, for a file that nobody can open again.
func (f *foresight) setTimes(file fsproto.FileNumber, in *fuse.SetAttrIn) (fsproto.Attr, bool) {
	f.Lock()
	defer f.Unlock()
	attr := f.removed
	needless := attr.File == file && attr.Links == 1 && attr.Mode.Kind() == fsproto.KindRegular && in.Valid == fuse.FATTR_MTIME|fuse.FATTR_CTIME
	attr.Links, attr.Modified, attr.Changed = 0, fsproto.Time{Seconds: int64(in.Mtime), Nanoseconds: in.Mtimensec}, fsproto.Time{Seconds: int64(in.Ctime), Nanoseconds: in.Ctimensec}
	return attr, needless
}
