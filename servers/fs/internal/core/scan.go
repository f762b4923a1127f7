//go:build !minimal

package core

import (
	"cmp"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// Marks returns the marks of the last scan.
func (v *Volume) Marks() fsproto.Marks {
	v.flushing.Lock()
	defer v.flushing.Unlock()
	return v.marks
}

// Scan makes a checkpoint, and sends through window each block of the checkpoint that no earlier scan has sent.
//
// Scan bypasses the cache and reads from the store, which keeps the checkpoint readable. A parent is sealed after its
// children, so nothing new lies below an old link.
func (v *Volume) Scan(request *fsproto.ScanOnRequest, window []byte, pass func(*fsproto.FoundUpTo) error) (fsproto.Scanned, error) {
	if len(request.Passed) > fsproto.MaxStretches {
		return fsproto.Scanned{}, syscall.EINVAL
	}
	if !v.scanning.TryLock() {
		return fsproto.Scanned{}, ipc.Explain(syscall.EBUSY, "another backup of the volume is under way")
	}
	defer v.scanning.Unlock()
	var scanned fsproto.Scanned
	var table [inodeSize]byte
	if err := v.withStore(func() (err error) {
		scanned, table, err = v.freeze(request.Marks)
		return err
	}); err != nil {
		return scanned, err
	}
	defer v.thaw()
	s := &scan{v: v, ScanOnRequest: request, window: window, emit: pass}
	s.found.Reached.Generation = scanned.Generation
	if err := v.Anchor(); err != nil {
		return scanned, err
	}
	top := &block{data: new(crypt.Page)}
	copy(top.data[:], table[:])
	if err := s.file(inodeFile, slot{top, 0}); err != nil {
		return scanned, err
	}
	return scanned, s.flush()
}

// freeze makes a checkpoint that the store keeps readable. The caller must hold the flushing lock.
func (v *Volume) freeze(marks fsproto.Marks) (scanned fsproto.Scanned, table [inodeSize]byte, err error) {
	if !v.mode.Writes() || len(marks) > fsproto.MaxMarks {
		return scanned, table, syscall.EINVAL
	}
	v.marks = marks
	if err := v.commitCheckpoint(); err != nil {
		return scanned, table, err
	}
	var files inode
	files.decode(v.checkpoint.inodeTable[:])
	scanned = fsproto.Scanned{Checkpoint: v.sealForBackup(), State: v.history.latest(), Generation: uint32(v.generation), Files: files.entries - 1}
	v.generation, v.sealed = v.generation+1, 0
	return scanned, v.checkpoint.inodeTable, v.store.Freeze(true)
}

func (v *Volume) thaw() {
	v.flushing.Lock()
	defer v.flushing.Unlock()
	_ = v.store.Freeze(false) // a block server that misses this call releases the checkpoint by itself
}

type scan struct {
	v *Volume
	*fsproto.ScanOnRequest
	window []byte
	emit   func(*fsproto.FoundUpTo) error

	found   fsproto.FoundUpTo
	filled  int
	buffers [][]byte // that no level of the walk is using
}

func (s *scan) flush() error {
	err := s.emit(&s.found)
	s.found.Found, s.filled = fsproto.Found{}, 0
	return err
}

// placeOf returns where a file's leaf lies in the order of the scan. A leaf of the inode file lies where its first file
// does.
func placeOf(file fsproto.FileNumber, leaf uint64) fsproto.Cursor {
	if file == inodeFile {
		return fsproto.Cursor{File: fsproto.FileNumber(leaf * inodesPerBlock)}
	}
	return fsproto.Cursor{File: file, Offset: leaf}
}

// since returns the generation up to which a block has been sent. A parent is sent after all blocks below it.
func (s *scan) since(at crypt.Address) crypt.Generation {
	for _, passed := range s.Passed {
		if passed.Covers(placeOf(at.File, (at.Index+1)*span(at.Level))) {
			return crypt.Generation(passed.Generation)
		}
	}
	return crypt.Generation(s.Since)
}

func (s *scan) add(at crypt.Address, stored []byte) error {
	if place := placeOf(at.File, at.Index); at.Level == 0 && !s.found.Reached.Covers(place) {
		s.found.Reached.Until = place
	}
	s.found.Blocks.Add(container(at), position(at))
	if s.filled += copy(s.window[s.filled:], stored[:blockSize]); s.filled == len(s.window) {
		return s.flush()
	}
	return nil
}

func (s *scan) drop(extent blockproto.Extent) error {
	if s.Since == 0 && len(s.Passed) == 0 {
		return nil
	}
	if s.found.Dropped = append(s.found.Dropped, extent); len(s.found.Dropped) == blockproto.MaxDiscards {
		return s.flush()
	}
	return nil
}

// file scans a file whose inode may have changed.
func (s *scan) file(number fsproto.FileNumber, home slot) error {
	in := &inode{Attr: fsproto.Attr{File: number}}
	in.decode(home.parent.data[home.index*inodeSize:])
	content, nodes := in.unused(blocksIn(in.Size))
	if err := cmp.Or(s.drop(content), s.drop(nodes)); err != nil {
		return err
	}
	return s.siblings(in, in.rootLevel(), 0, home, 1)
}

// siblings scans count slots from first on. The slots lead to blocks of one level, and the first block lies above the
// given leaf.
func (s *scan) siblings(in *inode, level uint8, leaf uint64, first slot, count int) (err error) {
	var changed []fetch
	page := newPage()
	defer pages.Put(page)
	for from := first; from.index < first.index+count && leaf < blocksIn(in.Size) && err == nil; from.index, leaf = from.index+1, leaf+span(level) {
		switch link, at := *from.link(), in.address(level, leaf); {
		case link == crypt.Link{}:
			content, nodes := in.between(leaf, min(leaf+span(level), blocksIn(in.Size)))
			if err = s.drop(content); err == nil && in.hasScheme() && level > 0 {
				err = s.drop(nodes)
			}
		case link.Generation() <= s.since(at):
		case isUnstored(at, link):
			node := &block{Address: at, data: page}
			if err = s.stored(in, changed); err == nil { // these go first, since sending a leaf counts as having sent all before it
				err = cmp.Or(s.drop(extentOf(at)), from.unfold(node))
			}
			if changed = changed[:0]; err == nil {
				err = s.below(in, node)
			}
		default:
			changed = append(changed, fetch{block: &block{Address: at, data: page}, link: link})
		}
	}
	if err != nil {
		return err
	}
	return s.stored(in, changed)
}

// stored reads, verifies and sends siblings that have changed.
func (s *scan) stored(in *inode, changed []fetch) error {
	if len(changed) == 0 {
		return nil
	}
	var extents blockproto.Extents
	for _, f := range changed {
		extents.Add(container(f.Address), position(f.Address))
	}
	stored := s.takeBuffer()
	defer func() { s.buffers = append(s.buffers, stored) }()
	err := s.v.store.ReadFrozen(extents, stored[:len(changed)*blockSize])
	for i := 0; i < len(changed) && err == nil; i++ {
		if err = s.v.open(changed[i].block, stored[i*blockSize:], changed[i].link); err == nil {
			err = s.below(in, changed[i].block)
		}
		if err == nil {
			err = s.add(changed[i].Address, stored[i*blockSize:])
		}
	}
	return err
}

func (s *scan) below(in *inode, b *block) (err error) {
	if b.Level > 0 {
		return s.siblings(in, b.Level-1, b.Index*span(b.Level), slot{b, 0}, fanOut)
	}
	for i := 0; in.File == inodeFile && i < inodesPerBlock && err == nil; i++ {
		if number := fsproto.FileNumber(b.Index*inodesPerBlock + uint64(i)); number != inodeFile {
			err = s.file(number, slot{b, i})
		}
	}
	return err
}

func (s *scan) takeBuffer() (buffer []byte) {
	last := len(s.buffers) - 1
	if last < 0 {
		return make([]byte, fanOut*blockSize)
	}
	buffer, s.buffers = s.buffers[last], s.buffers[:last]
	return buffer
}

// sealForBackup returns the last checkpoint without the catalog and the archive, which no backup holds.
func (v *Volume) sealForBackup() []byte {
	record := v.checkpoint
	record.ownFiles, record.purpose = [2 * inodeSize]byte{}, forBackup
	sealed, _ := v.keys.SealRecord(crypt.Chain{}, ipc.Marshal(&record))
	return sealed
}
