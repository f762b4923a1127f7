package gateway

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// lead is more than a program that keeps appending is ahead of the kernel's write-back.
const lead = 256 << 20

func (t *nodes) noteWrite(id, offset uint64) (file fsproto.FileNumber) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.lastWrite, file = int64(min(offset, fsproto.MaxFileSize)), n.file
	}
	return file
}

// lastWrites has an entry for each regular file, since any of them may have dirty pages.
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

// launder has the kernel drop all pages, for which it must write the dirty ones and wait.
// It takes the far end first, since one pass would follow an appending program for ever.
func (g *gateway) launder() {
	for id, offset := range g.nodes.lastWrites() {
		g.kernel.dropPages(id, offset+lead, 0)
		g.kernel.dropPages(id, 0, offset+lead)
	}
}
