package tests

import (
	byteorder "encoding/binary"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// killAtChange kills a command once it has changed the store or the state directory so many
// times, or a little later. It returns false if the command makes fewer changes.
func (f *fixture) killAtChange(changes int, command *exec.Cmd) bool {
	watcher := must(unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK))
	for _, directory := range slices.Concat(below(f.State, fs.ModeDir), below(f.Store, fs.ModeDir)) {
		must(unix.InotifyAddWatch(watcher, directory, unix.IN_CREATE|unix.IN_MODIFY|unix.IN_MOVE|unix.IN_DELETE))
	}
	count := func(read func([]byte) (int, error)) {
		for buffer := make([]byte, 4096); changes > 0; {
			n, err := read(buffer)
			if err != nil {
				return
			}
			for rest := buffer[:n]; len(rest) > 0; changes-- { // each event's header ends in the length of its name
				rest = rest[unix.SizeofInotifyEvent+byteorder.NativeEndian.Uint32(rest[unix.SizeofInotifyEvent-4:]):]
			}
		}
	}
	events, wait, stopped := os.NewFile(uintptr(watcher), "inotify"), startCommand(command), make(chan struct{})
	defer events.Close()
	go func() {
		defer close(stopped)
		count(events.Read)
		_ = command.Process.Kill() // it may have ended
	}()
	ended := wait()
	check(f.t, events.SetReadDeadline(time.Now()))
	if <-stopped; ended.code >= 0 {
		ended.wantCode(f.t, 0)
	}
	count(func(buffer []byte) (int, error) { return unix.Read(watcher, buffer) })
	return changes <= 0
}

// killAtEachChange calls afterwards after each kill, until the command gets through.
func (f *fixture) killAtEachChange(usualStride int, args []string, afterwards func()) {
	f.t.Helper()
	changes := 1
	for ; f.killAtChange(changes, f.command(args...)); changes += rig.Effort(usualStride, 1) {
		afterwards()
	}
	if changes == 1 {
		f.t.Errorf("%q was never killed", args)
	}
}

func TestAKilledCommandIsRetriedWithoutAnAlarm(t *testing.T) {
	onVolumeAndShare(t, func(_ *testing.T, f *fixture, commands [][]string) {
		changesNothing := func(args []string) bool { return args[0] == "backup" && args[1] == "list" }
		for _, args := range append(commands[:1:1], sample(slices.DeleteFunc(slices.Clone(commands[1:]), changesNothing), 0, 0)...) {
			f.killAtEachChange(4, args, func() { f.tfs(0, commands[1]...) })
			f.killAtEachChange(8, args, func() {}) // each kill comes on top of the last
		}
	})
}

func TestAKilledKeyChangeOrAdoptionIsRetriedWithoutAnAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.killAtEachChange(11, []string{"key", "passwd", "STORE", "--new-passfile=passphrase"}, func() { f.tfs(0, "key", "list", "STORE") })

	older := takeSnapshot(f.Store)
	f.tfs(0, "mkdir", "STORE", "given up")
	anchors := takeSnapshot(f.State)
	rollBack := func() { f.putBack(disk{older, anchors}) }
	rollBack()
	f.killAtEachChange(5, []string{"adopt", "STORE"}, func() {
		f.tfs(0, "adopt", "STORE")
		f.tfs(0, "ls", "STORE")
		rollBack()
	})
}

func TestAKilledCreationIsNoAlarm(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Credential.IsRecoveryKey = false // each new volume has its own
	empty := func() {
		check(t, os.RemoveAll(f.Store))
		check(t, os.Mkdir(f.Store, 0o700))
	}
	empty()
	f.killAtEachChange(13, []string{"init", "STORE"}, func() {
		f.creationIsRedone("init", "STORE")
		empty()
	})
}

func TestAKilledCreationOfAShareIsNoAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	owner := newShareOwner(t) // so the path is bound to another share
	u := owner.user()
	empty := func() {
		check(t, os.RemoveAll(owner.Store))
		check(t, os.Mkdir(owner.Store, 0o700))
	}
	empty()
	owner.killAtEachChange(3, []string{"share", "init", "STORE", "--identity=id"}, func() {
		if listed := outcomeOf(owner.shareCommand("ls")); listed.code != 0 {
			if listed.wantCode(t, 1); strings.Contains(listed.output, "empty the store and run 'tfs share init STORE' again") {
				empty()
			}
			u.does(0, "share init STORE")
		}
		empty()
	})
}

func TestAKilledRestoreIsRetriedWithoutAnAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("backed up")})
	restore := []string{"backup", "restore", "STORE", f.newServer().url}
	f.push(restore[3])
	f.write(map[string][]byte{"file": []byte("given up")})
	start := f.copyDisk()
	f.killAtEachChange(23, restore, func() {
		if read := outcomeOf(f.command("cat", "STORE", "file")); read.code != 0 {
			wantText(t, read.wantCode(t, 1).output, "run 'tfs backup restore STORE URL' again")
		}
		f.tfs(0, restore...)
		if content, _ := f.tfs(0, "cat", "STORE", "file"); content != "backed up" {
			t.Errorf("the file holds %q", content)
		}
		f.putBack(start)
	})
}

func TestACommandThatIsKilledAtEachWriteToItsBucketIsRetriedWithoutAnAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	commands := retriable(f)
	for _, args := range append(commands[:1:1], sample(commands[1:], 0, 0)...) {
		for writes := int64(1); ; writes++ {
			var seen atomic.Int64
			command, started := f.command(append(args, patiently)...), make(chan struct{})
			service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
				if serve.ServeHTTP(w, r); r.Method != http.MethodGet && seen.Add(1) == writes {
					<-started
					_ = command.Process.Kill() // before the answer is flushed
				}
			})
			wait := startCommand(command)
			close(started)
			ended := wait()
			if service.Inject(nil); seen.Load() < writes {
				ended.wantCode(t, 0)
				break
			}
			f.tfs(0, commands[1]...)
		}
	}
}
