// Package fsproto is the protocol of a directory capability. Apps use it through package client.
//
// A capability reaches one subtree. Deriving one with a path as selector narrows it to what that path names. File modes
// and owners are stored for programs to read; only the capability's rights decide what a caller may do.
//
// Clients trust the server, which trusts no client. The fs server and the share server link this package. Of this
// module, it may import only ipc, blockproto and sealedproto.
package fsproto

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// Limits. What exceeds one is refused with the errno shown.
const (
	MaxName         = 255      // bytes in a name; ENAMETOOLONG
	MaxPath         = 4095     // bytes in a path or a link's target; ENAMETOOLONG
	MaxDepth        = 256      // directories inside each other; ENAMETOOLONG
	MaxSymlinks     = 40       // followed in one path; ELOOP
	MaxFileSize     = 8 << 40  // EFBIG
	MaxLinks        = 1 << 31  // names of a file, or subdirectories; EMLINK
	MaxXattrBytes   = 32 << 10 // all extended attributes of a file; ENOSPC
	MaxHandles      = 1024     // open through one capability; EMFILE
	MaxCapabilities = 256      // derived from one grant, mappings included; EMFILE

	BlockSize  = 4096
	WindowSize = 256 << 10 // the most that one read or write moves
)

// The calls of a directory capability.
const (
	OpWindow = 1 | ipc.NeedsRead // Empty → FD: the window for OpRead and OpWrite, once

	OpOpen     = 2 | ipc.NeedsRead  // OpenRequest → Opened; writing or creating needs the right too
	OpClose    = 3 | ipc.NeedsRead  // Handle → Empty
	OpStat     = 4 | ipc.NeedsRead  // Place → Attr
	OpReadDir  = 5 | ipc.NeedsRead  // Range → Listing, from the position Offset on
	OpReadLink = 6 | ipc.NeedsRead  // Place → Text
	OpRead     = 7 | ipc.NeedsRead  // Range → Progress; stops short of a damaged block
	OpExtent   = 8 | ipc.NeedsRead  // Range → Extent that begins at Offset
	OpXattrs   = 9 | ipc.NeedsRead  // Place → Xattrs
	OpMap      = 10 | ipc.NeedsRead // MapRequest → FD: a dataspace capability

	OpWrite    = 11 | ipc.NeedsWrite // Range → Progress
	OpTruncate = 12 | ipc.NeedsWrite // Range → Empty: the size becomes Offset
	OpCreate   = 13 | ipc.NeedsWrite // CreateRequest → Affected
	OpLink     = 14 | ipc.NeedsWrite // MoveRequest → Empty
	OpRename   = 15 | ipc.NeedsWrite // MoveRequest → Empty
	OpRemove   = 16 | ipc.NeedsWrite // Place → Affected: a file or an empty directory
	OpSetAttr  = 17 | ipc.NeedsWrite // SetAttrRequest → Attr
	OpSetXattr = 18 | ipc.NeedsWrite // SetXattrRequest → Empty
	OpSync     = 19 | ipc.NeedsWrite // Empty → Empty: all changes become durable
	OpAnchor   = 20 | ipc.NeedsWrite // Empty → Empty: OpSync, and then the anchor moves

	OpVolume = 21 | ipc.NeedsManage // Empty → VolumeInfo
)

// A FileNumber names a file within its volume, until the file is gone.
type FileNumber uint64

// A Handle is an open file of one capability.
type Handle uint64

// Top is always open, and is what the capability stands for.
const Top Handle = 0

// A Place is a path that starts at a handle, with or without a leading slash.
// The empty path and "." name the handle's own file.
type Place struct {
	Handle Handle
	Path   string
	Follow bool // a symbolic link at the end
}

// OpenFlags say how to open a file.
type OpenFlags uint8

// The flags of [OpenRequest].
const (
	OpenWrite OpenFlags = 1 << iota
	OpenAppend
	OpenTruncate
	OpenCreate
	OpenExclusive
	OpenUnnamed // create a file with no name in the directory at Place; OpLink names it

	OpenChanges = OpenWrite | OpenAppend | OpenTruncate | OpenCreate | OpenUnnamed
)

// A NewFile describes a file to create. Unless it is Owned, it gets the owner of its directory.
type NewFile struct {
	Mode      Mode
	Device    uint64
	Target    string // of a symbolic link
	Plaintext bool   // protect the content's integrity only, which needs Merkle
	Scheme    Scheme // of a regular file or a directory
	// Owned gives the file the owner UID. The file also gets the group GID, unless its directory is set-group-id.
	Owned    bool
	UID, GID uint32
}

// OpenRequest opens, and perhaps creates, a file.
type OpenRequest struct {
	Place Place
	Flags OpenFlags
	New   NewFile
}

// Opened is a new handle.
type Opened struct {
	Handle Handle
	Attr   Attr
}

// CreateRequest creates a file of any kind.
type CreateRequest struct {
	Place Place
	New   NewFile
	Pin   bool
}

// Affected describes a file that was made, or as it was before its removal, and its
// directory afterwards. A client that does not cache gets only the new file.
type Affected struct{ File, Directory Attr }

// A Range is part of an open file.
type Range struct {
	Handle         Handle
	Offset, Length uint64
}

// Progress is the offset that a read or write reached.
type Progress struct {
	Offset uint64
	AtEnd  bool // of the file
}

// An Extent is a run of data or a hole. A long one may be reported in parts.
// Its End equals its start only at the end of the file.
type Extent struct {
	End  uint64
	Hole bool
}

// An Entry is a name in a directory.
type Entry struct {
	Name     string
	File     FileNumber
	Kind     Mode
	Position uint64
}

// A Listing is the next entries of a directory, perhaps none. An entry keeps its
// position for as long as it keeps its name.
type Listing struct {
	Entries []Entry
	Next    uint64 // the position to ask for next, or EndOfDirectory
	Damage  error  // why the entries up to Next are missing
}

// EndOfDirectory is the position after the last entry.
const EndOfDirectory = 1 << 63

// OnConflict says what happens if the new name of a move exists.
type OnConflict uint8

// The choices of [MoveRequest].
const (
	Refuse OnConflict = iota
	Replace
	Exchange // renames only
)

// MoveRequest gives the file at From the name To.
type MoveRequest struct {
	From, To   Place
	OnConflict OnConflict
}

// Fields selects attributes.
type Fields uint8

// The attributes that [SetAttrRequest] can set.
const (
	SetPermissions Fields = 1 << iota
	SetUID
	SetGID
	SetAccessed
	SetModified
	SetChanged
	SetScheme // of a directory only
)

// SetAttrRequest copies the selected fields of Attr to a file.
type SetAttrRequest struct {
	Place  Place
	Fields Fields
	Attr   Attr
}

// An Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// MapRequest asks for a dataspace of an open file.
type MapRequest struct {
	Handle   Handle
	Writable bool
}

// Text is a message that is one string.
type Text string

// VolumeInfo describes an open volume.
type VolumeInfo struct {
	ID       string
	Version  uint64 // of the last commit
	Anchored uint64 // the version that the anchor names, or 0
	Files    uint64
	// Skipped counts the journal's records that could not be replayed.
	Skipped uint64
	// ReplayedBytes and ReplayTime describe the recovery at opening.
	ReplayedBytes uint64
	ReplayTime    time.Duration
	// KeysDamaged says that only the recovery key opens the volume.
	KeysDamaged bool
}
