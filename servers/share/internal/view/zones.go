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

// A zone is a zone of the policy that this member can read.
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

// zonePaths has, for each directory on the path to a zone, the names that lead on to a zone. A name maps to the zone
// that begins there, or to nil.
type zonePaths map[string]map[string]*zone

func split(inShare string) (directory, name string) {
	directory, name = path.Split(inShare)
	return strings.TrimSuffix(directory, "/"), name
}

func isAtOrBelow(inShare, directory string) bool {
	return inShare == directory || strings.HasPrefix(inShare, directory+"/")
}

// indexZonePaths rebuilds zonePaths. Call it after a change of the zones or of their paths.
func (s *Share) indexZonePaths() {
	before, top := s.zonePaths, s.top
	s.zonePaths = zonePaths{}
	if i := slices.IndexFunc(s.zones, func(z *zone) bool { return z.Path == "" }); i >= 0 {
		s.top = s.zones[i]
	} else {
		s.top = s.newZone(records.Zone{}, records.ZoneKeys{})
		s.top.holder.children = map[string]*node{"": s.newImplicitDirectory()}
		s.top.holder.children[""].parent = s.top.holder
	}
	for _, z := range s.zones {
		for at, begins := z.Path, z; at != ""; begins = nil {
			directory, name := split(at)
			if s.zonePaths[directory] == nil {
				s.zonePaths[directory] = map[string]*zone{}
			}
			if at = directory; s.zonePaths[directory][name] == nil {
				s.zonePaths[directory][name] = begins
			}
		}
	}
	if top != nil && top != s.top {
		if top.isGone = true; top.holder.children[""] != nil {
			for name := range top.holder.children[""].children {
				s.notifyName(top.holder.children[""], name)
			}
		}
	}
	for _, all := range []zonePaths{before, s.zonePaths} {
		for directory, names := range all {
			for name := range names {
				s.notifyPath(directory + "/" + name)
			}
		}
	}
}

// newImplicitDirectory returns a directory that is there only because a zone lies below it.
func (s *Share) newImplicitDirectory() *node {
	n := s.newFile(fsproto.KindDirectory | 0o755)
	n.displaced = true
	return n
}

// followPolicy applies a new policy, and keeps the nodes of the zones that stay.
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
	s.indexZonePaths()
}

// A dentry is where a name of a directory is kept: in that directory, or in a zone's holder.
type dentry struct {
	parent *node
	key    string
}

func (at dentry) node() *node { return at.parent.children[at.key] }

// zonePathsIn returns the names in directory that lead to a zone, if any.
func (s *Share) zonePathsIn(directory *node) map[string]*zone {
	if len(s.zonePaths) == 0 || !directory.isNamed() {
		return nil
	}
	return s.zonePaths[directory.path()]
}

func (s *Share) dentryOf(directory *node, name string) dentry {
	zonePaths := s.zonePathsIn(directory)
	if z := zonePaths[name]; z != nil {
		return dentry{z.holder, ""}
	}
	if base, suffix := splitConflict(name); zonePaths[base] != nil && zonePaths[base].holder.children[suffix] != nil {
		return dentry{zonePaths[base].holder, suffix}
	}
	return dentry{directory, name}
}

// find is dentryOf that first repairs the path to a zone. A writer who had not heard of the zone may have left a file
// at its name or on its path, or removed a directory on the path.
func (s *Share) find(directory *node, name string) (dentry, error) {
	if err := s.load(directory); err != nil {
		return dentry{}, err
	}
	at := s.dentryOf(directory, name)
	if _, leadsToZone := s.zonePathsIn(directory)[name]; !leadsToZone {
		return at, nil
	}
	if hidden := directory.children[name]; hidden != nil && at.parent != directory {
		s.moveAside(hidden)
	}
	if err := s.load(at.parent); err != nil || s.zonePaths[directory.pathOf(name)] == nil {
		return at, err
	}
	if n := at.node(); n != nil && !n.IsDirectory() {
		s.moveAside(n)
	}
	if at.node() == nil {
		at.parent.markUnsaved()
		s.attach(at.parent, at.key, s.newImplicitDirectory())
	}
	return at, nil
}

// moveAside gives n a conflict name. This counts as this member's change, since others may still have n under its name.
func (s *Share) moveAside(n *node) {
	if n.pending = true; s.Mode.Writes() && n.owningZone().Signer != nil {
		n.parent.markDirty()
	}
	s.keepBeside(dentry{n.parent, n.Name}, n)
}

// inMemory returns the node at a path, if all on the way has been read.
func (s *Share) inMemory(inShare string) *node {
	n := s.top.holder.children[""]
	for name := range strings.SplitSeq(inShare, "/") {
		if name != "" && n != nil {
			n = s.dentryOf(n, name).node()
		}
	}
	return n
}

func (s *Share) notifyPath(inShare string) {
	directory, name := split(inShare)
	if n := s.inMemory(directory); n != nil && name != "" {
		s.notifyName(n, name)
	}
}
