package gateway

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxBacklog, in blocks, is what Linux lets a mount have dirty on a machine with 64 GiB.
const maxBacklog = 128 << 20 / fsproto.BlockSize

// A backlog holds write-back that the volume cannot take now. Nothing can interrupt a program that waits for write-back,
// and the kernel drops the pages if write-back fails. So the gateway answers the request, and keeps the data here.
type backlog struct {
	sync.Mutex
	files    map[fsproto.FileNumber]*keptFile
	count    atomic.Int64 // of files
	blocks   int
	since    time.Time               // when the backlog was last empty
	inFlight map[*writeBack]struct{} // write-back that is on its way from the kernel straight to the fs server
}

type keptFile struct {
	path   string            // the file's path when the backlog first took its pages
	blocks map[uint64][]byte // by offset; each is replaced and never changed, and only a file's last one is short
	end    uint64            // of the blocks
	times  *fsproto.Attr     // or nil
	// wasRefused says that the kernel was told of a full store, so that no program counts on these pages.
	wasRefused bool
	claimed    *sync.Mutex // held by the goroutine that delivers or discards the blocks
}

func (b *backlog) isEmpty() bool { return b.count.Load() == 0 }

// hasRoomFor needs the lock.
func (b *backlog) hasRoomFor(w *writeBack) bool {
	f := b.files[w.file]
	for at := w.offset; b.blocks >= maxBacklog && at < w.offset+uint64(len(w.data)); at += fsproto.BlockSize {
		if f == nil || f.blocks[at] == nil {
			return false
		}
	}
	return true
}

// keep needs the lock.
func (b *backlog) keep(w *writeBack, path string) {
	f := b.files[w.file]
	if f == nil {
		f = &keptFile{path: path, blocks: map[uint64][]byte{}, claimed: new(sync.Mutex)}
		if b.files[w.file] = f; b.count.Add(1) == 1 {
			b.since = time.Now()
		}
	}
	if w.times != nil {
		f.times = w.times
	}
	at := w.offset
	for block := range slices.Chunk(w.data, fsproto.BlockSize) {
		if f.blocks[at] == nil {
			b.blocks++
		}
		f.blocks[at], f.end = bytes.Clone(block), max(f.end, at+uint64(len(block)))
		at += fsproto.BlockSize
	}
	w.isKept = true
}

// snapshot returns a copy of what is kept of a file from one offset up to another, or nil if the file has no backlog.
func (b *backlog) snapshot(file fsproto.FileNumber, start, end uint64) *keptFile {
	if b.isEmpty() {
		return nil
	}
	b.Lock()
	defer b.Unlock()
	f := b.files[file]
	if f == nil {
		return nil
	}
	part := keptFile{path: f.path, blocks: map[uint64][]byte{}, end: f.end, times: f.times}
	for at := start - start%fsproto.BlockSize; at < end; at += fsproto.BlockSize {
		if block := f.blocks[at]; block != nil {
			part.blocks[at] = block
		}
	}
	return &part
}

// claim returns a copy of all that is kept of a file, or nil. Until release is called, no other goroutine delivers or
// discards the file's blocks.
func (b *backlog) claim(file fsproto.FileNumber) (kept *keptFile, release func()) {
	return b.claimBy(file, func(m *sync.Mutex) bool { m.Lock(); return true })
}

// tryClaim is [backlog.claim], but returns nil instead of waiting.
func (b *backlog) tryClaim(file fsproto.FileNumber) (kept *keptFile, release func()) {
	return b.claimBy(file, (*sync.Mutex).TryLock)
}

func (b *backlog) claimBy(file fsproto.FileNumber, lock func(*sync.Mutex) bool) (*keptFile, func()) {
	b.Lock()
	defer b.Unlock()
	for f := b.files[file]; f != nil; f = b.files[file] {
		b.Unlock()
		isLocked := lock(f.claimed)
		if b.Lock(); !isLocked {
			break
		}
		if b.files[file] == f {
			copied := *f
			copied.blocks = maps.Clone(f.blocks)
			return &copied, f.claimed.Unlock
		}
		f.claimed.Unlock()
	}
	return nil, func() {}
}

func (b *backlog) noteRefusal(file fsproto.FileNumber) {
	b.Lock()
	defer b.Unlock()
	if f := b.files[file]; f != nil {
		f.wasRefused = true
	}
}

func (b *backlog) wasRefused(file fsproto.FileNumber) bool {
	b.Lock()
	defer b.Unlock()
	return b.files[file] != nil && b.files[file].wasRefused
}

// blocksOtherFiles reports whether there are pages that no change to another file may overtake. It needs the lock.
func (b *backlog) blocksOtherFiles() bool {
	for _, f := range b.files {
		if !f.wasRefused {
			return true
		}
	}
	return false
}

func (b *backlog) has(file fsproto.FileNumber) bool { return b.snapshot(file, 0, 0) != nil }

// remove takes a part of a claimed copy out of the backlog, except for blocks that have been written again since. It needs the lock.
func (b *backlog) remove(file fsproto.FileNumber, part *keptFile) {
	f := b.files[file]
	for at, block := range part.blocks {
		if kept := f.blocks[at]; kept != nil && &kept[0] == &block[0] {
			delete(f.blocks, at)
			b.blocks--
		}
	}
	if f.times == part.times {
		f.times = nil
	}
	if len(f.blocks) == 0 && f.times == nil {
		delete(b.files, file)
		b.count.Add(-1)
	}
}

// amend makes a file's size and times what they will be once the volume has its backlog.
func (b *backlog) amend(attr *fsproto.Attr) {
	if f := b.snapshot(attr.File, 0, 0); f != nil {
		if attr.Size = max(attr.Size, f.end); f.times != nil {
			attr.Modified, attr.Changed = f.times.Modified, f.times.Changed
		}
	}
}

// read lays the kept blocks over the stored content. It calls stored only for the range from the first gap between the blocks on.
func (f *keptFile) read(offset uint64, out []byte, stored func(offset uint64, out []byte) (int, error)) (n int, err error) {
	clear(out)
	end, gap := offset+uint64(len(out)), offset-offset%fsproto.BlockSize
	for f.blocks[gap] != nil && len(f.blocks[gap]) == fsproto.BlockSize {
		gap += fsproto.BlockSize
	}
	if gap < end && f.blocks[gap] == nil || gap+uint64(len(f.blocks[gap])) < min(end, f.end) {
		skipped := int(max(gap, offset) - offset)
		if n, err = stored(offset+uint64(skipped), out[skipped:]); n > 0 {
			n += skipped
		}
	}
	for at, block := range f.blocks {
		copy(out[max(at, offset)-offset:], block[min(max(at, offset)-at, uint64(len(block))):])
	}
	return max(n, int(min(end, max(f.end, offset))-offset)), err
}

// runs cuts the blocks into parts that one call can write, in order. The times come last.
func (f *keptFile) runs() (runs []*keptFile) {
	for _, at := range slices.Sorted(maps.Keys(f.blocks)) {
		if last := len(runs) - 1; last < 0 || runs[last].end != at || len(runs[last].blocks) == fsproto.WindowSize/fsproto.BlockSize {
			runs = append(runs, &keptFile{blocks: map[uint64][]byte{}})
		}
		run := runs[len(runs)-1]
		run.blocks[at], run.end = f.blocks[at], at+uint64(len(f.blocks[at]))
	}
	if f.times != nil {
		runs = append(runs, &keptFile{times: f.times})
	}
	return runs
}

// asWriteBack converts one of [keptFile.runs].
func (f *keptFile) asWriteBack(file fsproto.FileNumber) *writeBack {
	w := &writeBack{file: file, times: f.times}
	for _, at := range slices.Sorted(maps.Keys(f.blocks)) {
		w.data = append(w.data, f.blocks[at]...)
	}
	w.offset = f.end - uint64(len(w.data))
	return w
}
