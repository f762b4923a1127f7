// Package protocol is the protocol between an app and the region mapper. One capability stands for one address space.
//
// The app trusts the region mapper, which trusts no app. Of this module, the package may import only ipc and dsproto.
package protocol

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
)

// MaxRegions bounds the regions of one address space.
const MaxRegions = 256

// The region mapper's calls.
const (
	OpBegin  = 1 | ipc.NeedsRead // FD of a userfaultfd → Empty
	OpAdd    = 2 | ipc.NeedsRead // FD of a dataspace → Added
	OpPlace  = 3 | ipc.NeedsRead // Placement → Empty, once the memory is mapped and registered
	OpSync   = 4 | ipc.NeedsRead // Region → Empty
	OpRemove = 5 | ipc.NeedsRead // Region → Outcome of writing back
	OpCause  = 6 | ipc.NeedsRead // Access → Outcome: why touching it failed, if a pager knows

	// OpOfferShortPath asks whether a region's provider will read its faults itself. Region → Empty.
	OpOfferShortPath = 7 | ipc.NeedsRead
	// OpPlaceOnShortPath takes the place of OpPlace after OpOfferShortPath has succeeded. ShortPlacement → Empty.
	OpPlaceOnShortPath = 8 | ipc.NeedsRead
)

// A Region is a number below [MaxRegions].
type Region uint16

// Wire implements [ipc.Message].
func (r *Region) Wire(c *ipc.Codec) { ipc.Number(c, r) }

// Added is a region that is not yet placed, and the memory to map for it.
type Added struct {
	Region Region
	Memory dsproto.Memory
}

// Wire implements [ipc.Message].
func (a *Added) Wire(c *ipc.Codec) {
	a.Region.Wire(c)
	a.Memory.Wire(c)
}

// A Placement says where a span of the file is mapped.
type Placement struct {
	Region  Region
	Address uint64
	Span    dsproto.Span
}

// Wire implements [ipc.Message].
func (p *Placement) Wire(c *ipc.Codec) {
	p.Region.Wire(c)
	ipc.Number(c, &p.Address)
	p.Span.Wire(c)
}

// A ShortPlacement is a region that is registered with a userfaultfd of its own.
type ShortPlacement struct {
	Placement
	Faults ipc.FD
}

// Wire implements [ipc.Message].
func (p *ShortPlacement) Wire(c *ipc.Codec) {
	p.Placement.Wire(c)
	c.FD(&p.Faults)
}

// An Access is an address in a region.
type Access struct {
	Region  Region
	Address uint64
}

// Wire implements [ipc.Message].
func (a *Access) Wire(c *ipc.Codec) {
	a.Region.Wire(c)
	ipc.Number(c, &a.Address)
}

// An Outcome carries a failure of the provider. Because it comes in a successful reply, it also shows that the region
// mapper is alive.
type Outcome struct{ Err error }

// Wire implements [ipc.Message].
func (o *Outcome) Wire(c *ipc.Codec) { c.Error(&o.Err) }
