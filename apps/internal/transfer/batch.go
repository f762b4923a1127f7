package transfer

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A batch gathers the small files of one directory, since a call for each would cost more than storing it.
// Their contents lie in the putter's buffer.
type batch struct {
	*putter
	from   local
	to     entry
	target *client.Dir

	files []client.SmallFile
	used  int // of the buffer
}

// putSmall stores the files that need nothing but their content and attributes, and returns the names of all others.
func (b *batch) putSmall(directory int, names []string) (others []string, err error) {
	for _, name := range names {
		at := local{dir: directory, name: name}
		stat, err := at.stat()
		isSmall := err == nil && kindOf(&stat) == fsproto.KindRegular && stat.Nlink == 1 && b.fitsBuffer(&stat)
		if isSmall && stat.Size >= int64(len(b.buffer)-b.used) {
			if err := b.flush(); err != nil {
				return nil, err
			}
		}
		if !isSmall || !b.add(at, &stat) {
			others = append(others, name)
		}
	}
	return others, b.flush()
}

// add reports whether it has. It leaves a failure to the next attempt.
func (b *batch) add(at local, stat *unix.Stat_t) bool {
	fd, err := at.openDescriptor(unix.O_RDONLY, 0) // an os.File would cost a tenth more
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	if mayHaveXattrs(fd) { // before a read changes the time of its access
		return false
	}
	content, isWhole := readWhole(fd, stat, b.buffer[b.used:])
	if !isWhole {
		return false
	}
	b.files, b.used = append(b.files, client.SmallFile{Name: at.name, Data: content, Attr: b.attrOfRegular(stat)}), b.used+len(content)
	return true
}

func (b *batch) flush() error {
	for len(b.files) > 0 {
		stored, err := b.target.StoreMany(b.files, allFields)
		for _, file := range b.files[:stored] {
			b.countBytes(len(file.Data))
			_ = b.settle(file.Name, nil) // it only counts
		}
		if b.files = b.files[stored:]; err == nil {
			break
		}
		name := b.files[0].Name
		if err := b.settle(b.from.pathOf(name)+" to "+b.to.child(b.target, name).path, err); err != nil {
			return err
		}
		b.files = b.files[1:]
	}
	b.used = 0
	return nil
}
