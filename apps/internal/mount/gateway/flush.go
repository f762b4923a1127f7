package gateway

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// appendMargin is more than a program that keeps appending can be ahead of the kernel's write-back.
const appendMargin = 256 << 20

func (t *nodes) noteWrite(id, offset uint64) (file fsproto.FileNumber) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.lastWrite, file = int64(min(offset, fsproto.MaxFileSize)), n.file
	}
	return file
}

// lastWrites returns the offset of the last write to each regular file. It lists them all, since any of them may have dirty pages.
func (t *nodes) lastWrites() map[uint64]int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	offsets := map[uint64]int64{}
	for id, n := range t.byID {
		if n.kind == fsproto.KindRegular {
			offsets[id] = n.lastWrite
		}
	}
	return offsets
}

// flushPages has the kernel drop all pages, for which the kernel must write back the dirty ones and wait. It takes the far
// end of each file first, since a single pass would follow an appending program for ever.
func (g *gateway) flushPages() {
	for id, offset := range g.nodes.lastWrites() {
		g.kernel.dropPages(id, offset+appendMargin, 0)
		g.kernel.dropPages(id, 0, offset+appendMargin)
	}
}
