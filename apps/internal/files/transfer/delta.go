package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"io"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const blockSize = fsproto.BlockSize

// A delta takes a file's new data in order, and writes as little of it as possible without ever showing half a file.
//
// It compares the data with the basis, which is the file that has the target's name so far. It buffers the blocks that
// differ, to patch the basis in one step. If the differences outgrow the buffer, it writes everything to a temporary
// file, which then takes the name. Afterwards the basis is brought up to date and takes the name back, because backups
// and snapshots share the blocks of the basis and none of the temporary file's.
type delta struct {
	*walker
	*pair
	wanted *metadata

	basis    basis // nil once the data is no longer compared
	opened   basis
	oldSize  int64
	position int64 // all data before this offset has been taken
	compared int64 // all data before this offset has been compared

	runs        []fsproto.Run // that differ
	holes       []fsproto.Run // of the source, where the basis has data
	room        int           // for the runs' content, which is in patchBuffer until there is a temporary file
	differing   int64         // bytes of the basis
	sharesBlock bool
	altersOld   bool // the new content is not known to begin with all of the old

	tempFile tempFile
}

func (w *walker) newDelta(p *pair, wanted *metadata) *delta {
	d := &delta{walker: w, pair: p, wanted: wanted, altersOld: p.old != nil}
	w.patchBuffer = w.patchBuffer[:0]
	// A file with several names is never changed, since some of them may be no part of the copy.
	if !w.mayKeep(p) || !isStoredLike(&wanted.Attr, &p.old.Attr) || p.old.Links > 1 && !hasMetadata(p.to, p.old, wanted) {
		return d
	}
	opened, err := p.to.openBasis(p.old, wanted)
	if err != nil { // so it is replaced
		return d
	}
	d.basis, d.opened, d.oldSize, d.altersOld = opened, opened, int64(p.old.Size), false
	if d.mayPatch() {
		d.room = fsproto.MaxPatchBytes
	}
	return d
}

func (d *delta) mayPatch() bool { return d.old.Links == 1 && d.basis.canPatch() }

func (d *delta) close() {
	if d.tempFile != nil {
		d.tempFile.close()
	}
	if d.opened != nil {
		d.opened.close()
	}
}

// WriteAt takes the source's next data, which begins at a block.
func (d *delta) WriteAt(data []byte, offset int64) (int, error) {
	if err := d.takeHole(offset); err != nil {
		return 0, err
	}
	if err := d.compare(data); err != nil {
		return 0, err
	}
	if d.position += int64(len(data)); d.tempFile == nil {
		return len(data), nil
	}
	d.Written += int64(len(data))
	return d.tempFile.WriteAt(data, offset)
}

var zeros [fsproto.WindowSize]byte

// takeHole takes the source's hole up to end, and reads none of the holes that the basis has there too.
func (d *delta) takeHole(end int64) error {
	for d.basis != nil && d.position < min(end, d.oldSize) {
		runEnd, isHole, err := d.basis.Extent(d.position)
		if err != nil || runEnd <= d.position {
			if err := d.stopComparing(); err != nil {
				return err
			}
			break
		}
		if runEnd = min(runEnd, end); !isHole {
			runEnd = min(runEnd, d.position+int64(len(zeros)))
			if runEnd == d.oldSize { // a run must not end inside a block
				runEnd = min(runEnd+(blockSize-runEnd%blockSize)%blockSize, end)
			}
			if err := d.compare(zeros[:runEnd-d.position]); err != nil {
				return err
			}
			d.holes = appendRun(d.holes, d.position, runEnd-d.position)
		}
		d.position = runEnd
	}
	d.position = end
	return nil
}

func appendRun(runs []fsproto.Run, offset, length int64) []fsproto.Run {
	if last := len(runs) - 1; last >= 0 && runs[last].Offset+runs[last].Length == uint64(offset) {
		runs[last].Length += uint64(length)
		return runs
	}
	return append(runs, fsproto.Run{Offset: uint64(offset), Length: uint64(length)})
}

// compare takes the data at the position. If there is no temporary file afterwards, the caller need not write the data
// anywhere.
func (d *delta) compare(data []byte) error {
	if d.basis == nil {
		return d.spill()
	}
	old := d.basisBuffer[:len(data)]
	held := max(min(int64(len(old)), d.oldSize-d.position), 0)
	if n, _ := d.basis.ReadAt(old[:held], d.position); int64(n) < held { // it is damaged, and is replaced whole
		return d.stopComparing()
	}
	clear(old[held:])
	isFull := false
	for start := int64(0); start < int64(len(data)); start += blockSize {
		end := min(start+blockSize, int64(len(data)))
		if bytes.Equal(data[start:end], old[start:end]) {
			d.sharesBlock = d.sharesBlock || start < held
			continue
		}
		if start < held && !bytes.Equal(data[start:min(end, held)], old[start:min(end, held)]) {
			d.differing, d.altersOld = d.differing+end-start, true
		}
		d.runs = appendRun(d.runs, d.position+start, end-start)
		if isFull = isFull || len(d.patchBuffer)+int(end-start) > d.room; !isFull && d.tempFile == nil {
			d.patchBuffer = append(d.patchBuffer, data[start:end]...)
		}
	}
	switch d.compared = d.position + int64(len(data)); {
	case !d.sharesBlock && d.compared >= d.oldSize: // a patch would save nothing
		return d.stopComparing()
	case !isFull && d.tempFile == nil:
		return nil
	case d.differing > d.oldSize/2 || d.room == 0 || d.basis.asTempFile() == nil:
		return d.stopComparing()
	}
	return d.spill()
}

func (d *delta) stopComparing() error {
	err := d.spill()
	d.basis, d.altersOld = nil, d.altersOld || max(d.position, d.compared) < d.oldSize
	return err
}

// spill makes the temporary file, with all that lies before the position.
func (d *delta) spill() (err error) {
	switch {
	case d.tempFile != nil:
		return nil
	case d.DryRun:
		d.tempFile = discardFile{}
		d.Written += d.position
		return nil
	}
	if d.tempFile, err = d.to.newTempFile(d.wanted); err != nil || d.basis == nil {
		return err
	}
	if _, err := copyData(d.basisBuffer, d.tempFile, d.basis, 0, min(d.position, d.oldSize), nil); err != nil {
		return err
	}
	d.Written += min(d.position, d.oldSize)
	held := d.patchBuffer
	for i := 0; i < len(d.runs) && len(held) > 0 && err == nil; i++ {
		n := min(int(d.runs[i].Length), len(held))
		_, err = d.tempFile.WriteAt(held[:n], int64(d.runs[i].Offset))
		held = held[n:]
	}
	return cmp.Or(err, d.checkBasis())
}

func (d *delta) checkBasis() error {
	if hasChanged, err := d.basis.hasChanged(); !hasChanged {
		return err
	}
	return errTargetChanged
}

// endAt takes the source's size.
func (d *delta) endAt(size int64) error {
	d.altersOld = d.altersOld || size < d.oldSize
	if err := d.takeHole(size); err != nil {
		return err
	}
	if d.basis == nil || d.room == 0 && size != d.oldSize {
		return d.stopComparing()
	}
	return nil
}

// commit reports whether the target was not as wanted.
func (d *delta) commit() (isChanged bool, err error) {
	if d.tempFile == nil {
		if isChanged, err = d.commitInPlace(); !errors.Is(err, errors.ErrUnsupported) {
			return isChanged, err
		}
		if err := d.stopComparing(); err != nil {
			return false, err
		}
	}
	if err := d.finish(d.tempFile); err != nil || d.basis == nil || d.DryRun {
		return true, err
	}
	d.republishBasis()
	return true, nil
}

func (d *delta) commitInPlace() (isChanged bool, err error) {
	isPatched := len(d.runs) > 0 || d.position != d.oldSize
	holes := wholeBlocksOf(d.holes)
	if d.room == 0 {
		holes = nil
	}
	if !isPatched && len(holes) == 0 && hasMetadata(d.to, d.old, d.wanted) {
		return false, nil
	}
	if !d.DryRun {
		if now, err := d.to.stat(); err != nil || now.identity != d.old.identity || !now.hasContentOf(d.old) {
			return false, errors.ErrUnsupported // spilling finds out whether what was compared still holds
		}
	}
	if isPatched && !d.DryRun {
		if err := d.basis.patch(d.position, d.runs, d.patchBuffer); err != nil {
			return false, err
		}
	}
	if d.Written += int64(len(d.patchBuffer)); d.DryRun {
		return true, nil
	}
	punch(d.basis, holes)
	if err := d.to.setMetadata(d.wanted); err != nil {
		return true, errors.New(text.Cause(err).Error()) // it must not be taken for a patch that is unsupported
	}
	return true, nil
}

func wholeBlocksOf(runs []fsproto.Run) (whole []fsproto.Run) {
	for _, run := range runs {
		if run.Length -= run.Length % blockSize; run.Length > 0 {
			whole = append(whole, run)
		}
	}
	return whole
}

// punch only frees space, since the holes read as zeros already. So it need not succeed.
func punch(file interface {
	PunchHole(offset, length int64) error
}, holes []fsproto.Run) {
	for _, hole := range holes {
		_ = file.PunchHole(int64(hole.Offset), int64(hole.Length))
	}
}

func (d *delta) finish(file tempFile) error {
	if err := file.Truncate(d.position); err != nil {
		return err
	}
	punch(file, wholeBlocksOf(d.holes))
	return file.publish(d.wanted)
}

// republishBasis updates the basis from the temporary file, and gives the basis its name back. It may fail silently,
// since the temporary file is a complete copy.
func (d *delta) republishBasis() {
	if d.checkBasis() != nil || !d.basis.(*volumeFile).isUnused() {
		return
	}
	updated, from := d.basis.asTempFile(), d.tempFile.(io.ReaderAt)
	for _, run := range d.runs {
		offset := int64(run.Offset)
		n, err := copyThrough(d.buffer, io.NewOffsetWriter(updated, offset), io.NewSectionReader(from, offset, int64(run.Length)), nil)
		if d.Written += n; err != nil || n != int64(run.Length) {
			return
		}
	}
	_ = d.finish(updated)
}

// discardFile is the temporary file of a dry run. It stores nothing.
type discardFile struct{}

func (discardFile) WriteAt(data []byte, _ int64) (int, error) { return len(data), nil }
func (discardFile) Truncate(int64) error                      { return nil }
func (discardFile) PunchHole(int64, int64) error              { return nil }
func (discardFile) publish(*metadata) error                   { return nil }
func (discardFile) close()                                    {}
