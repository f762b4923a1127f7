package view

import (
	"cmp"
	"errors"
	"log"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Refresh commits even if nothing has changed. The owner's head then has the time, and any new terms.
func (s *Share) Refresh(terms shareproto.Terms) error {
	return s.update(volume.Place{}, unhindered, func() error {
		return s.commit(func() error {
			if changes := terms.MaxAge > 0 || terms.Skew >= 0; changes && !s.isOwner() {
				return ipc.Explain(ipc.ErrDenied, "only the share's owner can set its terms")
			} else if changes {
				head := *s.owner()
				head.Terms.MaxAge = cmp.Or(max(terms.MaxAge, 0), head.Terms.MaxAge)
				if s.heads[s.slot] = &head; terms.Skew >= 0 {
					head.Terms.Skew = terms.Skew
				}
			}
			for _, z := range s.zones {
				// The owner's own state must stay whole, since --discard falls back on it.
				isOthers := z.holder.Made.Of(s.slot) == 0
				if z.Signer != nil && z.holder.unsaved || s.isOwner() && isOthers {
					z.holder.markDirty()
				}
			}
			s.isRenewalDue, s.isCatchingUp = s.isOwner(), s.isOwner()
			return nil
		})
	})
}

// An unused object is noted with the time at which it was first found so. Readers, and writers
// who have yet to commit, may need it for as long as their state is fresh.
//
// The storage could alter these notes, but only to remove what it could remove anyway.
type unused struct {
	name  string
	since int64
}

type unusedList []unused

// maxUnused keeps the list within one small object. The rest are noted as these go.
const maxUnused = 10_000

func (l *unusedList) Wire(c *ipc.Codec) {
	ipc.List(c, l, func(u *unused, c *ipc.Codec) {
		c.String(&u.name)
		ipc.Number(c, &u.since)
	})
}

// Collect removes the packs of this member that nothing has needed for a while, and the owner also
// those of former writers. It must follow [Share.Refresh], and removes nothing unless it can read all.
func (s *Share) Collect(grace time.Duration) (removed shareproto.Count, err error) {
	err = s.update(volume.Place{}, unhindered, func() error {
		if grace < 0 {
			grace = max(s.owner().Terms.MaxAge, s.owner().Terms.MaxAge+s.owner().Terms.Skew) // the sum may overflow
		}
		used, err := s.usedPacks()
		if err != nil {
			return err
		}
		found, err := s.findUnused(used)
		if err == nil {
			removed, err = s.removeOld(found, grace)
		}
		return err
	})
	return removed, err
}

// usedPacks passes over the zones that this member cannot write: within the maximum age, the owner has moved those out of their packs.
func (s *Share) usedPacks() (map[string]bool, error) {
	m := marker{s, map[records.Pack]bool{s.owner().Policy.Pack: true}, map[reading]bool{}}
	for _, member := range s.policy.Members {
		m.packs[member.Keys.Pack] = true
	}
	for _, z := range s.zones {
		if z.Signer != nil && (z.holder.dirty || z.holder.unsaved) || len(s.opened) > 0 || len(s.Ignored) > 0 {
			return nil, ipc.Explain(syscall.EBUSY, "the share is changing, so nothing was removed")
		}
		if z.Signer != nil {
			if err := m.mark(z.holder); err != nil {
				return nil, err
			}
		}
	}
	used := map[string]bool{}
	for pack := range m.packs {
		used[s.packs.Name(pack)] = true
	}
	return used, nil
}

type marker struct {
	*Share
	packs map[records.Pack]bool
	read  map[reading]bool
}

// A reading is a blob and what it is taken for, or a writer could hide the children of another's by naming it first.
type reading struct {
	records.Content
	isListing bool
}

func (m marker) visit(blob reading) (isNew bool) {
	if m.packs[blob.Root.Pack] = true; blob.Height == 0 && !blob.isListing || m.read[blob] {
		return false
	}
	m.read[blob] = true
	return true
}

// mark keeps no more than one directory of each level in memory.
func (m marker) mark(n *node) error {
	if !n.IsDirectory() {
		return m.trees.Walk(&n.Content, func(ref records.Ref, level uint8) bool {
			return m.visit(reading{Content: records.Content{Key: n.Key, Height: level, Root: ref}})
		})
	}
	if !m.visit(reading{n.Content, true}) {
		return nil
	}
	listing, err := m.readListing(n, &n.Entry)
	for i := 0; i < len(listing) && err == nil; i++ {
		err = m.mark(&node{Entry: listing[i], parent: n})
	}
	return err
}

func (s *Share) findUnused(used map[string]bool) (found []objects.Object, err error) {
	for slot := range s.policy.Members {
		if slot := cover.Slot(slot); slot != s.slot && (!s.isOwner() || s.heads[slot] != nil) {
			continue
		}
		area := s.policy.Area(cover.Slot(slot))
		all, err := s.Storage.List(area)
		if err != nil {
			return nil, err
		}
		for _, object := range all {
			isOurs := strings.HasSuffix(object.Name, packs.Suffix) || strings.HasSuffix(object.Name, objects.DraftSuffix)
			if isOurs = isOurs && len(object.Name) < 40 && records.IsName(object.Name); isOurs && !used[path.Join(area, object.Name)] {
				found = append(found, objects.Object{Name: path.Join(area, object.Name), Size: object.Size})
			}
		}
	}
	return found, nil
}

func (s *Share) removeOld(found []objects.Object, grace time.Duration) (removed shareproto.Count, err error) {
	notes := s.policy.Area(s.slot) + "/unused"
	var before, after unusedList
	if encoded, err := s.Storage.ReadSmall(notes); err == nil {
		_ = ipc.Unmarshal(encoded, &before) // without them, the wait begins again
	} else if !errors.Is(err, syscall.ENOENT) {
		return 0, err
	}
	noted := map[string]int64{}
	for _, u := range before {
		noted[u.name] = u.since
	}
	for _, object := range found {
		since := cmp.Or(noted[object.Name], time.Now().UnixNano())
		if time.Since(time.Unix(0, since)) < grace {
			after = append(after, unused{object.Name, since})
		} else if err := s.Storage.Remove(object.Name); err != nil {
			log.Printf("%s stays: %v", object.Name, err) // the area may be closed even to the owner
		} else {
			removed += shareproto.Count(max(object.Size, 0))
		}
	}
	slices.SortStableFunc(after, func(a, b unused) int { return cmp.Compare(a.since, b.since) })
	if after = after[:min(len(after), maxUnused)]; slices.Equal(before, after) {
		return removed, nil
	}
	return removed, s.Storage.Write(notes, ipc.Marshal(&after))
}
