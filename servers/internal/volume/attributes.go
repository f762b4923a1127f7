package volume

import (
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// CopyFields sets the selected fields of to, apart from the scheme.
func CopyFields(to *fsproto.Attr, fields fsproto.Fields, from *fsproto.Attr) error {
	if max(from.Accessed.Nanoseconds, from.Modified.Nanoseconds, from.Changed.Nanoseconds) >= uint32(time.Second) {
		return syscall.EINVAL
	}
	if fields&fsproto.SetPermissions != 0 {
		to.Mode = to.Mode.Kind() | from.Mode&fsproto.PermissionMask
	}
	if fields&fsproto.SetUID != 0 {
		to.UID = from.UID
	}
	if fields&fsproto.SetGID != 0 {
		to.GID = from.GID
	}
	if fields&fsproto.SetAccessed != 0 {
		to.Accessed = from.Accessed
	}
	if fields&fsproto.SetModified != 0 {
		to.Modified = from.Modified
	}
	if fields&fsproto.SetChanged != 0 {
		to.Changed = from.Changed
	}
	return nil
}
