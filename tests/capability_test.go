package tests

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
)

func grantFixture(t *testing.T, rights ipc.Rights) (volume *system.Volume, granted *client.Dir) {
	f := newFixture(t)
	f.write(map[string][]byte{"secret": []byte("secret"), "app/file": []byte("own"), "app/sub/inner": nil})
	volume = f.open()
	for name, target := range map[string]string{"up": "..", "out": "../secret", "absolute": "/secret", "new": "../new", "round": "sub/../file"} {
		check(t, volume.Root.Symlink(target, "app/"+name))
	}
	return volume, must(volume.Dir("app", rights))
}

func TestNoPathLeavesADirectoryCapability(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	before := must(model.Read(volume.Root))
	for _, outside := range []string{"../secret", "/../secret", "sub/../../secret", "../app/file", "up/secret", "up/new"} {
		for what, err := range map[string]error{
			"read": errorOf(app.ReadFile(outside)), "write": app.WriteFile(outside, nil, 0o644), "stat": errorOf(app.Lstat(outside)),
			"mkdir": app.Mkdir(outside, 0o755), "remove": app.Remove(outside), "chmod": app.Chmod(outside, 0),
			"link from": app.Link(outside, "stolen"), "link to": app.Link("file", outside),
			"rename from": app.Rename(outside, "stolen"), "rename to": app.Rename("file", outside), "exchange": app.Exchange("file", outside),
			"xattr": app.SetXattr(outside, "user.x", nil), "narrow": errorOf(app.Narrow(outside, client.ReadOnly)),
		} {
			if wantError(t, err, client.ErrDenied); t.Failed() {
				t.Fatal(what, outside)
			}
		}
	}
	for _, link := range []string{"..", "up", "out", "absolute", "new"} {
		wantError(t, errorOf(app.Open(link)), client.ErrDenied)
		wantError(t, app.WriteFile(link, nil, 0o644), client.ErrDenied)
		wantError(t, errorOf(app.Narrow(link, client.ReadOnly)), client.ErrDenied)
	}
	wantError(t, errorOf(app.ReadFile("/secret")), fs.ErrNotExist)
	wantError(t, app.Remove("."), syscall.EINVAL)
	wantError(t, app.Rename("sub/..", "moved"), syscall.EINVAL)
	wantError(t, errorOf(app.Narrow(".", ipc.All)), client.ErrDenied)
	wantError(t, app.Capability().Call(fsproto.OpVolume, nil, nil), client.ErrDenied)
	check(t, must(model.Read(volume.Root)).Diff(before))
	wantText(t, string(must(app.ReadFile("round"))), "own")
}

func TestPinsNeedTheRightToManageAndStayInsideTheCapability(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	var bell ipc.FD
	wantError(t, app.Capability().Call(fsproto.OpBeginCaching, nil, &bell), client.ErrDenied)

	gateway := must(volume.Dir("app", ipc.All)).Capability()
	check(t, gateway.Call(fsproto.OpBeginCaching, nil, &bell))
	defer bell.Close()
	for _, op := range []ipc.Op{fsproto.OpRepairNames, fsproto.OpMarks, fsproto.OpVerifyTables, fsproto.OpScan,
		fsproto.OpInodes, fsproto.OpEntries, fsproto.OpFindDamage, fsproto.OpPauseWriters, fsproto.OpReplay, fsproto.OpLimitDamage, fsproto.OpCheckpoint} {
		wantText(t, fmt.Sprint(gateway.Call(op, nil, nil)), "a part of the volume only")
	}
	manager := must(volume.Grant("fs", "", ipc.Manage))
	wantError(t, errorOf(manager.Derive(ipc.Manage, "missing")), client.ErrDenied)
	var pins fsproto.Pins
	check(t, gateway.Call(fsproto.OpPin, &fsproto.PinRequest{Names: []string{"file", "..", "up/secret"}}, &pins))
	check(t, pins[0].Err)
	wantError(t, pins[1].Err, client.ErrDenied)
	wantError(t, pins[2].Err, client.ErrDenied)
	stat := func(holder *ipc.Cap, name string) error {
		file := client.AttrOf(must(volume.Root.Stat(name))).File
		return holder.Call(fsproto.OpStat, &fsproto.Place{Handle: fsproto.PinnedHandle(file)}, &fsproto.Attr{})
	}
	check(t, stat(gateway, "app/file"))
	wantError(t, stat(gateway, "secret"), syscall.EBADF)
	wantError(t, stat(app.Capability(), "app/file"), syscall.EBADF)

	check(t, errors.Join(volume.Root.Chmod("secret", 0), volume.Root.Chmod("app/file", 0)))
	var changes fsproto.Changes
	check(t, gateway.Call(fsproto.OpChanges, nil, &changes))
	if len(changes.List) == 0 || slices.ContainsFunc(changes.List, func(c fsproto.Change) bool { return c.File != pins[0].Attr.File }) {
		t.Errorf("having pinned file %d, it hears of %+v", pins[0].Attr.File, changes.List)
	}

	check(t, gateway.Call(fsproto.OpPin, &fsproto.PinRequest{Names: []string{"sub"}}, &pins))
	hears := func(name string) bool {
		check(t, errors.Join(volume.Root.WriteFile(name, nil, 0o644), gateway.Call(fsproto.OpChanges, nil, &changes)))
		return slices.ContainsFunc(changes.List, func(c fsproto.Change) bool { return c.Name == path.Base(name) })
	}
	if !hears("app/sub/inside") || volume.Root.Rename("app/sub", "moved") != nil || hears("moved/outside") {
		t.Errorf("it hears of %+v", changes.List)
	}
}

func TestHandlesOfOthersCannotBeGuessed(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	must(volume.Root.Open("secret"))
	for handle := range fsproto.Handle(20) {
		wantError(t, app.Capability().Call(fsproto.OpStat, &fsproto.Place{Handle: handle + 1}, &fsproto.Attr{}), syscall.EBADF)
	}
}

func TestWhatIsMovedOutIsOutOfReach(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	handle, derived, file := must(app.OpenDir("sub")), must(app.Narrow("sub", client.ReadWrite)), must(app.Open("file"))
	check(t, volume.Root.Rename("app/sub", "moved"))
	check(t, volume.Root.Rename("app/file", "moved/file"))
	for _, directory := range []*client.Dir{handle, derived} {
		wantError(t, errorOf(directory.ReadFile("inner")), client.ErrDenied)
		wantError(t, errorOf(directory.ReadFile("../secret")), client.ErrDenied)
		wantError(t, errorOf(directory.ReadDir(".")), client.ErrDenied)
	}
	// An open file stays open, as it was opened.
	wantError(t, file.Publish(app, "back"), syscall.EBADF)
	wantError(t, file.SetAttr(fsproto.SetPermissions, fsproto.Attr{}), syscall.EBADF)
	wantError(t, errorOf(file.Write([]byte("x"))), syscall.EBADF)
	reopen := fsproto.OpenRequest{Place: fsproto.Place{Handle: 2}, Flags: fsproto.OpenWrite}
	wantError(t, app.Capability().Call(fsproto.OpOpen, &reopen, &fsproto.Opened{}), syscall.EBADF)
	must(file.Read(make([]byte, 3)))
}

func TestARemovedDirectoryNeverBecomesAnother(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	check(t, volume.Root.RemoveAll("app"))
	for i := range 20 { // these would take its number, were it free
		check(t, volume.Root.MkdirAll(fmt.Sprint(i, "/secret"), 0o755))
	}
	wantError(t, errorOf(app.Stat("secret")), fs.ErrNotExist)
	wantError(t, app.Mkdir("new", 0o755), fs.ErrNotExist)
}

func TestAReadOnlyCapabilityChangesNothing(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.Read)
	before := must(model.Read(volume.Root))
	for _, flag := range []int{os.O_WRONLY, os.O_TRUNC, os.O_CREATE, os.O_APPEND, client.Unnamed} {
		wantError(t, errorOf(app.OpenFile("file", flag, 0)), fs.ErrPermission)
	}
	single := must(app.Narrow("file", client.ReadOnly))
	for _, err := range []error{
		app.Mkdir("x", 0), app.Remove("file"), app.Rename("file", "x"), app.Link("file", "x"), app.Symlink("a", "x"),
		app.Chmod("file", 0), app.SetXattr("file", "user.x", nil), errorOf(app.Narrow("sub", client.ReadWrite)),
		single.Capability().Call(fsproto.OpTruncate, &fsproto.Range{}, nil),
		single.Capability().Call(fsproto.OpMap, &fsproto.MapRequest{Writable: true}, new(ipc.FD)),
	} {
		wantError(t, err, client.ErrDenied)
	}
	check(t, must(model.Read(volume.Root)).Diff(before))
	wantText(t, string(must(single.ReadFile("."))), "own")
}

func TestLimitsAreRefusedCleanly(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	check(t, app.WriteFile(strings.Repeat("n", fsproto.MaxName), nil, 0o644))
	wantError(t, app.WriteFile(strings.Repeat("n", fsproto.MaxName+1), nil, 0o644), syscall.ENAMETOOLONG)
	must(app.Stat(strings.Repeat("/", fsproto.MaxPath)))
	wantError(t, errorOf(app.Stat(strings.Repeat("/", fsproto.MaxPath+1))), syscall.ENAMETOOLONG)
	wantError(t, errorOf(app.Stat(strings.Repeat("/", ipc.MaxMessage))), syscall.EMSGSIZE)
	wantError(t, errorOf(app.Stat("a\x00b")), syscall.EINVAL)
	check(t, app.Symlink("loop", "loop"))
	wantError(t, errorOf(app.Stat("loop")), syscall.ELOOP)

	deepest := strings.Repeat("d/", fsproto.MaxDepth)
	check(t, volume.Root.MkdirAll(deepest, 0o755))
	check(t, volume.Root.WriteFile(deepest+"file", nil, 0o644))
	wantError(t, volume.Root.Mkdir(deepest+"d", 0o755), syscall.ENAMETOOLONG)
	wantError(t, volume.Root.Rename("d", "app/d"), syscall.ENAMETOOLONG)
	check(t, volume.Root.RemoveAll("d"))

	file := must(app.Create("huge"))
	must(file.WriteAt([]byte("z"), fsproto.MaxFileSize-1))
	wantError(t, errorOf(file.WriteAt([]byte("zz"), fsproto.MaxFileSize-1)), syscall.EFBIG)
	wantError(t, errorOf(file.WriteAt([]byte("z"), 1<<63-1)), syscall.EFBIG)
	wantError(t, file.Truncate(fsproto.MaxFileSize+1), syscall.EFBIG)
	check(t, file.Sync())
	check(t, file.Close())

	check(t, app.SetXattr("file", "user.a", make([]byte, fsproto.MaxXattrBytes-100)))
	wantError(t, app.SetXattr("file", "user.b", make([]byte, 100)), syscall.ENOSPC)
	wantError(t, app.SetXattr("file", "", nil), syscall.ERANGE)

	for range fsproto.MaxHandles {
		file = must(app.Open("file"))
	}
	wantError(t, errorOf(app.Create("unmade")), syscall.EMFILE)
	wantError(t, errorOf(app.Stat("unmade")), fs.ErrNotExist)
	check(t, file.Close())
	must(app.Open("file"))

	for range fsproto.MaxCapabilities - 1 {
		defer must(app.Narrow(".", client.ReadOnly)).Close()
	}
	wantError(t, errorOf(app.Narrow(".", client.ReadOnly)), syscall.EMFILE)
	must(must(volume.Dir("app", ipc.Read)).ReadFile("file")) // another client is not affected
	check(t, volume.Close())
}

// noise is a request of arbitrary bytes.
type noise []byte

func (n noise) Wire(c *ipc.Codec) { c.Array(n) }

func TestArbitraryRequestsDoNotHarmAnyServer(t *testing.T) {
	t.Parallel()
	volume, app := grantFixture(t, ipc.ReadWrite)
	file := must(app.OpenFile("file", os.O_RDWR, 0))
	must(file.Read(make([]byte, 1)))
	var dataspace ipc.FD
	check(t, app.Capability().Call(fsproto.OpMap, &fsproto.MapRequest{Handle: 1, Writable: true}, &dataspace))
	generator := model.NewGenerator(9)
	fields := []noise{{0}, {0}, {0}, {1}, {1}, {2}, {1, '.'}, {3, 's', 'u', 'b'}, {0x80, 0x20}, {255, 255, 255, 255, 255, 255, 255, 255, 255, 1}}
	for _, target := range []*ipc.Cap{app.Capability(), must(ipc.Adopt(dataspace)), must(volume.Grant("rm", "", ipc.Read))} {
		for range 6000 {
			var request noise
			for range generator.IntN(9) {
				request = append(request, fields[generator.IntN(len(fields))]...)
			}
			_ = target.Call(ipc.Op(generator.IntN(22))|ipc.NeedsRead<<generator.IntN(2), request, nil)
		}
	}
	wantText(t, string(must(volume.Root.ReadFile("secret"))), "secret")
	check(t, volume.Close())
}
