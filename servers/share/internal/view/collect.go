package view

import (
	"cmp"
	"errors"
	"log"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Space is freed in two steps. What is in use of a mostly unused object is copied to a bundle (repack.go), which
// makes that object unused. An object is removed once it has been unused for the grace time. So no blob
// goes sooner than that after its last use, and a sync client has that long to deliver the bundle.

// A collector frees space in this member's area. The owner's collector also removes objects from the areas of former
// writers.
type collector struct {
	*Share
	shareproto.Repacked
	grace time.Duration
	began time.Time // decides what is due, so that nothing falls due after the bundles have been verified

	areas   map[cover.Slot][]*packs.Object // the newest generation first
	used    map[records.Pack]*usage
	isWhole map[*packs.Object]bool // of the bundles that were verified

	noted     unusedSince
	notePages int
}

// Collect frees space. It must follow [Share.Refresh], and does nothing unless it can read all directories and nodes.
func (s *Share) Collect(asked shareproto.Repacking) (shareproto.Repacked, error) {
	c := &collector{Share: s, grace: time.Duration(asked.Grace), began: time.Now(), isWhole: map[*packs.Object]bool{}}
	err := s.update(volume.Place{}, alwaysAdmitted, func() error {
		if len(s.opened) > 0 || len(s.Ignored) > 0 {
			return ipc.Explain(syscall.EBUSY, "the share is changing, so nothing was removed")
		}
		lock, err := s.Memory.LockCollecting(s.id)
		if err != nil {
			return err
		}
		defer lock.Close()
		if c.noted, c.notePages, err = s.readNotes(); err != nil {
			return err
		}
		if err := c.loadUsage(); err != nil {
			return err
		}
		if err := c.sweep(); err != nil { // sweeping comes first, since it may make the room for repacking
			return err
		}
		if !asked.OnlyRemoves {
			err = c.repack()
		}
		c.noteOthersSpace()
		return err
	})
	return c.Repacked, err
}

// loadUsage lists the objects before it merges and marks, so that it takes no pack of a later commit for unused.
func (c *collector) loadUsage() (err error) {
	if err := c.list(); err != nil {
		return err
	}
	if err := c.catchUp(); err != nil {
		return err
	}
	// Another command may just have let a former writer write again.
	maps.DeleteFunc(c.areas, func(slot cover.Slot, _ []*packs.Object) bool { return !c.maintains(slot) })
	if c.used, err = c.usedPacks(); err != nil {
		return err
	}
	return c.readTables()
}

// readTables passes over the bundles that can have nothing in use, with which a former writer could fill the owner's memory.
func (c *collector) readTables() error {
	numbers := map[cover.Slot][]uint64{}
	for pack := range c.used {
		numbers[pack.Area] = append(numbers[pack.Area], pack.Number)
	}
	for area, objects := range c.areas {
		slices.Sort(numbers[area])
		for _, o := range objects {
			if !o.MayHoldAny(numbers[area]) {
				continue
			}
			if err := c.packs.ReadTable(o); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *collector) maintains(slot cover.Slot) bool {
	if slot == c.slot {
		return c.heads[slot] != nil
	}
	return c.isOwner() && c.heads[slot] == nil
}

func (c *collector) list() (err error) {
	terms := c.owner().Terms
	usual := max(terms.MaxAge, terms.MaxAge+terms.Skew) // the sum may overflow
	if c.grace < 0 {
		c.grace = usual
	}
	if !c.isDirty() { // then no commit will refer to what this process has stored in vain
		c.endWriting()
	}
	if c.grace < usual {
		switch lock, err := c.Memory.ExcludeWriting(c.id); {
		case errors.Is(err, syscall.EWOULDBLOCK):
			log.Print("another command is writing to the share from this machine, so the grace time is not shortened")
			c.grace = usual
		case err != nil:
			return err
		default:
			defer lock.Close()
		}
	}
	c.areas = map[cover.Slot][]*packs.Object{}
	for slot := 0; slot < len(c.policy.Members) && err == nil; slot++ {
		if slot := cover.Slot(slot); c.maintains(slot) {
			c.areas[slot], err = c.packs.List(slot)
		}
	}
	return err
}

// packLocations says where each pack of an area is kept. A pack's home is the newest part that has all its used blobs.
type packLocations map[uint64]*packs.Part

func (c *collector) locationsIn(area cover.Slot) packLocations {
	found := packLocations{}
	for _, o := range c.areas[area] {
		if isWhole, isVerified := c.isWhole[o]; isVerified && !isWhole {
			continue
		}
		for i := range o.Parts {
			part := &o.Parts[i]
			if u := c.used[records.Pack{Area: area, Number: part.Number}]; u != nil && found[part.Number] == nil && part.Cover(u.extents) {
				found[part.Number] = part
			}
		}
	}
	return found
}

// unusedIn returns the objects that are no pack's home. If a used pack has no home, every object that may hold some of
// it counts as used.
func (c *collector) unusedIn(area cover.Slot, kept packLocations) []*packs.Object {
	isUsed := map[string]bool{}
	for pack := range c.used {
		if pack.Area != area {
			continue
		}
		if home := kept[pack.Number]; home != nil {
			isUsed[home.In.Name] = true
			continue
		}
		isUsed[c.packs.Name(pack)] = true
		for _, o := range c.areas[area] {
			if o.MayHold(pack.Number) {
				isUsed[o.Name] = true
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(c.areas[area]), func(o *packs.Object) bool { return isUsed[o.Name] })
}

func (c *collector) isDue(o *packs.Object) bool {
	since, isNoted := c.noted[o.Name]
	return c.grace == 0 || isNoted && c.began.Sub(time.Unix(0, since)) >= c.grace
}

// verifiedUnusedIn first reads the bundles that are about to become the only copies of something.
func (c *collector) verifiedUnusedIn(area cover.Slot) ([]*packs.Object, error) {
	kept := c.locationsIn(area)
	unused, areWhole := c.unusedIn(area, kept), true
	for _, o := range unused {
		if !c.isDue(o) {
			continue
		}
		for _, home := range kept.replacing(o) {
			if _, isVerified := c.isWhole[home]; isVerified {
				continue
			}
			isWhole, err := c.packs.IsIntact(home)
			if err != nil {
				return nil, err
			}
			if c.isWhole[home] = isWhole; !isWhole {
				log.Printf("%s is damaged, so the older copies of what it holds are kept", home.Name)
				areWhole = false
			}
		}
	}
	if !areWhole {
		return c.verifiedUnusedIn(area)
	}
	return unused, nil
}

// replacing returns the bundles that have taken an object's place.
func (h packLocations) replacing(o *packs.Object) (bundles []*packs.Object) {
	for _, part := range o.Parts {
		if home := h[part.Number]; home != nil && home.In.Generation > 0 {
			bundles = append(bundles, home.In)
		}
	}
	return bundles
}

// sweep removes the unused objects that are due, and notes the others.
func (c *collector) sweep() (err error) {
	waiting := unusedSince{}
	c.Waiting, c.Stored = 0, 0
	for area := range c.areas {
		unused, err := c.verifiedUnusedIn(area)
		if err != nil {
			return err
		}
		isGone := map[*packs.Object]bool{}
		for _, o := range unused {
			if !c.isDue(o) {
				waiting[o.Name], c.Waiting = cmp.Or(c.noted[o.Name], time.Now().UnixNano()), c.Waiting+uint64(o.Size)
			} else if err := c.Storage.Remove(o.Name); err != nil {
				log.Printf("%s stays: %v", o.Name, err) // the area may be closed even to the owner
			} else {
				isGone[o], c.Removed = true, c.Removed+uint64(o.Size)
			}
		}
		c.areas[area] = slices.DeleteFunc(c.areas[area], func(o *packs.Object) bool { return isGone[o] })
		c.Stored += uint64(sizeOf(c.areas[area]))
	}
	if !maps.Equal(waiting, c.noted) {
		c.noted = waiting
		c.notePages, err = c.writeNotes(waiting, c.notePages)
	}
	return err
}

func sizeOf(objects []*packs.Object) (sum int64) {
	for _, o := range objects {
		sum += o.Size
	}
	return sum
}

// noteOthersSpace lists the writers whose own refresh would free much space. Only the owner can tell, since only the
// owner knows all that is in use.
func (c *collector) noteOthersSpace() {
	const maxNamed = 100
	inUse := map[cover.Slot]int64{}
	for pack, u := range c.used {
		inUse[pack.Area] += u.extents.Bytes()
	}
	for _, slot := range slices.Sorted(maps.Keys(c.heads)) {
		if !c.isOwner() || slot == c.slot || len(c.Others) == maxNamed {
			continue
		}
		objects, _ := c.packs.List(slot) // it is only advice
		if unused := sizeOf(objects) - inUse[slot]; unused > inUse[slot]+totalSlack {
			c.Others = append(c.Others, shareproto.UnusedSpace{Member: c.policy.Members[slot].Fingerprint, Bytes: uint64(unused)})
		}
	}
}

// beginWriting keeps a refresh on this machine from removing packs before they are committed, however short its grace time.
func (s *Share) beginWriting() error {
	if s.writing != nil {
		return nil
	}
	lock, err := s.Memory.LockWriting(s.id)
	if err == nil {
		s.writing = &lock
	}
	return err
}

func (s *Share) endWriting() {
	if s.writing != nil {
		s.writing.Close()
		s.writing = nil
	}
}

// mayLinkStoredFile reports whether a later commit may give a name to blocks that are stored already.
func (s *Share) mayLinkStoredFile() bool {
	for _, n := range s.opened {
		if n.owningZone() == nil && n.Root.Length > 0 {
			return true
		}
	}
	return false
}
