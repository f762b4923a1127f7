package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
)

// The tests of the short cuts that make the system fast.

func TestReadsThatPassTheCacheSeeOneWholeVersion(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Cache = 1
	volume := f.open()
	const size = 128 << 10 // and as far into the file, which makes it a stream
	writer := must(volume.Root.Create("file"))
	must(writer.WriteAt(make([]byte, size), size))
	reader := must(must(volume.Dir("", ipc.Read)).Open("file"))
	done := make(chan struct{})
	var reading sync.WaitGroup
	reading.Go(func() {
		for data, last := make([]byte, size), byte(0); ; {
			if _, err := reader.ReadAt(data, size); err != nil || data[0] < last || bytes.Count(data, data[:1]) != size {
				t.Errorf("after version %d came %d to %d: %v", last, data[0], data[size-1], err)
				return
			}
			last = data[0]
			select {
			case <-done:
				return
			default:
			}
		}
	})
	for version := range byte(200) {
		check(t, errors.Join(errorOf(writer.WriteAt(bytes.Repeat([]byte{version}, size), size)), writer.Sync()))
	}
	close(done)
	reading.Wait()
}

func TestDamageAheadOfASequentialReaderFailsOnlyWhenTouched(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 2000)
	volume := f.open()
	const damaged = 1000 // with 8 nodes and their root before it
	f.container(volume.Root, "data").flip((damaged + 9) * blockSize)
	mapping := mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY)
	for page := range 2000 {
		got, err := peek(mapping, page*blockSize, 8)
		if page == damaged {
			wantError(t, err, client.ErrIntegrity)
		} else if err != nil || !bytes.Equal(got, content[page*blockSize:][:8]) {
			t.Fatalf("page %d: %v", page, err)
		}
	}
}

func TestRevokingWhileFaultsAreServedNeverHangs(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 2000)
	root := newSpace(t, f.open(), ipc.ReadWrite)
	for range 20 {
		lender := must(root.Narrow(".", client.ReadWrite))
		lent := must(lender.Narrow(".", client.ReadWrite))
		first, second := mapData(t, lent, os.O_RDWR), mapData(t, lent, os.O_RDWR)
		check(t, poke(first, 0, content[:1]))
		revoked := make(chan error)
		go func() { revoked <- lender.Revoke() }()
		for page := 0; errorOf(peek(second, page%2000*blockSize, 1)) == nil; {
			page += 7
		}
		check(t, errors.Join(<-revoked, lender.Close(), lent.Close()))
	}
	if !bytes.Equal(must(root.ReadFile("data")), content) {
		t.Error("the file has changed")
	}
}

func TestStoreIsWholeAndStaysInsideItsCapability(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"outside": []byte("kept"), "in/old": []byte("old"), "in/directory/member": nil})
	f.with(func(root *client.Dir) {
		check(t, root.Symlink("..", "in/up"))
		in, content := must(root.Narrow("in", client.ReadWrite)), model.Content(1, fsproto.WindowSize)
		store := func(d *client.Dir, name string, data []byte) error {
			return d.Store(name, data, fsproto.SetPermissions, fsproto.Attr{Mode: 0o600})
		}
		for name, want := range map[string]error{"../outside": client.ErrDenied, "up/outside": client.ErrDenied, "directory": syscall.EISDIR, "missing/new": syscall.ENOENT} {
			wantError(t, store(in, name, content), want)
		}
		wantError(t, store(must(in.Narrow(".", client.ReadOnly)), "old", content), client.ErrDenied)
		wantError(t, store(in, "old", append(content, 0)), syscall.EINVAL)
		wantText(t, string(must(root.ReadFile("outside")))+string(must(in.ReadFile("old"))), "keptold")
		if check(t, store(in, "old", content)); !bytes.Equal(must(in.ReadFile("old")), content) || must(in.Stat("old")).Mode() != 0o600 {
			t.Error("the file is not what was stored")
		}
	})
	stdout, _ := f.tfs(0, "status", "STORE", "--json")
	wantText(t, stdout, `"files": 7`) // no failure has left one without a name
}

func TestATaskIsNotHeldToTheCPUOfABusySupervisor(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	volume := f.open()
	invitation := must(volume.Invite())
	defer invitation.Close()
	late := system.App("late", binary("tfs-rm"), nil)
	late.Provides = "late"
	for range 200 {
		check(t, invitation.Call(control.OpTasks, nil, new(control.TaskList)))
	}
	check(t, invitation.Call(control.OpStart, &late, nil))
	if got, want := procStatus(pidOf(volume, "late"))["Cpus_allowed"], procStatus(pidOf(volume, "sealed"))["Cpus_allowed"]; got != want {
		t.Errorf("it may run on %s, not on %s", got, want)
	}
}

func TestStoringManyFilesStopsAtTheFirstThatFailsAndAPutGoesOn(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	var files []client.SmallFile
	for i := range 150 {
		files = append(files, client.SmallFile{Name: fmt.Sprint(i), Data: model.Content(uint64(i), i*i*7), Attr: fsproto.Attr{Mode: 0o640}})
	}
	f.with(func(root *client.Dir) {
		check(t, root.MkdirAll("copy/100/in the way", 0o755))
		directory := must(root.OpenDir("copy"))
		stored, err := directory.StoreMany(files, fsproto.SetPermissions)
		if wantError(t, err, syscall.EISDIR); stored != 100 || len(must(directory.ReadDir("."))) != 101 {
			t.Errorf("it has stored %d files", stored)
		}
		var progress fsproto.Progress
		tooLong := fsproto.StoreRequest{SetAttrRequest: fsproto.SetAttrRequest{Place: fsproto.Place{Path: "long"}}, Length: fsproto.WindowSize}
		if err := root.Capability().Call(fsproto.OpStoreMany, &fsproto.StoreRequests{tooLong, tooLong}, &progress); err != nil || progress.Offset != 1 {
			t.Errorf("%d files have fitted one window: %v", progress.Offset, err)
		}
	})
	check(t, os.Mkdir(f.path("tree"), 0o755))
	for _, file := range files {
		check(t, os.WriteFile(f.path("tree/"+file.Name), file.Data, 0o640))
	}
	accessed := time.Unix(1e9, 0)
	check(t, errors.Join(unix.Setxattr(f.path("tree/1"), "user.name", []byte("value"), 0), os.Chtimes(f.path("tree/1"), accessed, accessed)))
	_, stderr := f.tfs(1, "put", "STORE", f.path("tree"), "copy")
	wantText(t, stderr, "tree/100 to /copy/100: is a directory")
	f.with(func(root *client.Dir) {
		if attr := client.AttrOf(must(root.Stat("copy/1"))); !attr.HasXattrs || !attr.Accessed.Time().Equal(accessed) {
			t.Errorf("a file with an attribute has become %+v", attr)
		}
		for i, file := range files {
			if name := "copy/" + file.Name; i != 100 && (!bytes.Equal(must(root.ReadFile(name)), file.Data) || must(root.Stat(name)).Mode() != 0o640) {
				t.Errorf("%s differs", name)
			}
		}
	})
}
