package gateway

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// The kernel unmounts whatever lies on or below a name that is invalidated, or that gets another node. So the gateway
// fixes each name on the way to a mount inside a program's grant. A fixed name keeps its node, whatever happens to that
// name in the volume.

const (
	// firstPlaceholder is the node ID of the first placeholder, which is a made-up file that only holds a mount or leads to
	// one. The table of nodes never uses such IDs.
	firstPlaceholder = 1 << 62
	// forever keeps the kernel from asking again.
	forever = 100 * 365 * 24 * time.Hour
)

// mountPoints does not change once requests are served.
type mountPoints struct {
	fixed        map[entry]uint64
	placeholders []uint32 // their modes
}

// fixPath fixes the names in one of [posix.Attachment.MountPoints]. The directories on the way are the volume's where the
// volume has them, and otherwise placeholders.
func (g *gateway) fixPath(path string) error {
	names, parent := strings.Split(strings.TrimSuffix(path, "/"), "/"), uint64(fuse.FUSE_ROOT_ID)
	for i, name := range names {
		at, isLast := entry{parent, name}, i == len(names)-1
		if g.fixed[at] == 0 && !isLast && parent < firstPlaceholder {
			attr, err := g.pin(g.nodes.handle(parent), name)
			switch {
			case err == nil && attr.Mode.Kind() == fsproto.KindDirectory:
				g.fixed[at] = g.nodes.add(at, &attr).id // the kernel does not know of this lookup, and so never undoes it
			case err == nil:
				g.unpinSoon(fsproto.Unpin{File: attr.File, Count: 1})
			case !errors.Is(err, fs.ErrNotExist):
				return err
			}
		}
		if g.fixed[at] == 0 {
			g.fixed[at] = firstPlaceholder + uint64(len(g.placeholders))
			isFile := isLast && !strings.HasSuffix(path, "/")
			g.placeholders = append(g.placeholders, map[bool]uint32{true: syscall.S_IFREG, false: syscall.S_IFDIR | 0o111}[isFile])
		}
		parent = g.fixed[at]
	}
	return nil
}

func (g *gateway) isFixed(entries ...entry) bool {
	return slices.ContainsFunc(entries, func(at entry) bool { return g.fixed[at] != 0 })
}

// lookUpFixed looks up a fixed name, or any name in a placeholder.
func (g *gateway) lookUpFixed(at entry, out *fuse.EntryOut) fuse.Status {
	node := g.fixed[at]
	if node == 0 {
		return fuse.ENOENT
	}
	var err error
	if node >= firstPlaceholder {
		*out = fuse.EntryOut{NodeId: node, Attr: g.placeholderAttr(node)}
	} else {
		err = g.replyWithEntry(at, out, func() (fsproto.Attr, error) { return g.pin(g.nodes.handle(node), "") })
	}
	out.SetEntryTimeout(forever)
	return g.status(err, at.parent, at.name)
}

func (g *gateway) placeholderAttr(node uint64) fuse.Attr {
	return fuse.Attr{Ino: node, Mode: g.placeholders[node-firstPlaceholder], Nlink: 1, Owner: g.shownOwner(fuse.Owner{})}
}
