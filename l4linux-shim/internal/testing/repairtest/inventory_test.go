package repairtest

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// An inventory is all files that have a name. Unlike the model it goes by numbers, which a repair keeps.
type inventory map[fsproto.FileNumber]*item

type item struct {
	fsproto.Attr
	names          []name
	leaves         map[uint64]uint32 // the checksums of those that are not all zeros
	target, xattrs string
	givenUp        []span // leaves
	givenUpBytes   uint64
}

type name struct {
	directory fsproto.FileNumber
	text      string
	hash      uint64
}

// A span is the numbers from first up to end.
type span struct{ first, end uint64 }

func (s span) has(n uint64) bool { return s.first <= n && n < s.end }

// inventory gives up damaged content and links on its way, as 'tfs check --repair' does.
// That fails unless the volume was opened for repair.
func (v volume) inventory() inventory {
	all := inventory{}
	v.enter(all, v.Root, ".", name{})
	return all
}

func (v volume) enter(all inventory, in *client.Dir, base string, as name) {
	info, err := in.Lstat(base)
	expect.NoError(v.t, err)
	attr := client.AttrOf(info)
	if known := all[attr.File]; known != nil {
		known.names = append(known.names, as)
		return
	}
	it := &item{Attr: *attr, names: []name{as}, leaves: map[uint64]uint32{}}
	if all[attr.File] = it; attr.HasXattrs {
		xattrs, err := in.Xattrs(base)
		expect.NoError(v.t, err)
		it.xattrs = fmt.Sprintf("%q", xattrs)
	}
	switch attr.Mode.Kind() {
	case fsproto.KindDirectory:
		v.enterEntries(all, in, base, attr.File)
	case fsproto.KindSymlink:
		if it.target, err = in.ReadLink(base); errors.Is(err, client.ErrIntegrity) {
			delete(all, attr.File)
			err = in.Remove(base)
		}
		expect.NoError(v.t, err)
	case fsproto.KindRegular:
		if attr.Size > 0 {
			v.enterContent(it, in, base)
		}
	}
}

func (v volume) enterEntries(all inventory, in *client.Dir, base string, number fsproto.FileNumber) {
	directory, err := in.OpenDir(base)
	expect.NoError(v.t, err)
	defer directory.Close()
	for _, entry := range v.entries(number) {
		v.enter(all, directory, entry.Name, name{number, entry.Name, entry.Position})
	}
}

func (v volume) entries(directory fsproto.FileNumber) (entries []fsproto.Entry) {
	for at := (fsproto.Cursor{File: directory}); at.Offset != fsproto.EndOfDirectory; {
		var listing fsproto.Listing
		expect.NoError(v.t, v.Root.Capability().Call(fsproto.OpEntries, &at, &listing))
		expect.NoError(v.t, listing.Damage)
		entries, at.Offset = append(entries, listing.Entries...), listing.Next
	}
	return entries
}

var zerosChecksum = crc32.ChecksumIEEE(make([]byte, blockSize))

func (v volume) enterContent(it *item, in *client.Dir, base string) {
	file, err := in.Open(base)
	expect.NoError(v.t, err)
	defer file.Close()
	for offset := int64(0); offset < int64(it.Size); {
		end, isHole, err := file.Extent(offset)
		if err == nil && !isHole {
			data := make([]byte, (end-offset+blockSize-1)/blockSize*blockSize)
			var n int
			if n, err = file.ReadAt(data, offset); errors.Is(err, io.EOF) {
				err = nil
			}
			for at := 0; at < n; at, offset = at+blockSize, offset+blockSize {
				if checksum := crc32.ChecksumIEEE(data[at : at+blockSize]); checksum != zerosChecksum {
					it.leaves[uint64(offset/blockSize)] = checksum
				}
			}
		}
		if errors.Is(err, client.ErrIntegrity) {
			if offset, end, err = file.Excise(offset); err == nil && offset == end {
				err = errors.New("nothing was excised")
			}
			it.givenUp = append(it.givenUp, span{uint64(offset / blockSize), uint64((end + blockSize - 1) / blockSize)})
			it.givenUpBytes += uint64(end - offset)
		}
		expect.NoError(v.t, err)
		offset = end
	}
}
