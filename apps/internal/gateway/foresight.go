package gateway

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A foresight answers what the kernel asks right after it has made or removed a name: for
// the directory's attributes, and to store the times of the file that is gone.
//
// It holds the directory until the next change of a name or of that directory, and the
// file until the next change of any kind. The kernel makes no two changes to one directory at once.
type foresight struct {
	sync.Mutex
	directory, removed fsproto.Attr // or zero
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
	if f.removed = (fsproto.Attr{}); file == 0 || file == f.directory.File {
		f.directory = fsproto.Attr{}
	}
}

func (f *foresight) keep(directory, removed fsproto.Attr) {
	f.Lock()
	defer f.Unlock()
	f.directory, f.removed = directory, removed
}

func (f *foresight) attrOf(directory fsproto.FileNumber) (fsproto.Attr, bool) {
	f.Lock()
	defer f.Unlock()
	return f.directory, directory != 0 && f.directory.File == directory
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
