package archive

import "crypto/rand"

// maxReserve bounds the reserve, and so the memory for writing it.
const maxReserve = 256 << 20

// RenewReserve sets aside room for half a pack and for an index, if there is room. Pruning needs that much on a disk that others have filled.
func (a Archive) RenewReserve() {
	if a.Reserve == "" {
		return
	}
	c, err := a.listContents()
	if err != nil || len(c.numbers) == 0 {
		return
	}
	var pack, index int64
	for _, size := range c.packs {
		pack = max(pack, size)
	}
	for _, number := range c.numbers {
		index = max(index, c.sizes[indexName(number)])
	}
	const slack = 16 * blockSize // for the disk's own units
	needed := min(pack/2+index+slack, maxReserve)
	if held, err := a.Storage.Open(a.Reserve); err == nil && held.Size() >= needed {
		return
	}
	filling := make([]byte, min(needed+index/2+slack, maxReserve)) // so that it lasts while the index grows
	_, _ = rand.Read(filling)                                      // never fails; zeros might be compressed
	_ = writeObject(a.Storage, a.Reserve, filling)                 // the next commit tries again
}

func (a Archive) dropReserve() error {
	if a.Reserve == "" {
		return nil
	}
	return a.Storage.Remove(a.Reserve)
}
