package view

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// A zone is one that this member can read.
type zone struct {
	records.Zone
	records.ZoneKeys
	// holder is a directory that no path leads to. Its child "" lies at the zone's path, and
	// any others, which conflicts have made, at that path with their keys appended.
	holder *node
	isGone bool // from the policy, or from what this member may read
	// hasLostWriter holds from a revocation until the next merge.
	hasLostWriter bool
	// committed is this process's last commit here, until the owner is known to have read it.
	committed uint64
}

func (s *Share) newZone(stored records.Zone, keys records.ZoneKeys) *zone {
	z := &zone{Zone: stored, ZoneKeys: keys, holder: s.newNode(&records.Entry{Mode: fsproto.KindDirectory})}
	z.holder.zone = z
	return z
}

// holds reports whether the holder may have such a key.
func (z *zone) holds(key string) bool {
	base, _ := splitConflict(key)
	return key == "" || base == "" && z.Path != ""
}

var (
	errNotReadable = fmt.Errorf("%w: no grant lets this key read there", ipc.ErrDenied)
	errNotWritable = fmt.Errorf("%w: no grant lets this key write there", ipc.ErrDenied)
)

func (z *zone) checkWritable() error {
	if z != nil && (z.Signer == nil || z.isGone) {
		return errNotWritable
	}
	return nil
}

// ways has, for each directory that leads to a zone, the names that do. A name has the zone if that begins there.
type ways map[string]map[string]*zone

func split(inShare string) (directory, name string) {
	directory, name = path.Split(inShare)
	return strings.TrimSuffix(directory, "/"), name
}

func isAtOrBelow(inShare, directory string) bool {
	return inShare == directory || strings.HasPrefix(inShare, directory+"/")
}

// findWays follows a change of the zones or of their paths.
func (s *Share) findWays() {
	before, top := s.ways, s.top
	s.ways = ways{}
	if i := slices.IndexFunc(s.zones, func(z *zone) bool { return z.Path == "" }); i >= 0 {
		s.top = s.zones[i]
	} else {
		s.top = s.newZone(records.Zone{}, records.ZoneKeys{})
		s.top.holder.children = map[string]*node{"": s.newWay()}
		s.top.holder.children[""].parent = s.top.holder
	}
	for _, z := range s.zones {
		for at, begins := z.Path, z; at != ""; begins = nil {
			directory, name := split(at)
			if s.ways[directory] == nil {
				s.ways[directory] = map[string]*zone{}
			}
			if at = directory; s.ways[directory][name] == nil {
				s.ways[directory][name] = begins
			}
		}
	}
	if top != nil && top != s.top {
		if top.isGone = true; top.holder.children[""] != nil {
			for name := range top.holder.children[""].children {
				s.announceName(top.holder.children[""], name)
			}
		}
	}
	for _, all := range []ways{before, s.ways} {
		for directory, names := range all {
			for name := range names {
				s.announcePath(directory + "/" + name)
			}
		}
	}
}

// newWay returns a directory that is there only because a zone lies below it.
func (s *Share) newWay() *node {
	n := s.newFile(fsproto.KindDirectory | 0o755)
	n.displaced = true
	return n
}

// followPolicy keeps the nodes of the zones that stay.
func (s *Share) followPolicy() {
	before := map[records.ZoneID]*zone{}
	for _, z := range s.zones {
		before[z.ID] = z
	}
	s.zones = nil
	for _, stored := range s.policy.Zones {
		keys, isReadable := s.keys[stored.ID]
		z := before[stored.ID]
		if !isReadable {
			continue
		}
		if z == nil || z.holder.dirty && keys.Signer == nil {
			z = s.newZone(stored, keys)
		} else {
			delete(before, z.ID)
		}
		z.hasLostWriter = z.hasLostWriter || !stored.Writers.Contains(z.Writers)
		z.Zone, z.ZoneKeys, s.zones = stored, keys, append(s.zones, z)
		s.repeatVoidCommit(z)
	}
	for _, z := range before {
		z.isGone = true
		s.checkEnded(z)
	}
	s.findWays()
}

// A spot is where a name of a directory is kept: in that directory, or in a zone's holder.
type spot struct {
	parent *node
	key    string
}

func (at spot) node() *node { return at.parent.children[at.key] }

// waysIn returns none unless directory leads to a zone.
func (s *Share) waysIn(directory *node) map[string]*zone {
	if len(s.ways) == 0 || !directory.isNamed() {
		return nil
	}
	return s.ways[directory.path()]
}

func (s *Share) spotOf(directory *node, name string) spot {
	ways := s.waysIn(directory)
	if z := ways[name]; z != nil {
		return spot{z.holder, ""}
	}
	if base, suffix := splitConflict(name); ways[base] != nil && ways[base].holder.children[suffix] != nil {
		return spot{ways[base].holder, suffix}
	}
	return spot{directory, name}
}

// find is spotOf that first makes sure of what zones need. A writer who had not heard of
// one may have left a file at its name or in its way, or removed that way.
func (s *Share) find(directory *node, name string) (spot, error) {
	if err := s.load(directory); err != nil {
		return spot{}, err
	}
	at := s.spotOf(directory, name)
	if _, isWay := s.waysIn(directory)[name]; !isWay {
		return at, nil
	}
	if hidden := directory.children[name]; hidden != nil && at.parent != directory {
		s.moveAside(hidden)
	}
	if err := s.load(at.parent); err != nil || s.ways[directory.pathOf(name)] == nil {
		return at, err
	}
	if n := at.node(); n != nil && !n.IsDirectory() {
		s.moveAside(n)
	}
	if at.node() == nil {
		at.parent.markUnsaved()
		s.attach(at.parent, at.key, s.newWay())
	}
	return at, nil
}

// moveAside counts as this member's change, since others may still have n under its name.
func (s *Share) moveAside(n *node) {
	if n.pending = true; s.Mode.Writes() && n.home().Signer != nil {
		n.parent.markDirty()
	}
	s.keepBeside(spot{n.parent, n.Name}, n)
}

// inMemory returns the node at a path, if all on the way has been read.
func (s *Share) inMemory(inShare string) *node {
	n := s.top.holder.children[""]
	for name := range strings.SplitSeq(inShare, "/") {
		if name != "" && n != nil {
			n = s.spotOf(n, name).node()
		}
	}
	return n
}

func (s *Share) announcePath(inShare string) {
	directory, name := split(inShare)
	if n := s.inMemory(directory); n != nil && name != "" {
		s.announceName(n, name)
	}
}
