package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const mostResent = 16 << 20

// shortLine hangs up after about so many bytes.
func shortLine(t testing.TB, url string, bytes int) *line {
	return newLine(t, url, func(step int) bool { return step < 14+bytes/stepBytes })
}

func TestABackupGoesOnWhileTheVolumeChangesBetweenItsTries(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	for seed := range rig.Effort[uint64](1, 40) {
		f, m, generator := newFixture(t), model.New(), model.NewGenerator(seed)
		f.SkipsMapping = true
		server := f.newServer()
		change := func(steps int) {
			f.with(func(root *client.Dir) {
				for range steps {
					check(t, generator.Next(m).Run(m, root))
				}
			})
		}
		for round := range uint64(2) { // a first backup, and one that builds on it
			change(200)
			f.with(func(root *client.Dir) {
				for i := range uint64(40) {
					check(t, model.Replace(fmt.Sprint("large", i), model.Content(seed+i+round, generator.IntN(700<<10))).Run(m, root))
				}
			})
			tries := 0
			for ; f.command("backup", "push", "STORE", shortLine(t, server.url, 2<<20+generator.IntN(2<<20)).url).Run() != nil; change(30) {
				if tries++; tries > 50 {
					t.Fatalf("seed %d: it makes no headway", seed)
				}
			}
			if err := f.restored(server.url).Diff(m.State()); err != nil || tries < 2 {
				t.Fatalf("seed %d, after %d tries: %v", seed, tries, err)
			}
		}
		f.push(server.url, "--full")
		if listed := f.checkpoints(server.url); listed[len(listed)-2].Bytes != listed[len(listed)-1].Bytes {
			t.Errorf("seed %d: a full backup of the same state has another size: %+v", seed, listed)
		}
	}
}

func largeFiles(f *fixture) (files map[string][]byte, total int) {
	files = map[string][]byte{"tree/large": bytes.Repeat(model.Content(1, 1<<20), 30)}
	for i := range uint64(12) {
		files[fmt.Sprint("tree/", i)] = model.Content(i, 1<<20)
	}
	f.write(files)
	return files, 42 << 20
}

// killAfter kills a command, and with ofServer the server first, once so many bytes have gone over the line.
func (f *fixture) killAfter(server *backupServer, ofServer bool, bytes int, args ...string) {
	started := make(chan *os.Process, 1)
	l := newLine(f.t, server.url, func(step int) bool {
		if step == bytes/stepBytes {
			if ofServer {
				server.kill()
			}
			_ = (<-started).Kill()
		}
		return step < bytes/stepBytes
	})
	command := f.command(append([]string{"backup", args[0], "STORE", l.url}, args[1:]...)...)
	command.Stderr = io.Discard // so that Wait returns only when the tasks are gone
	check(f.t, command.Start())
	if started <- command.Process; command.Wait() == nil {
		f.t.Fatal("the command has ended too early")
	}
	if <-l.done; ofServer {
		server.start()
	}
}

// fetched returns the bytes that a restore needs.
func (f *fixture) fetched(url string) int {
	l := newLine(f.t, url, func(int) bool { return true })
	f.tfs(0, "backup", "restore", "STORE", l.url)
	return int(l.received.Load())
}

func TestAKillCostsABackupOrARestoreAtMost16MiB(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	files, total := largeFiles(f)
	const before = 36 << 20 // in steps, of which some carry less
	most := total - before + mostResent + 4<<20
	f.killAfter(server, true, before, "push")
	if sent := f.push(server.url).SentBytes; sent > most {
		t.Errorf("the second try has sent %d bytes", sent)
	}

	other := f.newMachine()
	other.killAfter(server, false, before, "restore")
	staged := takeSnapshot(other.Store)
	bookmarks := takeSnapshot(other.path("state"))
	if bytes := other.fetched(server.url); bytes > most {
		t.Errorf("the second try has fetched %d bytes", bytes)
	}
	check(t, readBack(t, other.Options, files))
	other.tfs(0, "check", "STORE")

	staged.restore(t, other.Store)
	bookmarks.restore(t, other.path("state"))
	check(t, os.Truncate(segmentsOf(filepath.Join(other.Store, ".restoring"))[0], 1<<20))
	_, stderr := other.tfs(0, "backup", "restore", "STORE", server.url)
	wantText(t, stderr, "all is fetched again")
	check(t, readBack(t, other.Options, files))
}

func TestARestoreOfOnePathGoesOn(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	files, _ := largeFiles(f)
	f.push(server.url)
	f.tfs(0, "rm", "-r", "STORE", "tree")
	for tries := 1; f.command("backup", "restore", "STORE", shortLine(t, server.url, 36<<20).url, "--path=tree").Run() != nil; tries++ { // each read is three steps
		if tries == 8 {
			t.Fatal("it makes no headway")
		}
	}
	check(t, readBack(t, f.Options, files))

	// What has changed since an interrupted try is not taken on trust.
	f.tfs(1, "backup", "restore", "STORE", shortLine(t, server.url, 90<<20).url, "--path=tree")
	f.with(func(root *client.Dir) {
		for name := range files {
			attr := *client.AttrOf(must(root.Stat(name)))
			must(must(root.OpenFile(name, os.O_WRONLY, 0)).WriteAt([]byte("changed"), 0))
			check(t, root.SetAttr(name, fsproto.SetModified, attr))
		}
	})
	f.tfs(0, "backup", "restore", "STORE", server.url, "--path=tree")
	check(t, readBack(t, f.Options, files))
	if listed, _ := f.tfs(0, "ls", "STORE", "tree"); len(bytes.Fields([]byte(listed))) != len(files) || len(must(filepath.Glob(f.State+"/*.bookmark"))) > 0 {
		t.Errorf("it has left a bookmark, or more than the files:\n%s", listed)
	}
}

func TestARestoreIntoABucketGoesOn(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onS3(t, fakes3.Start(t).URL)
	content := model.Content(1, 6<<20)
	check(t, os.WriteFile(f.path("file"), content, 0o600))
	f.tfs(0, "put", "STORE", "file", "file")
	server := f.newServer()
	f.push(server.url)
	f.tfs(0, "rm", "STORE", "file")
	f.tfs(1, "backup", "restore", "STORE", shortLine(t, server.url, 4<<20).url)
	f.tfs(0, "mkdir", "STORE", "meanwhile")
	if bytes := f.fetched(server.url); bytes > 4<<20 {
		t.Errorf("the second try has fetched %d bytes", bytes)
	}
	f.wantStored("file", string(content))
	f.tfs(0, "check", "STORE")
}

// Under a scheme, some nodes are stored and others are not, and the scan must still go in order.
func TestAScanThatIsCutShortAnywhereIsCompletedByTheNext(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	f.with(func(root *client.Dir) {
		for _, scheme := range fsproto.Schemes() {
			file := must(root.OpenFile(scheme.String(), os.O_WRONLY|os.O_CREATE|client.Integrity(scheme), 0o600))
			for _, class := range []model.Class{model.Random, model.Text, model.Text, model.Text, model.Random} {
				must(file.Write(class.Bytes(1, fsproto.FanOut*blockSize)))
			}
		}
	})
	scannable := must(f.open().Grant("fs", "", ipc.Manage))
	type place struct {
		container blockproto.Container
		position  blockproto.Position
	}
	scanOn := func(passed ...fsproto.Stretch) (places []place, upTo map[int]fsproto.Stretch) {
		window, memory, err := ipc.NewWindow(fsproto.ScanWindow)
		near, far, unpaired := ipc.Pair()
		check(t, errors.Join(err, unpaired))
		defer window.Close()
		upTo = map[int]fsproto.Stretch{}
		sink := ipc.Serve(far, progressSink{take: func(found *fsproto.FoundUpTo) {
			for _, e := range found.Blocks {
				for position := e.Start; position < e.End; position++ {
					places = append(places, place{e.Container, position})
				}
			}
			upTo[len(places)] = found.Reached
		}}, 0)
		check(t, scannable.Call(fsproto.OpScanOn, &fsproto.ScanOnRequest{ScanRequest: fsproto.ScanRequest{Sink: near, Window: memory}, Passed: passed}, &fsproto.Scanned{}))
		sink.Wait()
		return places, upTo
	}
	all, cuts := scanOn()
	for sent, reached := range cuts {
		rest, _ := scanOn(reached)
		if len(rest) > len(all)-sent+8 || !slices.Equal(rest[max(len(rest)-len(all)+sent, 0):], all[sent:]) {
			t.Errorf("after %d of %d blocks, up to %v, the next scan finds %d", sent, len(all), reached, len(rest))
		}
	}
	if len(cuts) < 7 {
		t.Errorf("there were %d places to cut", len(cuts))
	}
}

type progressSink struct {
	ipc.Refusal
	take func(*fsproto.FoundUpTo)
}

func (s progressSink) Invoke(call *ipc.Call) (ipc.Message, error) {
	return ipc.Handle(call, func(found *fsproto.FoundUpTo) (ipc.Message, error) {
		s.take(found)
		return nil, nil
	})
}
