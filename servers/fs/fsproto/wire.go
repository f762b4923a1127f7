package fsproto

import "github.com/trustedfs/trustedfs/ipc"

// Wire implements [ipc.Message].
func (h *Handle) Wire(c *ipc.Codec) { ipc.Number(c, h) }

// Wire implements [ipc.Message].
func (t *Text) Wire(c *ipc.Codec) { c.String((*string)(t)) }

// Wire implements [ipc.Message].
func (p *Place) Wire(c *ipc.Codec) {
	p.Handle.Wire(c)
	c.String(&p.Path)
	c.Bool(&p.Follow)
}

// Wire implements [ipc.Message].
func (n *NewFile) Wire(c *ipc.Codec) {
	ipc.Number(c, &n.Mode)
	ipc.Number(c, &n.Device)
	c.String(&n.Target)
	c.Bool(&n.Plaintext)
	ipc.Number(c, &n.Scheme)
	if c.Bool(&n.Owned); n.Owned {
		ipc.Number(c, &n.UID)
		ipc.Number(c, &n.GID)
	}
}

// Wire implements [ipc.Message].
func (r *OpenRequest) Wire(c *ipc.Codec) {
	r.Place.Wire(c)
	ipc.Number(c, &r.Flags)
	r.New.Wire(c)
}

// Wire implements [ipc.Message].
func (o *Opened) Wire(c *ipc.Codec) {
	o.Handle.Wire(c)
	o.Attr.Wire(c)
}

// Wire implements [ipc.Message].
func (r *CreateRequest) Wire(c *ipc.Codec) {
	r.Place.Wire(c)
	r.New.Wire(c)
	c.Bool(&r.Pin)
}

// Wire implements [ipc.Message].
func (a *Affected) Wire(c *ipc.Codec) {
	a.File.Wire(c)
	a.Directory.Wire(c)
}

// Wire implements [ipc.Message].
func (r *Range) Wire(c *ipc.Codec) {
	r.Handle.Wire(c)
	ipc.Number(c, &r.Offset)
	ipc.Number(c, &r.Length)
}

// Wire implements [ipc.Message].
func (p *Progress) Wire(c *ipc.Codec) {
	ipc.Number(c, &p.Offset)
	c.Bool(&p.AtEnd)
}

// Wire implements [ipc.Message].
func (e *Extent) Wire(c *ipc.Codec) {
	ipc.Number(c, &e.End)
	c.Bool(&e.Hole)
}

// Wire implements [ipc.Message].
func (e *Entry) Wire(c *ipc.Codec) {
	c.String(&e.Name)
	ipc.Number(c, &e.File)
	ipc.Number(c, &e.Kind)
	ipc.Number(c, &e.Position)
}

// Wire implements [ipc.Message].
func (l *Listing) Wire(c *ipc.Codec) {
	ipc.List(c, &l.Entries, (*Entry).Wire)
	ipc.Number(c, &l.Next)
	c.Error(&l.Damage)
}

// Wire implements [ipc.Message].
func (r *MoveRequest) Wire(c *ipc.Codec) {
	r.From.Wire(c)
	r.To.Wire(c)
	ipc.Number(c, &r.OnConflict)
}

// Wire implements [ipc.Message].
func (r *SetAttrRequest) Wire(c *ipc.Codec) {
	r.Place.Wire(c)
	ipc.Number(c, &r.Fields)
	r.Attr.Wire(c)
}

// Wire implements [ipc.Message].
func (x *Xattr) Wire(c *ipc.Codec) {
	c.String(&x.Name)
	c.Bytes(&x.Value)
}

// Wire implements [ipc.Message].
func (r *MapRequest) Wire(c *ipc.Codec) {
	r.Handle.Wire(c)
	c.Bool(&r.Writable)
}

// Wire implements [ipc.Message].
func (v *VolumeInfo) Wire(c *ipc.Codec) {
	c.String(&v.ID)
	ipc.Number(c, &v.Version)
	ipc.Number(c, &v.Anchored)
	ipc.Number(c, &v.Files)
	ipc.Number(c, &v.Skipped)
	ipc.Number(c, &v.ReplayedBytes)
	ipc.Number(c, &v.ReplayTime)
	c.Bool(&v.KeysDamaged)
}

// Wire implements [ipc.Message].
func (t *Time) Wire(c *ipc.Codec) {
	ipc.Number(c, &t.Seconds)
	ipc.Number(c, &t.Nanoseconds)
}

// Wire implements [ipc.Message].
func (a *Attr) Wire(c *ipc.Codec) {
	ipc.Number(c, &a.File)
	ipc.Number(c, &a.Mode)
	ipc.Number(c, &a.Links)
	ipc.Number(c, &a.UID)
	ipc.Number(c, &a.GID)
	ipc.Number(c, &a.Blocks)
	ipc.Number(c, &a.Size)
	ipc.Number(c, &a.Device)
	a.Accessed.Wire(c)
	a.Modified.Wire(c)
	a.Changed.Wire(c)
	a.Created.Wire(c)
	c.Bool(&a.Plaintext)
	ipc.Number(c, &a.Scheme)
	c.Bool(&a.HasXattrs)
}
