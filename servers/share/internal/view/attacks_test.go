package view

import (
	"crypto/sha256"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// These members run the real code without its checks, and use every key that it has given them.

func (u *user) node(inShare string) *node { return expect.Must(u.Share.at(inShare)) }

func (u *user) blob(ref records.Ref) []byte {
	return expect.Must(os.ReadFile(filepath.Join(u.directory, u.packs.Name(ref.Pack))))[ref.Offset:][:ref.Length]
}

func (u *user) overwrite(ref records.Ref, blob []byte) {
	pack := expect.Must(os.OpenFile(filepath.Join(u.directory, u.packs.Name(ref.Pack)), os.O_WRONLY, 0))
	defer pack.Close()
	expect.Must(pack.WriteAt(blob, int64(ref.Offset)))
}

// blobs returns all that the user's state consists of.
func (u *user) blobs(n *node) (refs []records.Ref) {
	if !n.IsDirectory() {
		expect.NoError(u.t, u.trees.Walk(&n.Content, func(ref records.Ref, _ uint8) bool {
			refs = append(refs, ref)
			return true
		}))
		return refs
	}
	expect.NoError(u.t, u.load(n))
	for _, child := range n.children {
		refs = append(refs, u.blobs(child)...)
	}
	return append(refs, n.Root)
}

func (u *user) keysBelow(n *node) []cover.Key {
	keys := []cover.Key{n.Key}
	for _, child := range n.children {
		keys = append(keys, u.keysBelow(child)...)
	}
	return keys
}

func TestAReaderCanForgeNothing(t *testing.T) {
	owner := newOwner(t)
	owner.commit("d/file", "pay 100"+strings.Repeat(".", 9000))
	reader := owner.invite("/d", false)
	expect.Error(t, reader.put("d/file", "x"), ipc.ErrDenied)
	expect.NoError(t, reader.load(reader.node("/d")))
	for _, n := range []*node{reader.node("/d"), reader.node("/d/file")} { // a listing, a node and blocks
		for _, ref := range reader.blobs(n) {
			original := reader.blob(ref)
			plain, err := n.Key.Cipher().Open(nil, nil, original, nil)
			if err != nil {
				continue
			}
			plain[4]++
			reader.overwrite(ref, n.Key.Cipher().Seal(nil, nil, plain, nil)) // whose tag is right
			expect.Error(t, expect.ErrorOf(owner.reopen().get("d/file")), ipc.ErrIntegrity)
			reader.overwrite(ref, original)
		}
	}

	// An area of their own, signed with all that they have.
	z := reader.zoneAt("/d")
	z.Signer, reader.heads[reader.slot] = reader.key, &records.Head{}
	expect.NoError(t, reader.put("d/file", "pay 999"))
	expect.NoError(t, reader.save(reader.policy))
	if !strings.HasPrefix(expect.Must(owner.reopen().get("d/file")), "pay 100") {
		t.Error("a reader's area was believed")
	}
	// It is not made good by a later right to write, either.
	expect.NoError(t, owner.Grant(reader.at("/d", true)))
	expect.Error(t, owner.try(sealedproto.ModeRead), ipc.ErrIntegrity)
}

func TestSwappedFilesDirectoriesAndAreasAreCaught(t *testing.T) {
	owner := newOwner(t)
	owner.commit("a/file", "secret", "b/file", "public")
	first, second := owner.invite("/", true), owner.invite("/", true)
	for _, pair := range [][2]string{{"/a/file", "/b/file"}, {"/a", "/b"}} {
		owner.reopen()
		one, other := owner.node(pair[0]).Root, owner.node(pair[1]).Root
		blobs := [2][]byte{owner.blob(one), owner.blob(other)}
		owner.overwrite(one, blobs[1][:min(one.Length, other.Length)])
		owner.overwrite(other, blobs[0][:min(one.Length, other.Length)])
		expect.Error(t, expect.ErrorOf(first.reopen().get("b/file")), ipc.ErrIntegrity)
		owner.overwrite(one, blobs[0])
		owner.overwrite(other, blobs[1])
	}
	first.commit("c", "first")
	second.commit("c", "second")
	putBack := second.keepHead()
	expect.NoError(t, os.WriteFile(filepath.Join(second.area(), "head"), expect.Must(os.ReadFile(filepath.Join(first.area(), "head"))), 0o600))
	expect.Error(t, owner.onAnotherMachine().try(sealedproto.ModeRead), ipc.ErrIntegrity)

	// The same key's head from another share.
	elsewhere := newOwner(t)
	expect.NoError(t, elsewhere.Grant(second.at("/", true)))
	guest := newUser(t, elsewhere.directory)
	guest.key = second.key
	guest.reopen().commit("c", "elsewhere")
	expect.NoError(t, os.WriteFile(filepath.Join(second.area(), "head"), expect.Must(os.ReadFile(filepath.Join(guest.area(), "head"))), 0o600))
	expect.Error(t, owner.onAnotherMachine().try(sealedproto.ModeRead), ipc.ErrIntegrity)
	putBack()
	owner.reopen()
}

func TestARevokedUserWhoKeptEveryKeyReadsNothingLaterAndWritesNothing(t *testing.T) {
	owner := newOwner(t)
	owner.commit("d/edited", strings.Repeat("old", 5000), "d/moved", "moved", "d/open", "open")
	revoked, writer := owner.invite("/d", true), owner.invite("/", true)
	revoked.commit("d/theirs", "theirs")
	revoked.tree("/")
	kept := slices.Concat(revoked.keysBelow(revoked.zoneAt("/d").holder), revoked.keyring.Path[:], []cover.Key{revoked.zoneAt("/d").Key})

	expect.NoError(t, owner.refresh())
	expect.NoError(t, owner.Rename(place("d/moved"), place("moved"), fsproto.Refuse))
	expect.NoError(t, writer.put("d/open", "begun before, and committed after"))
	expect.NoError(t, owner.Revoke(revoked.at("/d", false)))
	expect.NoError(t, writer.refresh())
	writer.commit("d/edited", "new", "moved", "written after the move")
	owner.reopen()
	if tree := owner.tree("/"); len(tree) != 6 || tree["/d/theirs"] != "theirs" {
		t.Fatal(tree)
	}
	for _, z := range owner.zones {
		for _, ref := range owner.blobs(z.holder) {
			for _, key := range kept {
				if plain, err := key.Cipher().Open(nil, nil, owner.blob(ref), nil); err == nil {
					t.Errorf("an old key opens %.40q", plain)
				}
			}
		}
		if _, err := z.Open(owner.id, revoked.slot, &revoked.keyring.Path); err == nil || slices.Contains(kept, z.Key) {
			t.Errorf("they get the keys of %q", z.Path)
		}
	}

	expect.NoError(t, revoked.put("d/edited", "theirs again"))
	expect.NoError(t, revoked.save(revoked.policy))
	for range 2 { // also once they are a writer again
		if content := expect.Must(owner.reopen().get("d/edited")); content != "new" || len(owner.tree("/d")) != 4 {
			t.Errorf("their write was accepted: %v", owner.tree("/d"))
		}
		expect.NoError(t, owner.Grant(revoked.at("/d", true)))
	}
}

func TestARevokedWriterWhoIsStillRunningIsToldAndCutOff(t *testing.T) {
	owner := newOwner(t)
	owner.commit("file", "old")
	writer := owner.invite("/", true)
	open := expect.Must(writer.OpenFile(place("file"), fsproto.OpenWrite, fsproto.NewFile{})).File
	expect.Must(writer.Write(volume.Place{Base: open}, 0, []byte("new")))
	expect.NoError(t, owner.Revoke(writer.at("/", false)))
	expect.Error(t, writer.Sync(), ipc.ErrDenied)
	expect.Error(t, writer.Close(), ipc.ErrDenied)
	expect.Error(t, expect.ErrorOf(writer.Read(open, 0, make([]byte, 3))), ipc.ErrDenied)
	expect.Error(t, expect.ErrorOf(writer.get("file")), ipc.ErrDenied)
}

func TestOldHeadsAreCaughtByMemoryOrByTheOtherHeads(t *testing.T) {
	owner := newOwner(t)
	revoked, writer, reader := owner.invite("/", true), owner.invite("/", true), owner.invite("/", false)
	writer.commit("file", "old")
	oldPolicy, oldData := owner.keepHead(), writer.keepHead()
	expect.NoError(t, owner.Revoke(revoked.at("/", false)))
	newPolicy := owner.keepHead()
	writer.commit("file", "new")
	newData := writer.keepHead()
	reader.reopen()

	oldPolicy()
	for _, u := range []*user{reader, owner, reader.onAnotherMachine()} { // the writer's head has seen the new policy
		expect.Error(t, u.try(sealedproto.ModeRead), ipc.ErrFreshness)
	}
	newPolicy()
	oldData()
	expect.Error(t, reader.try(sealedproto.ModeRead), ipc.ErrFreshness)
	newData()
	expect.NoError(t, owner.reopen().Refresh(shareproto.Terms{Skew: -1}))
	oldData()
	expect.Error(t, reader.onAnotherMachine().try(sealedproto.ModeRead), ipc.ErrFreshness)
	expect.NoError(t, os.Remove(filepath.Join(writer.area(), "head")))
	expect.Error(t, reader.onAnotherMachine().try(sealedproto.ModeRead), ipc.ErrFreshness)

	// A writer who has lost their newest head goes on from an older one.
	oldData()
	expect.NoError(t, writer.try(sealedproto.ModeAdopt))
	writer.reopen().commit("later", "later")
	expect.Error(t, reader.try(sealedproto.ModeRead), ipc.ErrFreshness)
	expect.NoError(t, reader.try(sealedproto.ModeAdopt))
	if expect.Must(reader.reopen().get("later")) != "later" {
		t.Error("the adopted state is not shown")
	}
}

func TestAWriterWhoSpoilsTheirAreaCanStillBeRevoked(t *testing.T) {
	for name, spoil := range map[string]func(*node){
		"a name that leads out":     func(n *node) { n.Name = "../x" },
		"a set-id program":          func(n *node) { n.Mode |= 0o4000 },
		"a key that is never old":   func(n *node) { n.Epoch = 1 << 40 },
		"a capability":              func(n *node) { n.Xattrs = fsproto.Xattrs{{Name: "security.capability"}} },
		"a claim on another's time": func(n *node) { n.pending, n.Summary = false, records.Vector{{Sequence: 1 << 63}} },
		"a huge block":              func(n *node) { n.Root = records.Ref{Length: 1 << 31, Hash: sha256.Sum256(nil)} },
	} {
		owner := newOwner(t)
		owner.commit("file", "good")
		writer := owner.invite("/", true)
		expect.NoError(t, writer.put("file", "bad"))
		expect.NoError(t, writer.storePages())
		spoil(writer.node("/file"))
		expect.NoError(t, writer.save(writer.policy))
		err := owner.try(sealedproto.ModeRead)
		if err == nil {
			_, err = owner.get("file")
		}
		if ipc.CodeOf(err) != ipc.ErrIntegrity {
			t.Errorf("%s: %v", name, err)
		}
		expect.NoError(t, owner.try(sealedproto.ModeWrite, identity.Public(writer.key)))
		expect.NoError(t, owner.Revoke(writer.at("/", false)))
		if tree := owner.reopen().tree("/"); !maps.Equal(tree, map[string]string{"/": "/", "/file": "good"}) {
			t.Errorf("%s: %v", name, tree)
		}
	}
}
