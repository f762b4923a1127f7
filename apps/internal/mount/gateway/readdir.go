package gateway

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A directory offset is the position of the next entry, which stays right whatever else changes. So the gateway keeps no
// state for an open directory. The first two offsets belong to "." and "..".
const dots = 2

func (g *gateway) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

// list passes the entries from an offset on to add, until add returns false.
func (g *gateway) list(id, offset uint64, add func(fuse.DirEntry) bool) error {
	added := false
	for ; offset < dots; offset++ {
		file := []fsproto.FileNumber{g.nodes.get(id).file, g.nodes.parent(id)}[offset]
		if added = add(fuse.DirEntry{Name: ".."[:offset+1], Mode: syscall.S_IFDIR, Ino: uint64(file), Off: offset + 1}); !added {
			return nil
		}
	}
	for position := offset; position < fsproto.EndOfDirectory; {
		var listing fsproto.Listing
		err := g.call(fsproto.OpReadDir, &fsproto.Range{Handle: g.nodes.handle(id), Offset: position}, &listing)
		if err = cmp.Or(err, listing.Damage); err != nil {
			if added { // the next request reports the error
				err = nil
			}
			return err
		}
		slices.SortFunc(listing.Entries, func(a, b fsproto.Entry) int { return cmp.Compare(a.Position, b.Position) })
		for _, e := range listing.Entries {
			if added = add(fuse.DirEntry{Name: e.Name, Mode: uint32(e.Kind), Ino: uint64(e.File), Off: e.Position + 1}); !added {
				return nil
			}
		}
		position = listing.Next
	}
	return nil
}

func (g *gateway) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return g.status(g.list(in.NodeId, in.Offset, out.AddDirEntry), in.NodeId, "")
}

// ReadDirPlus pins all the entries of a reply in one call. An entry that cannot be pinned is listed without attributes.
func (g *gateway) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	request := fsproto.PinRequest{Handle: g.nodes.handle(in.NodeId)}
	var replies []*fuse.EntryOut
	err := g.list(in.NodeId, in.Offset, func(e fuse.DirEntry) bool {
		if len(replies) == fsproto.MaxPinsPerCall {
			return false
		}
		reply := out.AddDirLookupEntry(e)
		if reply != nil && e.Off > dots && !g.isFixed(entry{in.NodeId, e.Name}) {
			request.Names, replies = append(request.Names, e.Name), append(replies, reply)
		}
		return reply != nil
	})
	if len(replies) == 0 {
		return g.status(err, in.NodeId, "")
	}
	g.lookups.RLock()
	defer g.lookups.RUnlock()
	var pins fsproto.Pins
	began := g.attrCache.version()
	_ = g.call(fsproto.OpPin, &request, &pins) // after a failure, the kernel looks up each name and gets the error then
	g.attrCache.putListed(pins, began)
	for i := range pins {
		if pins[i].Err == nil {
			g.addEntry(entry{in.NodeId, request.Names[i]}, &pins[i].Attr, replies[i])
		}
	}
	return fuse.OK
}
