package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A fault strikes at one step of a connection.
type fault string

const (
	cutLine    fault = "cut"
	killClient fault = "client"
	killServer fault = "server"
)

// interrupt returns the command's failure, and whether it had that many steps.
func (f *fixture) interrupt(server *backupServer, what fault, at int, verb string) (struck bool, failure error) {
	var command *exec.Cmd
	started := make(chan struct{})
	l := newLine(f.t, server.url, func(step int) bool {
		if struck = struck || step == at; step != at {
			return step < at
		}
		if <-started; what == killClient {
			_ = command.Process.Kill()
		} else if what == killServer {
			server.kill()
		}
		return false
	})
	command = f.command("backup", verb, "STORE", l.url)
	command.Stderr = io.Discard // so that Wait returns only when the tasks are gone
	rig.OnOneCPU(func() { check(f.t, command.Start()) })
	close(started)
	failure = command.Wait()
	if <-l.done; struck && what == killServer {
		server.start()
	}
	return struck, failure
}

func TestAFaultAtEveryStepOfABackupSpoilsNoCheckpoint(t *testing.T) {
	t.Parallel()
	for _, what := range []fault{cutLine, killClient, killServer} {
		t.Run(string(what), func(t *testing.T) {
			if what != killServer {
				rig.Long(t)
			}
			t.Parallel()
			f := newFixture(t)
			server := f.newServer()
			f.write(map[string][]byte{"old": model.Content(1, 9000)})
			f.push(server.url)
			old, verified := f.state(), server.held()
			f.write(map[string][]byte{"old": nil, "new": model.Content(2, 600<<10)})
			current, step, lostReplies := f.state(), 0, 0
			stride := map[bool]int{true: 1, false: rig.Effort(7, 1)}[what == cutLine]
			// A backup that goes on from another has fewer steps, so only the second pass over the line meets each of them.
			for isFirstPass := what == cutLine; ; step += stride {
				struck, failure := f.interrupt(server, what, step, "push")
				held := committed(server)
				if !struck || failure == nil {
					if check(t, failure); !isFirstPass {
						break
					}
					isFirstPass, step, verified = false, 6, held
				}
				if held.equal(verified) { // the same bytes restore the same
					continue
				}
				lostReplies, verified = lostReplies+1, held
				check(t, f.restored(server.url).Diff(current))
			}
			if step < 12 || lostReplies == 0 && stride == 1 {
				t.Errorf("there were %d steps, and %d after the commit", step, lostReplies)
			}
			check(t, f.restored(server.url).Diff(current))
			check(t, f.restored(server.url, "--checkpoint=1").Diff(old))
		})
	}
}

// committed leaves out what a change set may still be writing or removing.
func committed(server *backupServer) snapshot {
	held := snapshot{}
	for _, index := range must(filepath.Glob(server.volumes() + "/*/*.index")) {
		for _, name := range append(must(filepath.Glob(strings.TrimSuffix(index, ".index")+"-*.pack")), index) {
			held[strings.TrimPrefix(name, server.volumes()+"/")] = must(os.ReadFile(name))
		}
	}
	return held
}

func TestAFaultAtEveryStepOfARestoreLeavesTheVolumeAsItWas(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer()
	f.write(map[string][]byte{"old": model.Content(1, 600<<10)})
	f.push(server.url)
	old := f.state()
	f.write(map[string][]byte{"new": nil})
	before := f.copyDisk()
	for step := 0; ; step += rig.Effort(2, 1) {
		struck, failure := f.interrupt(server, []fault{cutLine, killClient, killServer}[step%3], step, "restore")
		if !struck || failure == nil {
			check(t, failure)
			break
		}
		after := f.copyDisk()
		maps.DeleteFunc(after.store, func(name string, _ []byte) bool { return strings.HasPrefix(name, ".restoring") })
		if !after.store.equal(before.store) || !onlyAnchors(after.state).equal(onlyAnchors(before.state)) {
			t.Fatalf("step %d has changed the store or the anchor", step)
		}
	}
	check(t, f.state().Diff(old))
}

func TestABackupOfAMountSeesOneState(t *testing.T) {
	m := mounted(t)
	server := m.newServer()
	in := func(name string) string { return filepath.Join(m.point, name) }
	files := map[string][]byte{}
	for i := range uint64(6) { // more than the sockets hold
		files[fmt.Sprint(i)] = model.Content(i, 4<<20)
		check(t, os.WriteFile(in(fmt.Sprint(i)), files[fmt.Sprint(i)], 0o600))
	}
	l := newLine(t, server.url, func(step int) bool {
		if step == 12 {
			file := must(os.OpenFile(in("5"), os.O_WRONLY, 0))
			if err := errors.Join(errorOf(file.Write(model.Content(9, 4<<20))), file.Close(), os.Remove(in("4")), os.WriteFile(in("later"), nil, 0o600),
				m.command("sync", "STORE").Run()); err != nil {
				t.Error(err)
			}
			if said, _ := m.command("backup", "push", "STORE", server.url).CombinedOutput(); !bytes.Contains(said, []byte("another backup")) {
				t.Errorf("a second backup at the same time: %s", said)
			}
		}
		return true
	})
	m.push(l.url)
	other := m.newMachine()
	other.tfs(0, "backup", "restore", "STORE", server.url)
	check(t, readBack(t, other.Options, files))
	other.tfs(1, "stat", "STORE", "later")

	m.tfs(1, "backup", "restore", "STORE", server.url)
	m.tfs(0, "backup", "restore", "STORE", server.url, "--path=4")
	if !bytes.Equal(must(os.ReadFile(in("4"))), files["4"]) {
		t.Error("the mount does not show the restored file")
	}
	m.push(server.url)
	m.unmount()
	check(t, m.restored(server.url).Diff(m.state()))
}

// A scanSink is the test in the backup client's place.
type scanSink struct {
	ipc.Refusal
	take func(*fsproto.Found)
}

func (s scanSink) Invoke(call *ipc.Call) (ipc.Message, error) {
	return ipc.Handle(call, func(found *fsproto.Found) (ipc.Message, error) {
		s.take(found)
		return nil, nil
	})
}

func scan(t *testing.T, volume *ipc.Cap, take func(*fsproto.Found)) error {
	window, memory, err := ipc.NewWindow(fsproto.ScanWindow)
	check(t, err)
	defer window.Close()
	near, far, err := ipc.Pair()
	check(t, err)
	defer ipc.Serve(far, scanSink{take: take}, 0).Stop()
	return volume.Call(fsproto.OpScan, &fsproto.ScanRequest{Sink: near, Window: memory}, &fsproto.Scanned{})
}

func TestAScanOutlastsCheckpointsAndReadsNoFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"a": model.Content(1, 2<<20), "b": model.Content(2, 1<<20), "c": model.Content(3, 1<<20), "d/e": nil})
	f.FSFlags = []string{"--no-journal"}
	volume := f.open()
	root, scannable := volume.Root, must(volume.Grant("fs", "", ipc.Manage))
	wantError(t, errorOf(client.New(scannable, nil).ReadFile("a")), ipc.ErrDenied)
	wantError(t, scan(t, must(volume.Grant("fs", "d", ipc.All)), nil), ipc.ErrDenied)

	must(must(root.OpenFile("c", os.O_WRONLY, 0)).WriteAt([]byte("changed before the scan"), 0))
	blocks := 0
	check(t, scan(t, scannable, func(found *fsproto.Found) {
		if blocks == 0 {
			for version := range uint64(4) { // each Sync is a checkpoint, after which the store would clean up and use numbers again
				if err := errors.Join(root.RemoveAll("b"), root.Sync(), root.WriteFile("b", model.Content(10+version, 1<<20), 0o644),
					root.WriteFile("c", model.Content(20+version, 1<<20), 0o644), root.Sync()); err != nil {
					t.Error(err)
				}
			}
		}
		for _, extent := range found.Blocks {
			blocks += int(extent.End - extent.Start)
		}
	}))
	if blocks < 1024 {
		t.Errorf("it has found %d blocks", blocks)
	}
	wantError(t, scan(t, scannable, func(*fsproto.Found) { _ = syscall.Kill(pidOf(volume, "block"), syscall.SIGKILL) }), syscall.EIO)
	check(t, volume.Close())
	if f.tfs(0, "compact", "STORE"); storedBytes(f.Store) > 4<<20+256<<10 {
		t.Errorf("the store still has %d bytes", storedBytes(f.Store))
	}
	f.tfs(0, "check", "STORE")
}
