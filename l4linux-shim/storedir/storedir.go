// Package storedir names what lies at the top of a store's directory, and replaces one store by another.
// That runs outside a sandbox, so it follows no link out of the store, and opens nothing that could block.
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

// The names.
const (
	// KeysName held the key slots of format 1. In format 2 it is a mark, for which earlier releases refuse the store.
	KeysName = "keys"
	// JournalName is format 1's.
	JournalName = "journal"
	// DraftSuffix marks the replacement of either.
	DraftSuffix = ".new"
	// ImageName holds a VM's disk, and is then all of the store.
	ImageName = "image"
)

const segmentSuffix, slotsSuffix = ".seg", ".keys"

var format2Name = regexp.MustCompile(`^[0-9a-f]{8}-[0-9a-f]{16}-([0-9a-f]{8}-[0-9a-f]+\.seg|[01]\.keys)$`)

// Owns reports whether the block server could have made a name, and whether as a directory of containers.
func Owns(name string) (owns, isDirectory bool) {
	number, _ := strconv.ParseUint(name, 16, 52)
	base, isDirectory := strings.TrimSuffix(name, DraftSuffix), name == fmt.Sprintf("%03x", number)
	return isDirectory || base == KeysName || base == JournalName || format2Name.MatchString(name), isDirectory
}

// Inherited returns a task's directory "store", or the staged store in that.
func Inherited(isStaged bool) (vfs.Directory, error) {
	top, store, err := staging.Inherited(isStaged)
	if err == nil && isStaged {
		ipc.FD(top).Close()
	}
	return store, err
}
