package transfer

import (
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// This file lets SkipUnchanged walk a tree in a volume with no calls to the fs server beyond those of [Options.List]. A
// stale listing does no harm. It is trusted only to leave a file alone, and a stat just before the change would have
// had the same result.

// findUnchanged sets p.old if the listing shows that the source's copy needs no change.
func (p *pair) findUnchanged() bool {
	to, isInVolume := p.to.(volumePlace)
	if !isInVolume || to.list == nil || to.in == nil || p.isNew {
		return false
	}
	if to.in.listing == nil {
		to.in.listing = to.list(&to.in.attr)
	}
	attr, isListed := to.in.listing[to.name]
	if !isListed || attr.HasXattrs {
		return false
	}
	found := to.infoOf(attr)
	wanted, err := p.wanted()
	if err != nil || !hasMetadata(to, &found, wanted) {
		return false
	}
	isSameFile := passesQuickCheck(&found, wanted) && found.Links == 1 && wanted.Links == 1
	isSameDirectory := found.isDirectory() && (wanted.Scheme == fsproto.Inherit || wanted.Scheme == found.Scheme)
	if p.isUnchanged = isSameFile || isSameDirectory; p.isUnchanged {
		p.old = &found
	}
	return p.isUnchanged
}

// passesQuickCheck reports whether old is a regular file whose content may be taken for the wanted content without
// reading it. As in rsync, the size and the modification time decide.
func passesQuickCheck(old *info, wanted *metadata) bool {
	return old.isRegular() && old.Size == wanted.Size && old.Modified == wanted.Modified && isStoredLike(&wanted.Attr, &old.Attr)
}

// openParent opens the directories above p. They stay closed for as long as every file in them is skipped.
func (p *volumePlace) openParent() (err error) {
	if p.dir == nil {
		p.dir, err = p.in.open()
	}
	return err
}

func (p *pair) openTargetParent() (err error) {
	if to, isInVolume := p.to.(volumePlace); isInVolume && to.dir == nil { // or storing the place again would allocate
		err = to.openParent()
		p.to = to
	}
	return err
}

func (d *volumeDirectory) open() (_ *client.Dir, err error) {
	if err = d.at.openParent(); err == nil && d.opened == nil {
		d.opened, err = d.at.dir.OpenDir(d.at.name)
	}
	return d.opened, err
}

// isUntouched is true of a directory in which everything was skipped.
func isUntouched(target directory) bool {
	inVolume, isInVolume := target.(*volumeDirectory)
	return isInVolume && inVolume.opened == nil
}
