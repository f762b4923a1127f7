package view

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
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

// tidy does what 'tfs share refresh --grace=0' does.
func (u *user) tidy() {
	u.t.Helper()
	expect.NoError(u.t, u.reopen().Refresh(shareproto.Terms{Skew: -1}))
	expect.NoError(u.t, expect.ErrorOf(u.Collect(shareproto.Repacking{})))
}

func (u *user) discard(writer *user) {
	u.t.Helper()
	expect.NoError(u.t, u.try(sealedproto.ModeWrite, identity.Public(writer.key)))
	expect.NoError(u.t, u.Revoke(writer.at("/", false)))
}

func (u *user) wantTree(want string) {
	u.t.Helper()
	if got := fmt.Sprint(u.tree("/")); got != want {
		u.t.Errorf("got %s, want %s", got, want)
	}
}

func (u *user) wantClosedTo(key cover.Key, inShare string) {
	u.t.Helper()
	if plain, err := key.Cipher().Open(nil, nil, u.blob(u.node(inShare).Root), nil); err == nil {
		u.t.Errorf("another's key opens %q", plain)
	}
}

func TestAGrantThatWasLostGivesNothingLater(t *testing.T) {
	owner := newOwner(t)
	owner.commit("public/file", "public", "secret/file", "secret")
	writer, putBack := owner.invite("/public", true), owner.keepHead()
	lost := owner.invite("/public", false)
	key := lost.node("/public/file").Key
	putBack()
	next := owner.reopen().invite("/secret", false)
	writer.onAnotherMachine().reopen().commit("public/file", "later")
	owner.reopen().wantClosedTo(key, "/public/file")
	for _, z := range owner.zones {
		if _, err := z.Open(owner.id, lost.slot, &lost.keyring.Path); err == nil || next.slot == lost.slot {
			t.Errorf("they get the keys of %q", z.Path)
		}
	}
}

func TestTheOwnerCanAdoptAPolicyOlderThanAWritersCommit(t *testing.T) {
	owner := newOwner(t)
	writer, putBack := owner.invite("/", true), owner.keepHead()
	owner.invite("/", false)
	writer.commit("file", "kept")
	putBack()
	owner = owner.onAnotherMachine()
	expect.NoError(t, owner.try(sealedproto.ModeAdopt))
	owner.reopen().wantTree("map[/:/ /file:kept]")
}

func TestNoKeyIsSharedBetweenGrantedPaths(t *testing.T) {
	owner := newOwner(t)
	owner.commit("public/conflict", "old", "private/open", "old")
	writer := owner.invite("/", true)
	expect.NoError(t, writer.put("public/conflict", "the writer's"))
	owner.commit("public/conflict", "the owner's")
	writer.commit()
	open := expect.Must(writer.OpenFile(place("private/open"), fsproto.OpenWrite, fsproto.NewFile{})).File
	for name := range owner.reopen().tree("/public") {
		if strings.Contains(name, conflictMark) {
			expect.NoError(t, owner.Rename(place(name[1:]), place("private/conflict"), fsproto.Refuse))
		}
	}
	owner.commit("private/open", "changed") // so the writer's handle keeps a version of its own
	expect.NoError(t, writer.refresh())
	expect.NoError(t, errors.Join(owner.Rename(place("private/open"), place("public/open"), fsproto.Refuse), owner.Sync(), writer.refresh()))
	expect.Must(writer.Write(volume.Place{Base: open}, 0, []byte("new")))
	writer.commit()
	owner.reopen().wantClosedTo(owner.node("/public/open").Key, "/private/open")
	owner.wantClosedTo(owner.invite("/public", false).node("/public/conflict").Key, "/private/conflict")
}

func TestDiscardingWorksAfterOldPacksAreGoneAndWhileOthersRun(t *testing.T) {
	owner := newOwner(t)
	writer := owner.invite("/", true)
	owner.commit("file", "first")
	writer.reopen().commit("file", "second")
	owner.tidy()
	expect.NoError(t, writer.Remove(place("file")))
	writer.commit("planted", "planted")
	daemon := new(*owner).reopen()
	daemon.wantTree("map[/:/ /planted:planted]")
	expect.NoError(t, os.WriteFile(filepath.Join(writer.area(), "head"), []byte("spoilt"), 0o600))
	owner.discard(writer)
	expect.NoError(t, daemon.Refresh(shareproto.Terms{Skew: -1}))
	daemon.wantTree("map[/:/ /file:second]")
	owner.reopen().wantTree("map[/:/ /file:second]")
}

func TestNothingThatAWriterHasStoredKeepsThemIn(t *testing.T) {
	for name, spoil := range map[string]func(writer *user, directory *node){
		"a pack that cannot be read": func(writer *user, directory *node) {
			pack := filepath.Join(writer.directory, writer.packs.Name(directory.Root.Pack))
			expect.NoError(t, errors.Join(os.Remove(pack), os.Mkdir(pack, 0o700)))
		},
		"a missing pack": func(writer *user, directory *node) {
			expect.NoError(t, os.Remove(filepath.Join(writer.directory, writer.packs.Name(directory.Root.Pack))))
		},
		"a trillion directories": func(writer *user, directory *node) {
			for range 40 {
				twins := records.Listing{directory.Entry, directory.Entry}
				twins[0].Name, twins[1].Name = "a", "b"
				directory.Root = expect.Must(writer.packs.Put(directory.Key.Cipher(), ipc.Marshal(&twins)))
			}
			directory.children, directory.pending = nil, true
		},
	} {
		owner := newOwner(t)
		writer := owner.invite("/", true)
		writer.commit("d/file", "theirs")
		spoil(writer, writer.node("/d"))
		writer.commit("other", "theirs")
		owner.reopen().commit("file", "built on that")
		key := owner.node("/file").Key
		expect.NoError(t, owner.Revoke(writer.at("/", false)))
		owner.reopen().wantClosedTo(key, "/file")
		expect.Error(t, writer.try(sealedproto.ModeRead), ipc.ErrDenied)
		if name == "a missing pack" {
			expect.Error(t, owner.Remove(place("d")), ipc.ErrIntegrity)
			expect.Error(t, owner.Grant(writer.at("/d", false)), ipc.ErrIntegrity)
			owner.CarriesGrants = true
			expect.NoError(t, owner.Remove(place("d")))
		}
	}
}

func TestADamagedFileIsNotStoredAgainAtEachRefresh(t *testing.T) {
	owner := newOwner(t)
	owner.commit("file", strings.Repeat("x", 100*blockSize))
	reader, blobs := owner.invite("/", false), owner.blobs(owner.node("/file"))
	owner.overwrite(blobs[len(blobs)-1], []byte("damage"))
	expect.NoError(t, owner.Revoke(reader.at("/", false)))
	before := len(expect.Must(os.ReadDir(owner.area())))
	owner.reopen()
	for range 2 { // the second would store what the first has left
		expect.NoError(t, owner.Refresh(shareproto.Terms{Skew: -1}))
	}
	if len(expect.Must(os.ReadDir(owner.area()))) != before {
		t.Error("there is another pack")
	}
}

func TestAWriterCannotNameMembersWhoDoNotExist(t *testing.T) {
	owner := newOwner(t)
	writer := owner.invite("/", true)
	writer.top.holder.Summary = writer.top.holder.Summary.Join(records.Vector{{Writer: 2, Sequence: 1}})
	writer.commit("file", "theirs")
	expect.Error(t, owner.try(sealedproto.ModeRead), ipc.ErrIntegrity)
}

func TestAFormerWritersPacksAreNotNeededAfterTheOwnersRefresh(t *testing.T) {
	owner := newOwner(t)
	owner.commit("a/file", "", "b/file", "")
	former, mover := owner.invite("/a", true), owner.invite("/a", true)
	expect.NoError(t, owner.Grant(former.at("/b", true)))
	former.reopen().commit("a/d/file", "content")
	expect.NoError(t, errors.Join(mover.reopen().Rename(place("a/d"), place("a/moved"), fsproto.Refuse), owner.Revoke(former.at("/a", false)), mover.Sync()))
	owner.tidy()
	former.tidy()
	if expect.Must(owner.reopen().get("a/moved/file")) != "content" {
		t.Error("the file has changed")
	}
}

func TestAReaderCannotHaveAFileCollected(t *testing.T) {
	owner := newOwner(t)
	owner.commit("a/file", "", "b/file", "")
	writer, other := owner.invite("/a", true), "/b"
	expect.NoError(t, owner.Grant(writer.at("/b", true)))
	if owner.zoneAt("/a").ID > owner.zoneAt("/b").ID { // the one that is marked last
		other = "/a"
	}
	expect.NoError(t, owner.Grant(writer.at(other, false)))
	owner.commit(other[1:]+"/file", strings.Repeat("x", 100*blockSize))
	open := expect.Must(owner.OpenFile(place(other[1:]+"/file"), fsproto.OpenWrite, fsproto.NewFile{})).File
	for _, block := range []uint64{0, 99} { // which leaves a pack with nothing but blocks in use
		expect.Must(owner.Write(volume.Place{Base: open}, block*blockSize, []byte("y")))
	}
	owner.commit()
	own := map[string]string{"/a": "/b/file", "/b": "/a/file"}[other]
	expect.NoError(t, writer.reopen().put(own[1:], ""))
	alias := writer.node(own)
	alias.Content, alias.pending = writer.node(other+"/file").Content, true
	alias.Height--
	alias.parent.markDirty()
	writer.zoneAt(filepath.Dir(own)).Since = 0
	writer.commit()
	owner.tidy()
	expect.NoError(t, expect.ErrorOf(owner.reopen().get(other[1:]+"/file")))
}
