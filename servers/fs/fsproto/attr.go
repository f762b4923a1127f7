package fsproto

import (
	"io/fs"
	"time"
)

// A Mode is a file's kind and permissions, as in stat(2).
type Mode uint32

// The parts of a [Mode].
const (
	KindMask       Mode = 0o170000
	PermissionMask Mode = 0o7777

	KindFIFO        Mode = 0o010000
	KindCharDevice  Mode = 0o020000
	KindDirectory   Mode = 0o040000
	KindBlockDevice Mode = 0o060000
	KindRegular     Mode = 0o100000
	KindSymlink     Mode = 0o120000
	KindSocket      Mode = 0o140000
)

var kinds = map[Mode]fs.FileMode{
	KindFIFO: fs.ModeNamedPipe, KindCharDevice: fs.ModeDevice | fs.ModeCharDevice, KindDirectory: fs.ModeDir,
	KindBlockDevice: fs.ModeDevice, KindRegular: 0, KindSymlink: fs.ModeSymlink, KindSocket: fs.ModeSocket,
}

// Kind returns m without its permissions.
func (m Mode) Kind() Mode { return m & KindMask }

// Valid reports whether m is a known kind and permissions, and nothing else.
func (m Mode) Valid() bool {
	_, known := kinds[m&^PermissionMask]
	return known
}

// A Time counts from 1970 in UTC.
type Time struct {
	Seconds     int64
	Nanoseconds uint32
}

// TimeOf converts from Go's form.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t to Go's form.
func (t Time) Time() time.Time { return time.Unix(t.Seconds, int64(t.Nanoseconds)) }

// Attr describes a file. Reading does not change Accessed.
type Attr struct {
	File                                 FileNumber
	Mode                                 Mode
	Links, UID, GID                      uint32
	Blocks                               uint64 // how many blocks of 4 KiB hold content; this can be too high after a sparse file has shrunk
	Size, Device                         uint64
	Accessed, Modified, Changed, Created Time
	Plaintext                            bool
	Scheme                               Scheme // of a regular file; of a directory, the one that new files inherit
	HasXattrs                            bool
}
