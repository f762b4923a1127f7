package tests

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

const format1 = specimen("frozen/1")

func TestTheFirstWriteUpgradesAStoreAndWritesToNoFileOfFormat1(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	before := takeSnapshot(f.Store)
	_, stderr := f.tfs(0, "mkdir", "STORE", "new")
	wantText(t, stderr, "upgraded to format 2", "tfs compact")
	after, added := takeSnapshot(f.Store), 0
	for name, content := range after {
		if earlier, isOld := before[name]; !isOld {
			added += len(content)
		} else if name != "keys" && !bytes.Equal(content, earlier) {
			t.Errorf("%s has changed", name)
		}
	}
	// Earlier releases refuse this by the version, once the checksum is right.
	mark := sha256.Sum256([]byte("tfs-keys\x02"))
	if string(after["keys"]) != "tfs-keys\x02"+string(mark[:]) || added > 256<<10 {
		t.Errorf("it has added %d bytes, and the mark is %q", added, after["keys"])
	}
	if _, stderr = f.tfs(0, "rm", f.Store, "merkle"); strings.Contains(stderr, "upgraded") { // by the passphrase
		t.Error(stderr)
	}
	if _, isLeft := takeSnapshot(f.Store)["000/f"]; !isLeft {
		t.Error("a container is gone that another machine, of which format 1 has no record, may need")
	}
	f.tfs(0, "compact", "STORE")
	delete(before, "keys")
	before.restore(t, f.path("resurrected"))
	check(t, os.CopyFS(f.Store, os.DirFS(f.path("resurrected"))))
	f.tfs(0, "rm", "-r", "STORE", "new")
	checkSecrecy(t, f.Store)
	f.tfs(0, "check", "STORE")
}

func TestAnUpgradeGivesUpNoContainerThatIsOnlyLate(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	for _, late := range []string{"000/d", "journal"} {
		name := filepath.Join(f.Store, late)
		f.tfs(0, "mkdir", "-p", "STORE", "new")
		check(t, os.Rename(name, f.path("late")))
		_, stderr := f.tfs(4, "compact", "STORE")
		wantText(t, stderr, "sync client")
		check(t, os.Rename(f.path("late"), name))
	}
	f.tfs(0, "compact", "STORE")
	f.tfs(0, "check", "STORE")
}

func TestAFullDiskIsNotUpgraded(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	stdout, _ := run(t, 0, inOwnNamespaces(f.command(), `
		mkdir small && mount -t tmpfs -o size=4m tmpfs small && cp -a store small || exit
		cat /dev/zero >small/filler 2>/dev/null; truncate -s -16384 small/filler
		tfs rm small/store merkle --recovery-file=key 2>&1 && exit 1
		diff -r store small/store && truncate -s -256K small/filler && tfs rm small/store merkle --recovery-file=key`))
	wantText(t, stdout, "needs 256 KiB")
}

func TestAnUpgradedStoreFreesTheContainersOfRemovedFilesOnceItsDiskIsFull(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	f.tfs(0, "rm", "STORE", "merkle")
	run(t, 0, inOwnNamespaces(f.command(), `set -e
		mkdir small && mount -t tmpfs -o size=16m tmpfs small && cp -a store small
		test -e small/store/000/f
		cat /dev/zero >small/filler 2>/dev/null || true
		tfs mkdir small/store new --recovery-file=key || true
		test ! -e small/store/000/f
		tfs check small/store --recovery-file=key`))
}

func TestNoContainerGoesThatAKnownMachineMayStillNeed(t *testing.T) {
	t.Parallel()
	f := format1.thawVolume(t)
	f.tfs(0, "rm", "STORE", "a stored fold")
	f.secondMachine().tfs(0, "adopt", "STORE")
	f.with(func(root *client.Dir) { // which hides all of its container, and discards only a part
		file := must(root.OpenFile("merkle", os.O_RDWR, 0))
		check(t, errors.Join(file.Truncate(100), errorOf(file.WriteAt([]byte("x"), 0)), file.Close()))
	})
	f.tfs(0, "compact", "STORE")
	must(os.Stat(filepath.Join(f.Store, "000/f")))
}
