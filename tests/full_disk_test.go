package tests

import (
	"os"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// onASmallDisk runs a script in which the volume is mounted at "point", and its store lies on the disk "small".
func (f *fixture) onASmallDisk(size, prepare, script string) {
	f.t.Helper()
	f.giveTopToRoot()
	run(f.t, 0, inOwnNamespaces(f.command(), `set -e
		mkdir small point && mount -t tmpfs -o size=`+size+` tmpfs small && cp -a store small
		`+prepare+`
		tfs mount small/store point --recovery-file=key
		trap 'tfs unmount point --force' EXIT
		`+script))
}

func TestOnAFullDiskAMountTakesASmallerFileRightAfterARemoval(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	const (
		write          = "dd if=new of=point/new conv=fsync bs=128k"
		byOthers       = "echo more >point/small && sync point/small && ! cat /dev/zero >small/filler"
		upToTheReserve = "head -c $(($(stat -f -c '%a * %S' small) - 12000000)) /dev/zero >small/filler" // which is an eighth
		byTheVolume    = "! dd if=/dev/zero of=point/filler conv=fsync bs=128k"
	)
	for name, c := range map[string]struct {
		fill  string
		size  int
		steps string
	}{
		"after a sync":          {byOthers, 14 << 20, "rm point/old && sleep 0.1 && sync point && " + write},
		"after a refusal":       {byOthers, 14 << 20, "mkdir point/refused && ! sync point && rm point/old && " + write},
		"in the same commit":    {byOthers, 14 << 20, "rm point/old && " + write},
		"that has been waiting": {byOthers, 256 << 10, "! " + write + " && rm point/old && " + write},
		"before any refusal":    {upToTheReserve, 14 << 20, "rm point/old && " + write},
		"beside a refused file": {byTheVolume, 14 << 20, "rm point/old && " + write + " && rm point/filler"},
		"of the refused file":   {byTheVolume, 30 << 20, "rm point/filler && " + write},
		"over the refused file": {byTheVolume, 30 << 20, "rm point/old && mv point/filler point/new && " + write},
	} {
		t.Run(name, func(t *testing.T) {
			if !slices.Contains([]string{"in the same commit", "that has been waiting", "beside a refused file"}, name) {
				rig.Long(t)
			}
			t.Parallel()
			f := newFixture(t)
			check(t, os.WriteFile(f.path("old"), model.Content(1, 18<<20), 0o600))
			check(t, os.WriteFile(f.path("new"), model.Content(2, c.size), 0o600))
			f.onASmallDisk("80m", "tfs put small/store old old --recovery-file=key", c.fill+" && "+c.steps+` || exit 1
				trap - EXIT && tfs unmount point
				tfs get small/store new out --recovery-file=key && cmp new out`)
		})
	}
}

func TestARemovalThatFreesTooLittleCostsNoWriteThatIsWaiting(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	f := newFixture(t)
	check(t, os.WriteFile(f.path("new"), model.Content(2, 16<<20), 0o600)) // more than the fs server takes without storing any
	f.onASmallDisk("64m", "", `touch point/empty && sync point
		cat /dev/zero >small/filler || true
		dd if=new of=point/new conv=fsync bs=1M && exit 1
		rm point/empty
		sync point/new && exit 1
		size=$(stat -c %s point/new) && test $size -gt 10000000
		rm small/filler
		sync point/new
		trap - EXIT && tfs unmount point
		tfs get small/store new out --recovery-file=key
		head -c $size new | cmp - out`)
}

func TestAFullDiskNamesAndFreesWhatIsKeptForAMachineThatIsGone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"old": model.Content(1, 4<<20)})
	f.secondMachine().tfs(0, "adopt", "STORE")
	f.giveTopToRoot()
	_, stderr := run(t, 0, inOwnNamespaces(f.command(), `set -e
		mkdir small && mount -t tmpfs -o size=32m tmpfs small && cp -a store small
		tfs mkdir small/store known --recovery-file=key
		cat /dev/zero >small/filler || true
		tfs rm small/store old --recovery-file=key
		rm -f small/store/.reserve
		cat /dev/zero >>small/filler || true
		tfs put small/store key tiny --recovery-file=key && exit 1
		tfs compact small/store --grace 0 --recovery-file=key
		tfs put small/store key tiny --recovery-file=key`))
	wantText(t, stderr, "--grace 0")
}

func TestAFileThatAFullDiskHasRefusedReplacesNoOtherAndIsStoredOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	f := newFixture(t)
	check(t, os.WriteFile(f.path("new"), model.Content(2, 8<<20), 0o600))
	f.onASmallDisk("200m", "", `echo old >point/document && tfs sync small/store --recovery-file=key
		head -c $(($(stat -f -c '%a * %S' small) - 27000000)) /dev/zero >small/filler
		dd if=new of=point/draft conv=fsync bs=8M && exit 1
		mv point/draft point/document && exit 1
		test "$(cat point/document)" = old
		rm small/filler
		size=$(stat -c %s point/draft) && test $size -gt 4000000
		mkdir point/unrelated && sync point
		test $(du -sb small/store | cut -f 1) -gt $size
		trap - EXIT && tfs unmount point`)
}
