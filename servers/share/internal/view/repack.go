package view

import (
	"cmp"
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const (
	// totalSlack is the waste that is not worth a rewrite. The writers divide it among them.
	totalSlack = 4 << 20
	// allocationUnit is what a disk takes for the smallest file. Counting it gathers small packs.
	allocationUnit = 4 << 10
	// minSlack is more than a new bundle wastes, so that the next refresh leaves it alone.
	minSlack = 4 * allocationUnit
	// batchSize is about what a bundle takes.
	batchSize = 8 << 20
	// maxCopied bounds the references in memory. Beyond it, the tree is read again.
	maxCopied = 1 << 20
)

// A candidate is an object that is the home of some packs.
type candidate struct {
	size, waste int64
	parts       []*packs.Part
}

func (c *collector) usageOf(part *packs.Part) *usage {
	return c.used[records.Pack{Area: c.slot, Number: part.Number}]
}

// candidates returns the objects with the most wasteful first, and by how much they together exceed twice their
// content.
func (c *collector) candidates() (sorted []*candidate, excess int64) {
	byObject := map[*packs.Object]*candidate{}
	for _, home := range c.locationsIn(c.slot) {
		found, u := byObject[home.In], c.usageOf(home)
		if found == nil {
			size := max((home.In.Size+allocationUnit-1)/allocationUnit*allocationUnit-home.In.TableSize, 1)
			found, excess = &candidate{size: size, waste: size}, excess+size
			byObject[home.In] = found
		}
		found.parts, found.waste, excess = append(found.parts, home), found.waste-u.extents.Bytes(), excess-2*u.content
	}
	return slices.SortedFunc(maps.Values(byObject), func(a, b *candidate) int {
		return cmp.Compare(float64(b.waste)/float64(b.size), float64(a.waste)/float64(a.size))
	}), excess
}

// choose returns the parts to copy. It takes all objects that are mostly unused. It adds further objects until the area
// is within twice its content, if their waste is worth it.
func (c *collector) choose() []*packs.Part {
	var chosen []*candidate
	var writers cover.Set
	for _, z := range c.policy.Zones {
		writers = writers.Union(z.Writers)
	}
	allowed, gain := max(c.slack/int64(len(slices.Collect(writers.All()))), min(c.slack, minSlack)), int64(0)
	candidates, excess := c.candidates()
	for _, next := range candidates {
		if 2*next.waste > next.size || excess > allowed && gain < excess && 16*next.waste > next.size {
			chosen, gain = append(chosen, next), gain+next.waste
		}
	}
	if gain <= allowed {
		return nil
	}
	return inOrder(chosen)
}

// inOrder sorts parts by number, so that the names of bundles admit few packs. It does so only within
// batches of whole objects, or on a full disk no old bundle would be freed until nearly all were copied.
func inOrder(chosen []*candidate) (parts []*packs.Part) {
	byNumber := func(a, b *packs.Part) int { return cmp.Compare(a.Number, b.Number) }
	for _, next := range chosen {
		slices.SortFunc(next.parts, byNumber)
	}
	slices.SortFunc(chosen, func(a, b *candidate) int { return byNumber(a.parts[0], b.parts[0]) })
	start, size := 0, int64(0)
	for _, next := range chosen {
		if size += next.size - next.waste; size > batchSize {
			slices.SortFunc(parts[start:], byNumber)
			start, size = len(parts), next.size-next.waste
		}
		parts = append(parts, next.parts...)
	}
	slices.SortFunc(parts[start:], byNumber)
	return parts
}

// repack copies the used parts of wasteful objects into bundles. Without a grace time it needs room for only a bundle
// or two at a time.
func (c *collector) repack() error {
	parts := c.choose()
	if len(parts) == 0 {
		return nil
	}
	if !c.heads[c.slot].HasBundles {
		if err := c.commitMerged(func(head *records.Head) { head.HasBundles = true }); err != nil {
			return err
		}
		log.Print("packs are rewritten for the first time, so the share has format 2 from now on, which earlier releases refuse")
		if err := c.loadUsage(); err != nil { // that commit has merged
			return err
		}
		return c.repack()
	}
	r := &repacker{collector: c, generation: c.areas[c.slot][0].Generation + 1}
	if r.generation == 0 {
		return fmt.Errorf("%w: no member has made %s", ipc.ErrIntegrity, c.areas[c.slot][0].Name)
	}
	err := r.copyAll(parts)
	return cmp.Or(err, c.sweep())
}

type repacker struct {
	*collector
	generation uint32
	bundle     packs.Bundle
	sources    []*packs.Part // of that bundle
}

func (r *repacker) copyAll(parts []*packs.Part) error {
	for len(parts) > 0 {
		blobs, count := map[records.Pack][]records.Ref{}, 0
		for total := 0; count < len(parts) && total < maxCopied; count++ {
			total += r.usageOf(parts[count]).blobs
			blobs[records.Pack{Area: r.slot, Number: parts[count].Number}] = nil
		}
		if err := r.markUsed(func(ref records.Ref, _ bool) {
			if others, isWanted := blobs[ref.Pack]; isWanted {
				blobs[ref.Pack] = append(others, ref)
			}
		}); err != nil {
			return err
		}
		for _, part := range parts[:count] {
			if err := r.copy(part, blobs[records.Pack{Area: r.slot, Number: part.Number}]); err != nil {
				return err
			}
		}
		parts = parts[count:]
	}
	return r.store()
}

// copy leaves a damaged pack where it is, since a good copy of it may yet turn up.
func (r *repacker) copy(part *packs.Part, blobs []records.Ref) error {
	if !r.bundle.Admits(part.Number) {
		if err := r.store(); err != nil {
			return err
		}
	}
	err := r.packs.Copy(&r.bundle, part, blobs)
	if errors.Is(err, ipc.ErrIntegrity) {
		r.Failure = cmp.Or(r.Failure, err)
		return nil
	}
	if r.sources = append(r.sources, part); err != nil || !r.bundle.IsFull() {
		return err
	}
	return r.store()
}

// isUnchangedCopy reports whether the bundle would be the same as one that there is.
func (r *repacker) isUnchangedCopy() bool {
	source, copied := r.sources[0].In, int64(0)
	for _, part := range r.sources {
		if copied += r.usageOf(part).extents.Bytes(); part.In != source {
			return false
		}
	}
	return copied == source.Size-source.TableSize
}

func (r *repacker) store() error {
	defer func() { r.bundle, r.sources = packs.Bundle{}, nil }()
	if len(r.sources) == 0 || r.isUnchangedCopy() {
		return nil
	}
	bundle, err := r.packs.PutBundle(&r.bundle, r.generation)
	if err != nil {
		return fmt.Errorf("rewriting packs: %w", err)
	}
	r.areas[r.slot], r.Rewritten = slices.Insert(r.areas[r.slot], 0, bundle), r.Rewritten+uint64(bundle.Size)
	if r.grace > 0 {
		return nil
	}
	return r.sweep()
}
