package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func (f *fixture) backUpAndRestore(target string) {
	f.write(map[string][]byte{"kept": model.Content(1, 300<<10), "changed": model.Content(2, 900<<10)})
	f.push(target)
	f.write(map[string][]byte{"changed": []byte("changed")})
	if pushed := f.push(target); pushed.Base != 1 || pushed.SentBytes > 64<<10 {
		f.t.Errorf("the second backup: %+v", pushed)
	}
	planned, _ := f.tfs(0, "backup", "prune", "STORE", target, "--keep-daily=1", "--dry-run")
	wantText(f.t, planned, "\n1 ")
	f.tfs(0, "backup", "prune", "STORE", target, "--keep-daily=1")
	if listed := f.checkpoints(target); len(listed) != 1 || listed[0].Checkpoint != 2 {
		f.t.Errorf("after pruning: %+v", listed)
	}
	f.tfs(0, "backup", "check", "STORE", target)
	other := f.newMachine()
	other.env = f.env
	other.tfs(0, "backup", "restore", "STORE", target)
	check(f.t, other.state().Diff(f.state()))
}

func TestABackupNeedsNoServer(t *testing.T) {
	t.Parallel()
	t.Run("directory", func(t *testing.T) {
		f := newFixture(t)
		f.backUpAndRestore(f.path("usb"))
		if space := spaceOf(f.path("usb/volumes")); space > 400<<10 {
			t.Errorf("the backup still takes %d bytes", space)
		}
		if pushed := f.push(f.serverAt(f.path("usb")).url); pushed.Base != 2 {
			t.Errorf("a server on the same directory: %+v", pushed)
		}
	})
	t.Run("bucket", func(t *testing.T) {
		f := newFixture(t)
		f.env = awsVariables(fakes3.Start(t).URL)
		f.backUpAndRestore("s3://" + fakes3.Bucket + "/backups")
	})
}

func TestABackupLiesOnExFAT(t *testing.T) {
	disk, _ := mountStorage(t, exfatOnLoopDevice, t.TempDir())
	newFixture(t).backUpAndRestore(filepath.Join(disk, "backups"))
}

func TestATargetThatIsWrongOrRolledBackIsRefused(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	refused := func(code int, message string, args ...string) {
		t.Helper()
		_, stderr := f.tfs(code, append([]string{"backup", args[0], "STORE"}, args[1:]...)...)
		wantText(t, stderr, message)
	}
	for _, address := range []string{"", "host:7420", "tfs:/key@host:7420", "ssh://host/backups"} {
		refused(2, "is not tfs://", "push", address)
	}
	refused(2, "inside the volume or its store", "push", "store/backups")
	refused(1, "does not exist", "push", "disk/backups")
	refused(1, "holds no backups", "list", "usb")
	f.push("usb")
	older := takeSnapshot(f.path("usb"))
	f.push("usb")
	older.restore(t, f.path("usb"))
	refused(5, "has held checkpoint 2", "restore", "usb")
	check(t, os.Remove(f.path("usb/key")))
	refused(5, "has held checkpoint 2", "check", "usb")
	if _, err := os.Stat(f.path("usb/key")); err == nil {
		t.Error("reading has changed the target")
	}
}

func TestABackupDiskThatIsReadOnlyFullOrNotMounted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.giveTopToRoot()
	stdout, _ := run(t, 0, inOwnNamespaces(f.command(), `set -e; t() { tfs --recovery-file key "$@" 2>&1; }
		mkdir disk day; mount -t tmpfs -o size=6M none disk
		for day in 1 2 3 4 5 6 7 8; do
			head -c 1M /dev/urandom >day/dump; head -c 100K /dev/urandom >day/photo$day
			t put store day /day; t backup push store disk || break
		done
		cat /dev/zero >disk/other 2>/dev/null || true
		t backup prune store disk --keep 1; t backup push store disk
		mount -o remount,bind,ro disk; t backup check store disk --all; t backup restore store disk --path /day/dump --to /again
		umount disk; t backup push store disk || ls -A disk | wc -l`))
	wantText(t, stdout, "no space left on device", "backup prune", "Checkpoints removed: 3", "Backed up as checkpoint 5", "of checkpoint 5: 0 damaged", "no disk is mounted at", "volumes\n0\n")
}

func TestNoSettingsOfAServerKeepOutABackupThatFits(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	for _, flags := range rig.Sample([][]string{{"--append-only", "--keep=3"}, {"--keep-daily=7"}, {"--idle=500ms"}}, 2, 0) {
		f := newFixture(t)
		server := f.newServer(append(flags, "--quota=1MiB")...)
		for day := range uint64(3) {
			f.write(map[string][]byte{"file": model.Content(day, 700<<10)})
			if f.push(server.url); !strings.Contains(fmt.Sprint(flags), "keep") {
				f.tfs(0, "backup", "prune", "STORE", server.url, "--keep=1")
			}
			if space := spaceOf(server.volumes()); space > 1<<20 {
				t.Errorf("%q: the backups take %d bytes", flags, space)
			}
		}
		kept := f.state()
		f.write(map[string][]byte{"more": model.Content(9, 700<<10)})
		_, stderr := f.tfs(1, "backup", "push", "STORE", server.url)
		wantText(t, stderr, "used up its space")
		check(t, f.restored(server.url).Diff(kept))
	}
}

func TestWhatAnInterruptedBackupHasLeftDoesNotUseUpTheQuota(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer("--append-only", "--quota=4MiB")
	f.write(map[string][]byte{"file": model.Content(1, 8<<20)})
	f.tfs(1, "backup", "push", "STORE", shortLine(t, server.url, 2<<20).url)
	eventually(t, "the change set to be saved", func() bool { return len(must(filepath.Glob(server.volumes()+"/*/*.log.new"))) > 0 })
	f.write(map[string][]byte{"file": model.Content(2, 3500<<10)})
	_, stderr := f.tfs(0, "backup", "push", "STORE", server.url)
	wantText(t, stderr, "another try")
	check(t, f.restored(server.url).Diff(f.state()))
}

func TestAServerKeepsCheckpointsByItsOwnClock(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	server := f.newServer("--append-only", "--keep-monthly=3")
	for _, month := range []time.Month{1, 2, 3, 3} {
		noted := must(filepath.Glob(fmt.Sprintf("%s/*/%d-*.time", server.volumes(), f.push(server.url).Checkpoint)))[0]
		check(t, os.Rename(noted, fmt.Sprintf("%s%d.time", noted[:strings.LastIndex(noted, "-")+1], time.Date(2020, month, 9, 0, 0, 0, 0, time.UTC).Unix())))
	}
	f.push(server.url)
	if listed := f.checkpoints(server.url); len(listed) != 3 || listed[0].Checkpoint != 2 || listed[1].Checkpoint != 4 {
		t.Errorf("it keeps %+v", listed)
	}
}

func TestACheckNamesWhatARestoreWouldLack(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"gone": model.Content(1, 1<<20)})
	f.push("usb")
	f.tfs(0, "rm", "STORE", "gone")
	f.push("usb")
	flipByte(t, must(filepath.Glob(f.path("usb/volumes/*/1-0.pack")))[0], 512<<10)
	before := takeSnapshot(f.Store)
	run(t, 0, f.command("backup", "check", f.Store, "usb")) // by its passphrase
	stdout, _ := f.tfs(4, "backup", "check", "STORE", "usb", "--all")
	wantText(t, stdout, "checkpoint 1: /gone: ")
	check(t, os.Truncate(must(filepath.Glob(f.path("usb/volumes/*/1.index")))[0], 10))
	stdout, _ = f.newMachine().tfs(4, "backup", "check", "STORE", f.path("usb"), "--json")
	if wantText(t, stdout, `"checkpoint": 1`, "its index is damaged", `"checkpoint": 2`); !takeSnapshot(f.Store).equal(before) {
		t.Error("the store has changed")
	}
}

// A forwarder passes any number of connections on to a server, whose port may change.
type forwarder struct {
	url      string
	to       atomic.Pointer[string]
	received atomic.Int64
}

func newForwarder(t *testing.T, url string) *forwarder {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	pinned, _, _ := strings.Cut(url, "@")
	w := &forwarder{url: pinned + "@" + listener.Addr().String()}
	w.to.Store(&url)
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			_, address, _ := strings.Cut(*w.to.Load(), "@")
			server, err := net.Dial("tcp", address)
			if err != nil {
				_ = client.Close()
				continue
			}
			go func() { _, _ = io.Copy(server, client); _ = server.Close() }()
			go func() { _, _ = io.Copy(client, io.TeeReader(server, w)); _ = client.Close() }()
		}
	}()
	return w
}

func (w *forwarder) Write(data []byte) (int, error) {
	w.received.Add(int64(len(data)))
	return len(data), nil
}

func TestAMountedCheckpointFetchesWhatIsReadAndOutlastsItsConnection(t *testing.T) {
	m := newMounting(t)
	server := m.newServer()
	large := model.Content(1, 4<<20)
	m.write(map[string][]byte{"large": large, "note": []byte("first"), "later": []byte("read later")})
	m.push(server.url)
	m.write(map[string][]byte{"note": []byte("second")})
	m.push(server.url)
	line := newForwarder(t, server.url)
	run(t, 0, m.command("backup", "mount", m.Store, line.url, m.point, "--checkpoint=1", "--store-timeout=5s")) // by its passphrase
	m.want("note", "first")
	wantError(t, os.WriteFile(m.in("note"), nil, 0), syscall.EROFS)
	if fetched := line.received.Load(); fetched > 128<<10 {
		t.Errorf("it has fetched %d bytes", fetched)
	}
	m.write(map[string][]byte{"note": []byte("third")})
	m.push(server.url)
	m.tfs(1, "backup", "prune", "STORE", server.url, "--keep=1")

	server.kill()
	server.start()
	line.to.Store(new(server.url))
	if !bytes.Equal(must(os.ReadFile(m.in("large"))), large) {
		t.Error("the large file differs")
	}
	if rig.Thorough() { // it waits for the time-out
		server.kill()
		wantError(t, errorOf(os.ReadFile(m.in("later"))), syscall.EIO)
		server.start()
		line.to.Store(new(server.url))
		eventually(t, "the connection", func() bool { return errorOf(os.ReadFile(m.in("later"))) == nil })
	}
	m.unmount()

	check(t, errors.Join(os.RemoveAll(m.Store), os.RemoveAll(m.State)))
	run(t, 0, m.command("backup", "mount", "STORE", server.dir, m.point))
	m.want("note", "third")
	m.unmount()
}

func TestAServerWhoseDiskIsFullRemovesWhatIsNeededAndOnlyIfThatHelps(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.giveTopToRoot()
	stdout, _ := run(t, 0, inOwnNamespaces(f.command(), `set -e; t() { tfs --recovery-file key "$@" 2>&1; }
		mkdir disk; mount -t tmpfs -o size=8M none disk; t backup allow disk "$(t backup id store)"
		mkfifo url; tfs backup serve disk --append-only --keep 30 --listen 127.0.0.1:0 >url 2>/dev/null & trap "kill $!" EXIT; read -r url <url
		for size in 2 2 2 2 20; do head -c ${size}M /dev/urandom | t put store - /file; t backup push store "$url" || true; done
		t backup list store "$url" | cut -c 1 | tr -d '\n'`))
	wantText(t, stdout, "made way for another try.\nBacked up as checkpoint 4", "Free some space on its disk\nC", "34")
}
