package transfer

import (
	"errors"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// errInBatch says that the outcome for a file comes later.
var errInBatch = errors.New("the file waits in a batch")

// A batch gathers the small new files of one directory of a volume, since a call for each would cost more than storing it.
type batch struct {
	target  *client.Dir
	pairs   []*pair
	files   []client.SmallFile
	content []byte
}

// addToBatch takes a small file that needs nothing but its content and attributes. It declines a file that it cannot
// read, so that the ordinary copy reports the failure.
func (w *walker) addToBatch(p *pair, from source, wanted *metadata) (isTaken bool, err error) {
	b := &w.batch
	to, isInVolume := p.to.(volumePlace)
	if !isInVolume || p.relative == "" || p.old != nil || p.source.Links > 1 || len(wanted.xattrs) > 0 || !p.source.isDense || p.source.Size >= fsproto.WindowSize {
		return false, nil
	}
	if b.content == nil {
		b.content = make([]byte, 0, fsproto.WindowSize)
	}
	if int(p.source.Size) >= cap(b.content)-len(b.content) {
		if err := w.flush(); err != nil {
			return true, err
		}
	}
	// Asking for more shows whether that is all, since a file in /proc holds more than its size says.
	content := b.content[len(b.content):][:p.source.Size+1]
	if n, _ := from.ReadAt(content, 0); uint64(n) != p.source.Size {
		return false, nil
	}
	if hasChanged, err := from.hasChanged(); hasChanged || err != nil {
		return false, err
	}
	b.target, b.pairs, b.content = to.dir, append(b.pairs, p), b.content[:len(b.content)+int(p.source.Size)]
	b.files = append(b.files, client.SmallFile{Name: to.name, Data: content[:p.source.Size], Attr: wanted.Attr})
	return true, nil
}

// flush must come before the walk goes on to another directory.
func (w *walker) flush() error {
	b := &w.batch
	files, pairs := b.files, b.pairs
	b.files, b.pairs, b.content = b.files[:0], b.pairs[:0], b.content[:0]
	for len(files) > 0 {
		stored, err := b.target.StoreMany(files, allFields)
		for i, file := range files[:stored] {
			w.countRead(int64(len(file.Data)), false)
			w.Written += int64(len(file.Data))
			w.noteCopied(pairs[i])
			_ = w.recordResult(file.Name, nil) // it only counts
		}
		if err == nil {
			break
		}
		if err := w.recordResult(pairs[stored].name(), err); err != nil {
			return err
		}
		files, pairs = files[stored+1:], pairs[stored+1:]
	}
	return nil
}
