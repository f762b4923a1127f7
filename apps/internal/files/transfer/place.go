package transfer

import (
	"bytes"
	"io"
	"iter"
	"math"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A place is a name in an open directory, of the host or of a volume. No method follows a link at that name.
type place interface {
	// path is as the user would write it.
	path() string
	stat() (info, error)
	xattrs(of *info) (fsproto.Xattrs, error)
	readLink() (string, error)
	open(as *info) (source, error)
	// openDirectory makes sure that its names can be changed, if toChange.
	openDirectory(as *info, toChange bool) (directory, error)

	// adapt turns a source's metadata into what a copy at this place can have.
	adapt(*metadata)
	setMetadata(*metadata) error
	makeDirectory() error
	setScheme(fsproto.Scheme) error
	remove(*info) error
	// These three replace any file but a directory.
	makeSpecial(fsproto.NewFile) error
	link(first firstCopy) error
	newTempFile(*metadata) (tempFile, error)
	// openBasis opens the regular file that the copy is to replace.
	openBasis(as *info, wanted *metadata) (basis, error)
}

type directory interface {
	// names may go on after an error.
	names() iter.Seq2[string, error]
	child(name string) place
	close()
}

// content is that of an open regular file.
type content interface {
	io.ReaderAt
	// Extent returns where the run of data or the hole at offset ends. Both begin at a block.
	Extent(offset int64) (end int64, isHole bool, err error)
}

type source interface {
	content
	// hasChanged reports whether the file is no longer as it was described before it was opened.
	hasChanged() (bool, error)
	mayHaveXattrs() bool
	close()
}

// A tempFile is a new file, which gets its name only once it is whole.
type tempFile interface {
	io.WriterAt
	Truncate(size int64) error
	PunchHole(offset, length int64) error
	publish(*metadata) error
	close()
}

// A basis is the regular file that has the target's name so far. As in rsync, new content is compared with it.
type basis interface {
	source
	canPatch() bool
	// patch is [client.File.Patch]. It fails with [errors.ErrUnsupported] if the file must be replaced instead.
	patch(size int64, runs []fsproto.Run, content []byte) error
	PunchHole(offset, length int64) error
	// asTempFile lets the basis be updated and published again after a temporary file has taken its name. It returns
	// nil if keeping this file has no advantage over a new file with the same content.
	asTempFile() tempFile
}

// An identity tells files apart, on the host and in volumes alike.
type identity struct{ device, number uint64 }

// The devices of volumes, which no device of the host has.
const (
	liveVolume  = math.MaxUint64
	otherVolume = math.MaxUint64 - 1
)

type info struct {
	fsproto.Attr
	identity
	fileSystem uint64
	isDense    bool // it has no holes
	// avoided says why a directory of the host is to be left alone.
	avoided string
}

func (i *info) isDirectory() bool { return i.Mode.Kind() == fsproto.KindDirectory }
func (i *info) isRegular() bool   { return i.Mode.Kind() == fsproto.KindRegular }

// hasContentOf accepts a file that has since lost its name, as happens when an editor renames a new version over it.
func (i *info) hasContentOf(before *info) bool {
	return i.identity == before.identity && i.Size == before.Size && i.Modified == before.Modified && (i.Changed == before.Changed || i.Links == 0)
}

// metadata is what a copy has beside its content.
type metadata struct {
	fsproto.Attr
	xattrs fsproto.Xattrs // sorted
}

// anyGroup stands for a group that this user cannot give a file.
const anyGroup = math.MaxUint32

// equals leaves out the time of access, which reading the source for the last copy may have changed.
func (m *metadata) equals(other *metadata) bool {
	return m.Mode == other.Mode && m.UID == other.UID && (m.GID == other.GID || other.GID == anyGroup) && m.Modified == other.Modified &&
		slices.EqualFunc(m.xattrs, other.xattrs, equalXattrs)
}

func equalXattrs(a, b fsproto.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }

func hasXattr(xattrs fsproto.Xattrs, name string) bool {
	return slices.ContainsFunc(xattrs, func(x fsproto.Xattr) bool { return x.Name == name })
}

// isStoredLike reports whether two regular files are protected in the same way, which cannot be changed in place.
func isStoredLike(a, b *fsproto.Attr) bool {
	return a.Plaintext == b.Plaintext && max(a.Scheme, fsproto.Merkle) == max(b.Scheme, fsproto.Merkle)
}

func metadataOf(at place, of *info) (*metadata, error) {
	xattrs, err := at.xattrs(of)
	return &metadata{of.Attr, xattrs}, err
}
