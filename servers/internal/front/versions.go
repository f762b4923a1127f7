//go:build !minimal

package front

import (
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A root is the session from which all grants are derived. Only the root leads to other states of the volume.
type root struct{ *session }

func (r root) Narrow(selector string) (ipc.Object, error) {
	rest, isPast := strings.CutPrefix(selector, fsproto.SnapshotMark)
	if _, hasPast := r.Volume().(volume.Maintained); !isPast || !hasPast {
		return r.session.Narrow(selector)
	}
	defer r.enter()()
	name, path, _ := strings.Cut(rest, "\x00")
	view, err := r.Volume().(volume.Maintained).OpenSnapshot(name)
	if err != nil {
		return nil, err
	}
	defer view.Release(volume.RootDirectory)
	top := NewServer(view, r.identity, r.provider).newSession(nil)
	defer top.Close()
	return top.Narrow(path)
}

func (s maintenance) invokeVersions(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case fsproto.OpSnapshots:
		return ipc.Handle(call, s.snapshots)
	case fsproto.OpTakeSnapshot:
		return ipc.Handle(call, func(name *fsproto.Text) (ipc.Message, error) {
			if err := s.flushMapped(); err != nil {
				return nil, err
			}
			taken, err := s.maintained.TakeSnapshot(string(*name))
			return &taken, err
		})
	case fsproto.OpRemoveSnapshots:
		return ipc.Handle(call, func(names *fsproto.Names) (ipc.Message, error) { return nil, s.maintained.RemoveSnapshots(*names) })
	case fsproto.OpDescribe:
		return ipc.Handle(call, func(r *fsproto.Cursor) (ipc.Message, error) {
			found, err := s.maintained.Describe(r.File)
			return &found, err
		})
	case fsproto.OpFingerprints:
		return ipc.Handle(call, func(r *fsproto.Blocks) (ipc.Message, error) {
			found, err := s.maintained.Fingerprints(*r)
			return &found, err
		})
	case fsproto.OpHistory:
		return ipc.Handle(call, s.history)
	case fsproto.OpOpenLine:
		return ipc.Handle(call, func(state *sealedproto.State) (ipc.Message, error) { return s.openLine(state, call) })
	case fsproto.OpOpenNumber:
		return ipc.Handle(call, s.openNumber)
	}
	return nil, ipc.ErrUnknownOp
}

func (s maintenance) snapshots(first *blockproto.Snapshot) (ipc.Message, error) {
	const perReply = 256
	list, err := s.maintained.Snapshots()
	list = slices.DeleteFunc(list, func(listed fsproto.Snapshot) bool { return listed.Number < *first })
	return new(list[:min(len(list), perReply)]), err
}

// openNumber opens a file by its number. It refuses the volume's internal files.
func (s maintenance) openNumber(r *fsproto.Cursor) (ipc.Message, error) {
	if len(s.handles) > fsproto.MaxHandles {
		return nil, syscall.EMFILE
	}
	attr, err := s.volume().OpenFile(volume.Place{Base: r.File}, 0, fsproto.NewFile{})
	if err != nil {
		return nil, err
	}
	h := handle{file: s.adopt(attr.File), isDirectory: attr.Mode.Kind() == fsproto.KindDirectory}
	if r.File == volume.InodeFile || r.File == volume.OrphanDirectory || !attr.Mode.Valid() {
		h.release()
		return nil, syscall.ENOENT
	}
	s.next++
	s.handles[s.next] = h
	return &fsproto.Opened{Handle: s.next, Attr: attr}, nil
}
