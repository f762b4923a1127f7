package gateway

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Lseek finds data and holes.
//
// The kernel asks without writing back first, so its dirty pages would look like holes, and a program that copies sparse
// files would skip them. Invalidating the pages makes the kernel write them back.
func (g *gateway) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if int64(in.Offset) < 0 {
		return fuse.Status(syscall.ENXIO)
	}
	status := g.seek(in, out)
	// Stored data stays data whatever the kernel has cached. Any other answer rests on a hole or on the size.
	if in.Whence == unix.SEEK_DATA && status.Ok() && out.Offset == in.Offset {
		return status
	}
	from := in.Offset
	if in.Whence == unix.SEEK_HOLE && status.Ok() {
		from = out.Offset
	}
	g.pool.whileBlocked(func() { g.kernel.dropPages(in.NodeId, int64(from), 0) })
	return g.seek(in, out)
}

func (g *gateway) seek(in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	wantHole := in.Whence == unix.SEEK_HOLE
	if g.backlog.has(g.nodes.get(in.NodeId).file) { // the backlog may fill any hole, so the whole file counts as data
		attr, err := g.stat(in.NodeId)
		if out.Offset = in.Offset; wantHole {
			out.Offset = attr.Size
		}
		if err == nil && in.Offset >= attr.Size {
			err = syscall.ENXIO
		}
		return g.status(err, in.NodeId, "")
	}
	for out.Offset = in.Offset; ; {
		var extent fsproto.Extent
		err := g.call(fsproto.OpExtent, &fsproto.Range{Handle: g.nodes.handle(in.NodeId), Offset: out.Offset}, &extent)
		atEnd := extent.End == out.Offset
		switch {
		case err != nil:
			return g.status(err, in.NodeId, "")
		case atEnd && (!wantHole || out.Offset == in.Offset):
			return fuse.Status(syscall.ENXIO)
		case atEnd || extent.Hole == wantHole:
			return fuse.OK
		}
		out.Offset = extent.End
	}
}
