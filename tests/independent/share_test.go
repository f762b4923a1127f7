package independent

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"golang.org/x/crypto/ssh"
)

const ownerSlot = 0

func memberKey(name string) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(hash([]byte(name))) }

func publicHalf(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

func fingerprint(key ed25519.PublicKey) [32]byte {
	return [32]byte(hash(must(ssh.NewPublicKey(key)).Marshal()))
}

type reference struct {
	length, slot, pack, offset uint64
	hash                       [32]byte
}

func (d *decoder) reference() reference {
	if length := d.varint(); length > 0 {
		return reference{length, d.varint(), d.varint(), d.varint(), [32]byte(d.take(32))}
	}
	return reference{}
}

type set []byte

func (s set) has(slot uint64) bool { return slot/8 < uint64(len(s)) && s[slot/8]>>(slot%8)&1 == 1 }

type root struct {
	zone, epoch, sequence uint64
	sealed, signature     []byte
}

type head struct {
	signer ed25519.PublicKey
	roots  []root
	policy reference
}

type member struct {
	fingerprint [32]byte
	keyring     reference
}

// epochKeys open the roots of one epoch of a zone.
type epochKeys struct {
	encryption []byte
	verifier   ed25519.PublicKey
	writers    set
}

type zone struct {
	id      uint64
	path    string
	writers set
	keys    map[uint64]epochKeys
}

type share struct {
	store   fs.FS
	id      []byte
	members []member
}

func (s *share) purpose(what, format string, numbers ...any) []byte {
	return slices.Concat([]byte("trustedfs/1 share "+what+"\x00"), s.id, fmt.Appendf(nil, format, numbers...))
}

func (s *share) area(slot uint64) string {
	if slot == ownerSlot {
		return "owner"
	}
	return fmt.Sprintf("members/%x", s.members[slot].fingerprint[:16])
}

func (s *share) blob(r reference) []byte {
	blob, err := fs.ReadFile(s.store, fmt.Sprintf("%s/%016x.pack", s.area(r.slot), r.pack))
	if err == nil {
		blob = blob[r.offset:][:r.length]
	} else {
		blob = s.bundled(r)
	}
	require([32]byte(hash(blob)) == r.hash, "a blob has another hash")
	return blob
}

// bundled returns a blob whose pack is gone.
func (s *share) bundled(r reference) []byte {
	for _, name := range must(fs.Glob(s.store, s.area(r.slot)+"/*-*-*-*.pack")) {
		d := decoder(read(s.store, name))
		require(strings.HasSuffix(name, fmt.Sprintf("-%x.pack", hash(d)[:8])), "a bundle has another checksum")
		d.expect("tfs-bundle\x00\x01\xfe")
		table := decoder(d.take(d.uint32()))
		for range table.varint() {
			pack := table.varint()
			for range table.varint() {
				start, end := table.varint(), table.varint()
				if extent := d.take(end - start); pack == r.pack && start <= r.offset && r.offset+r.length <= end {
					return extent[r.offset-start:][:r.length]
				}
			}
		}
		table.end()
		d.end()
	}
	return nil
}

// openShare returns the top directory as the member with that key sees it. It does not judge freshness.
func openShare(store fs.FS, owner ed25519.PublicKey, key ed25519.PrivateKey) *entry {
	s := &share{store: store}
	policy := decoder(s.blob(s.openHead(ownerSlot, fingerprint(owner)).policy))
	policy.varint() // its epoch
	s.members = list(&policy, func(d *decoder) member { return member{[32]byte(d.take(32)), d.reference()} })
	slot := uint64(slices.IndexFunc(s.members, func(m member) bool { return m.fingerprint == fingerprint(publicHalf(key)) }))
	nodeKeys := s.openKeyring(slot, key)
	holders := map[string]*entry{}
	for range policy.varint() {
		if z, isReadable := s.openZone(&policy, slot, nodeKeys); isReadable {
			holders[z.path] = mergeRoots(s.openRoots(z))
		}
	}
	policy.end()
	return joinZones(holders)
}

func (s *share) openHead(slot uint64, signer [32]byte) (h head) {
	signed, signature := cutTail(read(s.store, s.area(slot)+"/head"), ed25519.SignatureSize)
	d := decoder(signed)
	d.expect("tfs-share\x00")
	require(slices.Contains([]string{"\x01\xfe", "\x02\xfd"}, string(d.take(2))), "a head has another version")
	_, h.signer, _ = d.varint(), d.take(32), d.varint()
	for range d.varint() { // the earlier heads
		_, _ = d.varint(), d.take(16)
	}
	d.vector() // the heads seen
	h.roots = list(&d, func(d *decoder) root { return root{d.varint(), d.varint(), d.varint(), d.bytes(), d.take(64)} })
	if h.policy = d.reference(); slot == ownerSlot {
		s.id = hash([]byte("trustedfs/1 share\x00"), h.signer, d.take(16))[:16]
		_, _ = d.varint(), d.varint() // the maximum age and the skew
	}
	d.end()
	require(fingerprint(h.signer) == signer && ed25519.Verify(h.signer, append(s.purpose("head", ""), signed...), signature), "a head is not authentic")
	return h
}

func (s *share) openKeyring(slot uint64, key ed25519.PrivateKey) map[uint64][]byte {
	wrapped := bytes.NewReader(s.blob(s.members[slot].keyring))
	d := decoder(must(io.ReadAll(must(age.Decrypt(wrapped, must(agessh.NewEd25519Identity(key)))))))
	nodeKeys := map[uint64][]byte{}
	for node := 65536 + slot; node > 0; node /= 2 {
		nodeKeys[node] = d.take(32)
	}
	return nodeKeys
}

func (d *decoder) keyBlock() map[uint64][]byte {
	sealedByNode := map[uint64][]byte{}
	for range d.varint() {
		node := d.varint()
		sealedByNode[node] = d.take(60)
	}
	return sealedByNode
}

func (s *share) openZone(d *decoder, slot uint64, nodeKeys map[uint64][]byte) (z zone, isReadable bool) {
	z.id, _, _ = d.varint(), d.bytes(), d.bytes()
	readers, writers := set(d.bytes()), set(d.bytes())
	_, epoch, verifier := d.varint(), d.varint(), d.take(32)
	forReaders, _, sealedSecrets := d.keyBlock(), d.keyBlock(), d.bytes()
	if !readers.has(slot) {
		return z, false
	}
	var key []byte
	for node, sealed := range forReaders {
		if nodeKeys[node] != nil {
			key = unseal(nodeKeys[node], sealed, s.purpose("encryption key", "%d %d", z.id, epoch))
		}
	}
	secrets := decoder(unseal(key, sealedSecrets, s.purpose("secrets", "%d %d", z.id, epoch)))
	z.path, z.writers, z.keys = secrets.string(), writers, map[uint64]epochKeys{epoch: {key, verifier, writers}}
	for range secrets.varint() {
		earlier := secrets.varint()
		z.keys[earlier] = epochKeys{secrets.take(32), secrets.take(32), secrets.bytes()}
	}
	secrets.end()
	return z, true
}

// openRoots returns those that no other has seen, by slot.
func (s *share) openRoots(z zone) (newest []*entry) {
	type commit struct{ slot, sequence uint64 }
	roots := map[commit]*entry{}
	var commits []commit
	for slot := range uint64(len(s.members)) {
		if _, err := fs.Stat(s.store, s.area(slot)+"/head"); err != nil || !z.writers.has(slot) {
			continue
		}
		for _, r := range s.openHead(slot, s.members[slot].fingerprint).roots {
			if keys := z.keys[r.epoch]; r.zone == z.id && keys.writers.has(slot) {
				purpose := s.purpose("root", "%d %d %d %d\x00", r.zone, r.epoch, slot, r.sequence)
				require(ed25519.Verify(keys.verifier, slices.Concat(purpose, r.sealed), r.signature), "a root is not authentic")
				d := decoder(unseal(keys.encryption, r.sealed, purpose))
				roots[commit{slot, r.sequence}], commits = d.entry(), append(commits, commit{slot, r.sequence})
				d.end()
			}
		}
	}
	for _, c := range commits {
		if !slices.ContainsFunc(commits, func(other commit) bool { return other != c && roots[other].summary[c.slot] >= c.sequence }) {
			newest = append(newest, s.load(roots[c]))
		}
	}
	return newest
}

type content struct {
	key           [32]byte
	epoch, height uint64
	root          reference
}

type entry struct {
	attributes
	name          string
	content       content
	made, summary vector
	children      map[string]*entry
	blocks        map[uint64][]byte
}

func (e *entry) isDirectory() bool { return e.kind() == kindDirectory }

func (d *decoder) entry() *entry {
	e := &entry{name: d.string(), children: map[string]*entry{}, blocks: map[uint64][]byte{}}
	e.mode, e.size, e.scheme = d.varint(), d.varint(), merkle
	e.accessed, e.modified, e.changed, e.created = d.time(), d.time(), d.time(), d.time()
	e.target, e.xattrs = d.string(), d.xattrs()
	e.content = content{[32]byte(d.take(32)), d.varint(), d.varint(), d.reference()}
	e.made, e.summary = d.vector(), d.vector()
	return e
}

// load reads all that is below e.
func (s *share) load(e *entry) *entry {
	s.loadBlob(e, e.content.root, e.content.height, 0)
	return e
}

func (s *share) loadBlob(e *entry, r reference, height, index uint64) {
	if r.length == 0 {
		return
	}
	switch d := decoder(unseal(e.content.key[:], s.blob(r), nil)); {
	case e.isDirectory():
		for _, child := range list(&d, (*decoder).entry) {
			e.children[child.name] = s.load(child)
		}
	case height == 0:
		e.blocks[index] = d
	default:
		for i, below := range list(&d, (*decoder).reference) {
			s.loadBlob(e, below, height-1, 64*index+uint64(i))
		}
	}
}

// joinZones puts the children of each zone's entry at their paths, outer zones first.
func joinZones(holders map[string]*entry) *entry {
	above := newDirectory() // its child "" is the top
	for _, zonePath := range slices.Sorted(maps.Keys(holders)) {
		parent, name := above, ""
		for next := range strings.FieldsFuncSeq(zonePath, func(r rune) bool { return r == '/' }) {
			parent, name = parent.directoryAt(name), next
		}
		if hidden := parent.children[name]; hidden != nil {
			parent.keepAsConflict(name, hidden, nil)
			delete(parent.children, name)
		}
		for suffix, child := range holders[zonePath].children {
			parent.children[name+suffix] = child
		}
		parent.directoryAt(name)
	}
	return above.children[""]
}

func newDirectory() *entry {
	return &entry{attributes: attributes{mode: kindDirectory | 0o755}, children: map[string]*entry{}}
}

// directoryAt makes up the directory if there is none.
func (e *entry) directoryAt(name string) *entry {
	if found := e.children[name]; found == nil || !found.isDirectory() {
		if e.children[name] = newDirectory(); found != nil {
			e.keepAsConflict(name, found, nil)
		}
	}
	return e.children[name]
}
