package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var (
	// ErrChanged is the failure of a source that was written to during its copy.
	ErrChanged = errors.New("it changed while it was read")

	errKeptEarlier   = fmt.Errorf("%w, so the earlier copy stays", ErrChanged)
	errMayBeMixed    = fmt.Errorf("%w, so the copy may be inconsistent", ErrChanged)
	errTargetChanged = errors.New("another program changed the target meanwhile")
)

func (w *walker) countRead(bytes int64, isHole bool) {
	if isHole {
		w.Unread(bytes)
		return
	}
	w.Progress(bytes)
	w.Bytes, w.unsaved = w.Bytes+bytes, w.unsaved+bytes
}

// countUnread counts content that is part of the result, although it was not read.
func (w *walker) countUnread(bytes int64) {
	w.Unread(bytes)
	w.Bytes, w.unsaved = w.Bytes+bytes, w.unsaved+bytes
}

func (w *walker) copyRegular(p *pair) error {
	if w.DryRun && p.old == nil {
		w.countUnread(int64(p.source.Size))
		w.Written += int64(p.source.Size)
		w.noteCopied(p)
		return nil
	}
	if w.mayKeep(p) && (w.SkipUnchanged || w.Resume != nil) {
		if isDone, err := w.keepUnread(p); isDone {
			return err
		}
	}
	from, err := p.from.open(&p.source)
	if err != nil {
		return err
	}
	defer from.close()
	p.source.HasXattrs = from.mayHaveXattrs()
	wanted, unread := p.wanted()
	if w.Resume != nil && p.source.Size > largeFile {
		return cmp.Or(w.copyInParts(p, from, wanted), unread)
	}
	if unread == nil {
		if isTaken, err := w.addToBatch(p, from, wanted); isTaken {
			return cmp.Or(err, errInBatch)
		}
	}
	read := func(to io.WriterAt) (int64, bool, error) {
		size, err := copyData(w.buffer, to, from, 0, math.MaxInt64, w.countRead)
		if err != nil {
			return 0, false, err
		}
		hasChanged, err := from.hasChanged()
		return size, hasChanged, err
	}
	counted := w.Bytes
	if err = w.copyContent(p, wanted, read); errors.Is(err, errTargetChanged) {
		w.Bytes, w.isTaken[p.old.identity] = counted, true
		err = w.copyContent(p, wanted, read)
	}
	return cmp.Or(err, unread)
}

// keepUnread keeps an old file that passes the quick check without reading it, and updates only its metadata.
func (w *walker) keepUnread(p *pair) (isDone bool, err error) {
	wanted, err := p.wanted()
	if err != nil || !passesQuickCheck(p.old, wanted) || !w.SkipUnchanged && !w.wasCopied(p) {
		return false, err
	}
	if !hasMetadata(p.to, p.old, wanted) {
		if _, isOnHost := p.to.(hostPlace); p.old.Links > 1 || isOnHost && wanted.isPrivileged() {
			return false, nil
		}
		if w.noteCopied(p); !w.DryRun {
			err = p.to.setMetadata(wanted)
		}
	}
	w.countUnread(int64(p.source.Size))
	return true, err
}

func (w *walker) copyStream(from io.Reader, to place) error {
	p := &pair{to: to, source: info{Attr: fsproto.Attr{Mode: fsproto.KindRegular | 0o644, Plaintext: w.Plaintext, Scheme: w.Scheme}}}
	if err := p.findOld(); err != nil || p.old != nil && p.old.isDirectory() {
		return cmp.Or(err, error(syscall.EISDIR))
	}
	wanted := &metadata{Attr: p.source.Attr}
	if parent, err := to.(volumePlace).parent(); err == nil { // as for any new file
		wanted.UID, wanted.GID = parent.UID, parent.GID
	}
	to.adapt(wanted)
	return w.copyContent(p, wanted, func(to io.WriterAt) (int64, bool, error) {
		size, err := copyThrough(w.buffer, io.NewOffsetWriter(to, 0), from, w.countRead)
		wanted.Modified = fsproto.TimeOf(time.Now())
		wanted.Accessed = wanted.Modified
		return size, false, err
	})
}

// copyContent copies one file, whose data the function read writes in order.
//
// A source that changes meanwhile may give a mix of versions, which must not replace a consistent copy. A log that only
// grows replaces nothing, and so is copied as far as it had come.
func (w *walker) copyContent(p *pair, wanted *metadata, read func(to io.WriterAt) (size int64, hasChanged bool, err error)) error {
	d := w.newDelta(p, wanted)
	defer d.close()
	size, hasChanged, err := read(d)
	if err == nil {
		err = d.endAt(size)
	}
	var inconsistent error
	switch {
	case err != nil:
		return err
	case hasChanged && d.altersOld:
		return errKeptEarlier
	case hasChanged:
		inconsistent = errMayBeMixed
		wanted.Modified.Seconds-- // or SkipUnchanged could take it for a good copy
	}
	isChanged, err := d.commit()
	if isChanged {
		w.noteCopied(p)
	}
	return cmp.Or(err, inconsistent)
}

// copyData copies what lies between two offsets and is no hole. It returns where the file ends, or end.
// Unless count is nil, that is told of all bytes that are passed.
func copyData(buffer []byte, to io.WriterAt, from content, offset, end int64, count func(bytes int64, isHole bool)) (int64, error) {
	for offset < end {
		runEnd, isHole, err := from.Extent(offset)
		if runEnd = min(runEnd, end); err != nil || runEnd <= offset {
			return offset, err
		}
		if isHole {
			if count != nil {
				count(runEnd-offset, true)
			}
			offset = runEnd
			continue
		}
		n, err := copyThrough(buffer, io.NewOffsetWriter(to, offset), io.NewSectionReader(from, offset, runEnd-offset), count)
		if offset += n; err != nil || offset < runEnd {
			return offset, err
		}
	}
	return offset, nil
}

// copyThrough writes whole buffers, apart from the last. It tells count of each, unless that is nil.
func copyThrough(buffer []byte, to io.Writer, from io.Reader, count func(bytes int64, isHole bool)) (total int64, err error) {
	for {
		n, readErr := fill(from, buffer)
		if n > 0 {
			if _, err := to.Write(buffer[:n]); err != nil {
				return total, err
			}
			if total += int64(n); count != nil {
				count(int64(n), false)
			}
		}
		if errors.Is(readErr, io.EOF) {
			return total, nil
		}
		if readErr != nil {
			return total, readErr
		}
	}
}

// fill is [io.ReadFull] that passes on the reader's own end of file.
func fill(from io.Reader, buffer []byte) (n int, err error) {
	for n < len(buffer) && err == nil {
		var more int
		more, err = from.Read(buffer[n:])
		n += more
	}
	return n, err
}

// writeStream stops at the size that the file had when it was opened, because out may append to that same file.
func (w *walker) writeStream(from volumePlace, out io.Writer) error {
	opened, err := from.openFollowing()
	if err != nil {
		return err
	}
	defer opened.close()
	size := int64(opened.described.Size)
	if !opened.described.isRegular() { // for the read to say what it is
		size = math.MaxInt64
	}
	if _, err := copyThrough(w.buffer, out, io.NewSectionReader(opened, 0, size), w.countRead); err != nil {
		return err
	}
	if hasChanged, err := opened.hasChanged(); !hasChanged {
		return err
	}
	return errMayBeMixed
}

func (w *walker) writeStreamTo(from volumePlace, name string) error {
	if w.note(Updated, name); w.DryRun {
		return nil
	}
	target, err := os.OpenFile(name, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	err = cmp.Or(w.writeStream(from, target), target.Close())
	w.Written = w.Bytes
	return err
}
