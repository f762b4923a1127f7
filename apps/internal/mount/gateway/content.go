package gateway

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

func (g *gateway) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }

// Flush is not needed: the kernel writes back at every close anyway.
func (g *gateway) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

// read never stops short before the end of the file, because the kernel would take a short read for the end.
func (g *gateway) read(id, offset uint64, out []byte) (int, error) {
	if kept := g.backlog.snapshot(g.nodes.get(id).file, offset, offset+uint64(len(out))); kept != nil {
		return kept.read(offset, out, func(offset uint64, out []byte) (int, error) { return g.readStored(id, offset, out) })
	}
	return g.readStored(id, offset, out)
}

func (g *gateway) readStored(id, offset uint64, out []byte) (done int, err error) {
	err = g.onLane(func(l *lane) error {
		for progress := (fsproto.Progress{}); done < len(out) && !progress.AtEnd; {
			request := fsproto.Range{Handle: g.nodes.handle(id), Offset: offset + uint64(done), Length: uint64(min(len(out)-done, len(l.window)))}
			if err := l.Call(fsproto.OpRead, &request, &progress); err != nil {
				return err
			}
			done += copy(out[done:], l.window[:progress.Offset-request.Offset])
		}
		return nil
	})
	return done, err
}

func (g *gateway) Read(_ <-chan struct{}, in *fuse.ReadIn, out []byte) (fuse.ReadResult, fuse.Status) {
	n, err := g.read(in.NodeId, in.Offset, out[:min(len(out), int(in.Size))])
	if err != nil {
		return nil, g.status(err, in.NodeId, "")
	}
	return fuse.ReadResultData(out[:n]), fuse.OK
}

func (g *gateway) write(file fsproto.FileNumber, offset uint64, data []byte) error {
	defer g.attrCache.invalidate(file)
	return g.onLane(func(l *lane) error {
		for len(data) > 0 {
			n := copy(l.window, data)
			if err := l.Call(fsproto.OpWrite, &fsproto.Range{Handle: fsproto.PinnedHandle(file), Offset: offset, Length: uint64(n)}, &fsproto.Progress{}); err != nil {
				return err // a second try goes on from here
			}
			data, offset = data[n:], offset+uint64(n)
		}
		return nil
	})
}

func (g *gateway) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	defer g.invalidateAliases(in.NodeId)
	file := g.nodes.noteWrite(in.NodeId, in.Offset)
	defer g.noteWritten(in.NodeId)
	g.written.Add(uint64(len(data)))
	var err error
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		err = g.acceptWriteBack(&writeBack{node: in.NodeId, unique: in.Unique, file: file, offset: in.Offset, data: data})
		return uint32(len(data)), g.status(err, in.NodeId, "")
	}
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = g.dropSetID(in.NodeId)
	}
	if err == nil {
		err = g.write(file, in.Offset, data)
	}
	return uint32(len(data)), g.status(err, in.NodeId, "")
}

func (g *gateway) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if err := g.call(fsproto.OpSync, nil, nil); !errors.Is(err, ipc.ErrDenied) { // a read-only mount has nothing to sync
		return g.status(cmp.Or(err, g.droppedFrom(in.NodeId)), in.NodeId, "")
	}
	return fuse.OK
}

func (g *gateway) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return g.Fsync(cancel, in)
}

func (g *gateway) truncate(id, size uint64) error {
	file := g.nodes.get(id).file
	kept, release := g.backlog.claim(file)
	defer release()
	if err := g.call(fsproto.OpTruncate, &fsproto.Range{Handle: g.nodes.handle(id), Offset: size}, nil); err != nil || size > 0 {
		return err
	}
	if g.reviewDropped(file); kept != nil {
		g.removeFromBacklog(file, kept)
	}
	return nil
}

// Fallocate cannot set space aside in the store, so allocating only extends the file.
func (g *gateway) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	attr, err := g.stat(in.NodeId)
	if err == nil && in.Mode&zeroing != 0 {
		err = fsproto.Punch(in.Offset, in.Length, attr.Size,
			func(offset uint64, zeros []byte) error { return g.write(attr.File, offset, zeros) },
			func(offset, length uint64) (progress fsproto.Progress, err error) {
				err = g.call(fsproto.OpPunch, &fsproto.Range{Handle: g.nodes.handle(in.NodeId), Offset: offset, Length: length}, &progress)
				return progress, err
			})
	}
	if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 { // write-back may have made the file larger meanwhile
		err = g.call(fsproto.OpGrow, &fsproto.Range{Handle: g.nodes.handle(in.NodeId), Offset: in.Offset + in.Length}, nil)
	}
	g.invalidateAliases(in.NodeId)
	return g.status(err, in.NodeId, "")
}
