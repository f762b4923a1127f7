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

// The kernel unmounts whatever lies on or below a name that it is told to forget, or that gets another node. So each name on
// the way to a mount inside a program's grant is fixed: it keeps its node, whatever happens to that name in the volume.

const (
	// firstPlaceholder is the node of the first file that only holds a mount or leads to one. The table of nodes never gets that far.
	firstPlaceholder = 1 << 62
	// forever keeps the kernel from asking again.
	forever = 100 * 365 * 24 * time.Hour
)

// mountPoints does not change once requests are served.
type mountPoints struct {
	fixed        map[entry]uint64
	placeholders []uint32 // their modes
}

// fixPath takes one of [posix.Attachment.MountPoints]. The directories on the way are the volume's, as far as it has them.
func (g *gateway) fixPath(path string) error {
	names, parent := strings.Split(strings.TrimSuffix(path, "/"), "/"), uint64(fuse.FUSE_ROOT_ID)
	for i, name := range names {
		at, isLast := entry{parent, name}, i == len(names)-1
		if g.fixed[at] == 0 && !isLast && parent < firstPlaceholder {
			attr, err := g.pin(g.nodes.handle(parent), name)
			switch {
			case err == nil && attr.Mode.Kind() == fsproto.KindDirectory:
				g.fixed[at] = g.nodes.add(at, &attr).id // with a lookup that the kernel does not know of, and so never undoes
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

// lookUpFixed is for a fixed name, or any in a placeholder.
func (g *gateway) lookUpFixed(at entry, out *fuse.EntryOut) fuse.Status {
	node := g.fixed[at]
	if node == 0 {
		return fuse.ENOENT
	}
	var err error
	if node >= firstPlaceholder {
		*out = fuse.EntryOut{NodeId: node, Attr: g.placeholderAttr(node)}
	} else {
		err = g.answer(at, out, func() (fsproto.Attr, error) { return g.pin(g.nodes.handle(node), "") })
	}
	out.SetEntryTimeout(forever)
	return g.status(err, at.parent, at.name)
}

func (g *gateway) placeholderAttr(node uint64) fuse.Attr {
	return fuse.Attr{Ino: node, Mode: g.placeholders[node-firstPlaceholder], Nlink: 1, Owner: g.shownOwner(fuse.Owner{})}
}
