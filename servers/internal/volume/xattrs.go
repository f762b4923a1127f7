//go:build !minimal

package volume

import (
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// EditXattrs returns a copy of xattrs with one set or removed.
func EditXattrs(xattrs fsproto.Xattrs, xattr fsproto.Xattr, remove bool) (fsproto.Xattrs, error) {
	if name := xattr.Name; name == "" || len(name) > fsproto.MaxName || strings.Contains(name, "\x00") {
		return nil, Limit(syscall.ERANGE, "an extended attribute's name has 1 to 255 bytes, none of them zero")
	}
	i, found := slices.BinarySearchFunc(xattrs, xattr.Name, func(x fsproto.Xattr, name string) int { return strings.Compare(x.Name, name) })
	if xattrs = slices.Clone(xattrs); found {
		xattrs = slices.Delete(xattrs, i, i+1)
	} else if remove {
		return nil, syscall.ENODATA
	}
	if !remove {
		xattrs = slices.Insert(xattrs, i, xattr)
	}
	if len(ipc.Marshal(&xattrs)) > fsproto.MaxXattrBytes {
		return nil, Limit(syscall.ENOSPC, "a file's extended attributes can take at most 32 KiB")
	}
	return xattrs, nil
}
