// Package uffd is another name for package servers/dataspace/uffd, which is all that it imports. No task links it, so
// nothing trusts it.
//
// Deprecated: This package remains only for the programs that already import it. To map files, use package rm.
package uffd

import "github.com/trustedfs/trustedfs/servers/dataspace/uffd"

type (
	// CopyMode is an alias of [uffd.CopyMode].
	CopyMode = uffd.CopyMode
	// FD is an alias of [uffd.FD].
	FD = uffd.FD
	// Fault is an alias of [uffd.Fault].
	Fault = uffd.Fault
	// Features is an alias of [uffd.Features].
	Features = uffd.Features
	// Range is an alias of [uffd.Range].
	Range = uffd.Range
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
