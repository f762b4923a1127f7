// Package uffd is another name for package servers/dataspace/uffd, which is all that it imports. No task links it, so
// nothing trusts it.
//
// Deprecated: This package remains only for the programs that already import it. To map files, use package rm.
package uffd

import "github.com/trustedfs/trustedfs/servers/dataspace/uffd"

// These are the types of package servers/dataspace/uffd.
type (
	CopyMode = uffd.CopyMode
	FD       = uffd.FD
	Fault    = uffd.Fault
	Features = uffd.Features
	Range    = uffd.Range
)

// These are the constants of package servers/dataspace/uffd.
const (
	DontWake       = uffd.DontWake
	IoctlWake      = uffd.IoctlWake
	WriteProtected = uffd.WriteProtected
)

// Open returns a userfaultfd for faults in user mode, which needs no privilege.
func Open() (FD, Features, error) { return uffd.Open() }

// RangeOf returns where memory lies in this process.
func RangeOf(memory []byte) Range { return uffd.RangeOf(memory) }
