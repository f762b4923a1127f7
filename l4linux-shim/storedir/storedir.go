// Package storedir names the files at the top of a store's directory, and replaces one store by another.
//
// The tfs command runs this code outside any sandbox, and so trusts it. The directory is hostile: the package follows no
// link out of the store, and opens nothing that could block. It may import ipc, blockproto, and the internal packages
// staging and vfs.
//
// Unsupported: this package can be imported only because apps and l4linux-shim both need it. The names that tests/api
// records keep working. Other programs should open a store with package apps/system, and replace one with 'tfs backup
// restore'.
package storedir

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// These names lie at the top of a store.
const (
	// KeysName held the key slots of format 1. In format 2 it is the mark, which makes earlier releases refuse the store.
	KeysName = "keys"
	// JournalName is the journal of format 1.
	JournalName = "journal"
	// DraftSuffix ends the name of a file that is about to replace one of these files.
	DraftSuffix = ".new"
	// ImageName holds a VM's disk. Such a store has no other files.
	ImageName = "image"
)

const segmentSuffix, slotsSuffix = ".seg", ".keys"

var format2Name = regexp.MustCompile(`^[0-9a-f]{8}-[0-9a-f]{16}-([0-9a-f]{8}-[0-9a-f]+\.seg|[01]\.keys)$`)

// Owns reports whether the block server could have made a name, and whether the name is that of a directory of containers.
func Owns(name string) (owns, isDirectory bool) {
	number, _ := strconv.ParseUint(name, 16, 52)
	base, isDirectory := strings.TrimSuffix(name, DraftSuffix), name == fmt.Sprintf("%03x", number)
	return isDirectory || base == KeysName || base == JournalName || format2Name.MatchString(name), isDirectory
}

// Inherited returns a task's directory "store", or the staged store in that directory.
func Inherited(isStaged bool) (vfs.Directory, error) {
	top, store, err := staging.Inherited(isStaged)
	if err == nil && isStaged {
		ipc.FD(top).Close()
	}
	return store, err
}
