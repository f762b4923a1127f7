package view

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// deliver does what a sync client would: it brings to one copy all that is newer in another.
func deliver(t *testing.T, from, to *user) {
	expect.NoError(t, from.refresh())
	if copyAreas(t, from, to); to.Share == nil {
		to.reopen()
	}
	expect.NoError(t, to.refresh())
}

func copyAreas(t *testing.T, from, to *user) {
	for slot, head := range from.heads {
		area := from.policy.Area(slot)
		if known := to.Share; known != nil && known.heads[slot] != nil && known.heads[slot].Sequence >= head.Sequence || head.Sequence == 0 {
			continue
		}
		expect.NoError(t, os.MkdirAll(filepath.Join(to.directory, area), 0o700))
		for _, entry := range expect.Must(os.ReadDir(filepath.Join(from.directory, area))) {
			source, target := filepath.Join(from.directory, area, entry.Name()), filepath.Join(to.directory, area, entry.Name())
			if entry.Name() == "head" {
				_ = os.Remove(target)
			}
			_ = os.Link(source, target) // a pack may be there already
		}
	}
}

func contents(tree map[string]string) string {
	return strings.Join(slices.Sorted(maps.Values(tree)), " ")
}

func TestChangesThatDoNotMeetAreMergedWithoutAConflict(t *testing.T) {
	owner := newOwner(t)
	owner.commit("d/edited", "old", "d/removed", "removed", "d/moved", "moved", "gone/old", "old", "e/kept", "old")
	writer := owner.invite("/", true)
	expect.NoError(t, errors.Join(
		owner.put("d/edited", "edited"), owner.Remove(place("gone/old")), owner.Remove(place("gone")), owner.Remove(place("e/kept")), owner.mkdir("both"),
		writer.Remove(place("d/removed")), writer.Rename(place("d/moved"), place("moved"), fsproto.Refuse), writer.put("e/kept", "newer"), writer.mkdir("both"),
	))
	owner.commit("both/1", "1")
	writer.commit("both/2", "2", "gone/new", "new")
	const want = "map[/:/ /both:/ /both/1:1 /both/2:2 /d:/ /d/edited:edited /e:/ /e/kept:newer /gone:/ /gone/new:new /moved:moved]"
	expect.NoError(t, owner.refresh())
	for _, u := range []*user{owner, writer, owner.onAnotherMachine().reopen()} {
		if got := fmt.Sprint(u.tree("/")); got != want {
			t.Error(got)
		}
	}
}

func TestAnOpenFileKeepsItsVersionAndAWriteToThatIsKeptToo(t *testing.T) {
	owner := newOwner(t)
	owner.commit("file", "old")
	writer := owner.invite("/", true)
	open := expect.Must(writer.OpenFile(place("file"), fsproto.OpenWrite, fsproto.NewFile{})).File
	owner.commit("file", "new")
	expect.NoError(t, writer.refresh())
	content := make([]byte, 3)
	if expect.Must(writer.Read(open, 0, content)); string(content) != "old" || expect.Must(writer.get("file")) != "new" {
		t.Errorf("the open file has %q", content)
	}
	expect.Must(writer.Write(volume.Place{Base: open}, volume.AtEnd, []byte("er")))
	writer.commit()
	if tree := owner.reopen().tree("/"); contents(tree) != "/ new older" || tree["/file"] != "new" {
		t.Error(tree)
	}
}

func TestWhatIsWrittenWhileAGrantOrARevocationIsOnItsWayIsKept(t *testing.T) {
	owner := newOwner(t)
	owner.commit("d/edited", "old", "d/other", "other")
	late, leaving := newUser(t, t.TempDir()), owner.invite("/", false)
	expect.NoError(t, owner.Grant(late.at("/", true)))
	deliver(t, owner, late)
	late.commit("d/edited", "new")
	expect.NoError(t, owner.Revoke(leaving.at("/", false)))
	expect.Must(owner.Collect(shareproto.Repacking{}))
	deliver(t, late, owner)
	if tree := owner.reopen().tree("/d"); contents(tree) != "/ new other" {
		t.Error("after the revocation:", tree)
	}

	deliver(t, owner, late)
	late.commit("d/added", "added")
	reader := owner.invite("/d", false)
	deliver(t, late, owner)
	if tree := owner.tree("/"); contents(tree) != "/ / / added new other" || contents(reader.tree("/d")) != "/ new other" {
		t.Error("after the grant:", tree)
	}
	expect.Error(t, owner.Rename(place("d"), place("d/inside"), fsproto.Refuse), syscall.EINVAL)
}
