//go:build !minimal

package volume

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Movable is a volume that can move to another machine's line. During Follow, and from BeginMerge until the end of its
// draft, only calls about the volume's health may be under way.
type Movable interface {
	History() (fsproto.Writers, error)
	OpenLine(state sealedproto.State) (Volume, error)
	Follow(state sealedproto.State) (*Move, error)
	BeginMerge(primary sealedproto.State) (draft Draft, own sealedproto.State, err error)
}

// A Draft is the state of a merge in progress. It ends with an End that succeeds, or else with Abort.
type Draft interface {
	Volume
	Import(request *fsproto.Import) error
	End(lines fsproto.States) (*Move, error)
	Abort()
}

// A Move describes the volume that has replaced another, and has taken over its open files.
type Move struct {
	To Volume
	// Numbers has the open files that may have changed, and their new numbers, or 0 for those that are gone.
	Numbers map[fsproto.FileNumber]fsproto.FileNumber
	// Changes name files by their old numbers. IsUnknown says that there may be more.
	Changes   []fsproto.Change
	IsUnknown bool
}

// NumberOf returns the new number of an open file, or 0 if the file is gone.
func (m *Move) NumberOf(file fsproto.FileNumber) fsproto.FileNumber {
	if number, hasChanged := m.Numbers[file]; hasChanged {
		return number
	}
	return file
}
