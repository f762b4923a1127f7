//go:build !minimal

package front

import (
	"cmp"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A recorder tells 'tfs trace --record' what is done to which file. It reveals no name and no content.
type recorder struct {
	volume.Volume
	isPaging bool
}

func recorded(served volume.Volume, isPaging bool) volume.Volume {
	if stage.Accessed.Begin() == 0 {
		return served
	}
	return recorder{served, isPaging}
}

func noteFile(access stage.Access, at volume.Place, attr fsproto.Attr, err error) {
	if err == nil {
		access.Note(stage.Subject{
			File: uint64(attr.File), Directory: uint64(at.Base), Length: attr.Size,
			Created: attr.Created.Time().UnixNano(), IsDirectory: attr.Mode.Kind() == fsproto.KindDirectory,
		})
	}
}

func noteRange(access stage.Access, file fsproto.FileNumber, offset, end uint64, err error) {
	if err == nil {
		access.Note(stage.Subject{File: uint64(file), Offset: offset, Length: end - offset})
	}
}

func (r recorder) OpenFile(place volume.Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (fsproto.Attr, error) {
	attr, err := r.Volume.OpenFile(place, flags, spec)
	noteFile(map[bool]stage.Access{false: stage.Opens, true: stage.Creates}[flags&(fsproto.OpenCreate|fsproto.OpenUnnamed) != 0], place, attr, err)
	return attr, err
}

func (r recorder) Create(place volume.Place, spec fsproto.NewFile) (fsproto.Attr, error) {
	attr, err := r.Volume.Create(place, spec)
	noteFile(stage.Creates, place, attr, err)
	return attr, err
}

func (r recorder) Stat(place volume.Place) (fsproto.Attr, error) {
	attr, err := r.Volume.Stat(place)
	noteFile(stage.Stats, place, attr, err)
	return attr, err
}

func (r recorder) SetAttr(place volume.Place, fields fsproto.Fields, wanted fsproto.Attr) (fsproto.Attr, error) {
	attr, err := r.Volume.SetAttr(place, fields, wanted)
	noteFile(stage.SetsAttributes, place, attr, err)
	return attr, err
}

func (r recorder) Remove(place volume.Place) error {
	place.Follow = false
	attr, unknown := r.Volume.Stat(place)
	err := r.Volume.Remove(place)
	noteFile(stage.Removes, place, attr, cmp.Or(err, unknown))
	return err
}

func (r recorder) Link(from, to volume.Place, onConflict fsproto.OnConflict) error {
	return r.giveName(r.Volume.Link, from, to, onConflict)
}

func (r recorder) Rename(from, to volume.Place, onConflict fsproto.OnConflict) error {
	return r.giveName(r.Volume.Rename, from, to, onConflict)
}

func (r recorder) giveName(give func(from, to volume.Place, onConflict fsproto.OnConflict) error, from, to volume.Place, onConflict fsproto.OnConflict) error {
	err := give(from, to, onConflict)
	to.Follow = false
	attr, unknown := r.Volume.Stat(to)
	noteFile(stage.Renames, to, attr, cmp.Or(err, unknown))
	return err
}

func (r recorder) ReadDir(place volume.Place, position uint64) (fsproto.Listing, error) {
	if position <= 2 { // a gateway gives the first two positions to "." and ".."
		attr, err := r.Volume.Stat(place)
		noteFile(stage.Lists, place, attr, err)
	}
	return r.Volume.ReadDir(place, position)
}

func (r recorder) Read(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error) {
	progress, err := r.Volume.Read(file, offset, out)
	noteRange(stage.Reads, file, offset, progress.Offset, err)
	return progress, err
}

func (r recorder) ReadUncached(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error) {
	progress, err := r.Volume.ReadUncached(file, offset, out)
	noteRange(map[bool]stage.Access{false: stage.Reads, true: stage.PagesIn}[r.isPaging], file, offset, progress.Offset, err)
	return progress, err
}

func (r recorder) Write(file volume.Place, offset uint64, data []byte) (uint64, error) {
	end, err := r.Volume.Write(file, offset, data)
	noteRange(map[bool]stage.Access{false: stage.Writes, true: stage.PagesOut}[r.isPaging], file.Base, end-uint64(len(data)), end, err)
	return end, err
}

func (r recorder) Truncate(file volume.Place, size uint64) error {
	err := r.Volume.Truncate(file, size)
	noteRange(stage.Truncates, file.Base, size, size, err)
	return err
}

func (r recorder) Sync() error {
	err := r.Volume.Sync()
	noteRange(stage.Syncs, 0, 0, 0, err)
	return err
}
