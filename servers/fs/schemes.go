//go:build !minimal

package fs

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// NeedsTag returns a function that says whether a block would need a tag in the tree of a file with that scheme.
func NeedsTag(scheme fsproto.Scheme) func(block *[fsproto.BlockSize]byte) bool {
	if schemes[scheme] == nil {
		return func(*[fsproto.BlockSize]byte) bool { return true }
	}
	trial, stored := schemes[scheme](make([]byte, 32)), new(crypt.Page)
	return func(block *[fsproto.BlockSize]byte) bool {
		return !trial.Seal(stored, (*crypt.Page)(block), crypt.Tweak{})
	}
}
