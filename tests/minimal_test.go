package tests

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestMinimalKeepsFewLinesAndTwoLibrariesBesideTheKeys(t *testing.T) {
	t.Parallel()
	if lines := newFixture(t).tcb("--placement=minimal").KeyLines; lines > 7000 || lines == 0 {
		t.Errorf("%d own lines are beside the keys", lines)
	}
	modules := strings.Fields(goCommand(t, rig.Checkout(), "list", "-tags=minimal", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}",
		"./servers/fs/cmd/tfs-fs", "./servers/sealed/cmd/tfs-sealed"))
	slices.Sort(modules)
	if modules = slices.Compact(modules); !slices.Equal(modules, []string{module, "golang.org/x/crypto", "golang.org/x/sys"}) {
		t.Error(modules)
	}
}

func TestMinimalServers(t *testing.T) {
	t.Parallel()
	runUnder(t, string(system.Minimal),
		TestClientIsAnFS, TestListingIsStableWhileTheDirectorySplits, TestWhatIsMovedOutIsOutOfReach,
		TestAReadOnlyCapabilityChangesNothing, TestAnAnchorThatLagsIsCaughtUp, TestAWithheldStateIsRefusedOnceAnotherHasChanged,
		TestALyingBlockServerGetsNothingPastTheFSServer, TestAWindowRewrittenDuringReadsNeverYieldsWrongData,
		TestWhatABlockServerOnlyClaimedToStoreIsMissedLater, TestAMapMayBeFarLargerThanTheCache, TestMappersAndFileOperationsAreCoherent,
		TestTruncationWhileMapped, TestATamperedPageIsAnErrorThatNamesTheFile, TestRevokingAGrantEndsItsMappingsAtOnce,
		TestSyncFailsOnceMappedPagesWereDropped, TestArbitraryRequestsDoNotHarmAnyServer)
}

func TestMinimalAndFullServersReplayEachOthersJournals(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Cache = 2 << 20
	content := bytes.Repeat([]byte("content\n"), 1<<15)
	placements := []system.Placement{system.Minimal, system.Split, system.Minimal, system.Minimal, system.Split}
	for i, placement := range placements {
		f.Placement = placement
		volume := f.open()
		for earlier := range i {
			if got := must(volume.Root.ReadFile(strings.Repeat("f", earlier+1))); !bytes.Equal(got, content[earlier:]) {
				t.Errorf("%s reads other content than was synced", placement)
			}
		}
		check(t, volume.Root.WriteFile("new", content[i:], 0o600))
		check(t, volume.Root.Rename("new", strings.Repeat("f", i+1)))
		check(t, volume.Root.Sync())
		kill(t, volume, "fs")
		if volume.Close() == nil {
			t.Error("the death of the fs server went unnoticed")
		}
	}
	f.tfs(0, "check", "STORE")
}

func TestMinimalRefusesWhatItLacksAndHarmsNoneOfIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.with(func(root *client.Dir) {
		check(t, root.Mkdir("other", 0o700))
		check(t, root.SetIntegrity("other", fsproto.Schemes()[len(fsproto.Schemes())-1]))
	})
	f.write(map[string][]byte{"file": []byte("before"), "other/file": []byte("of another scheme")})
	f.tfs(0, "snapshot", "create", "STORE", "kept")

	f.Placement = system.Minimal
	check(t, os.Mkdir(f.path("point"), 0o700))
	for _, args := range [][]string{
		{"check", "STORE"}, {"check", "STORE", "--repair"}, {"diff", "STORE", "kept"}, {"mount", "STORE", "point"}, {"snapshot", "create", "STORE"},
		{"cat", "STORE", "file", "--at", "kept"}, {"ls", "STORE", "--accept-stale"}, {"run", "STORE", "--posix", "--", "true"},
	} {
		_, stderr := f.tfs(1, args...)
		wantText(t, stderr, "minimal")
	}
	_, stderr := f.tfs(1, "cat", "STORE", "other/file")
	wantText(t, stderr, "lacks the integrity scheme")
	f.with(func(root *client.Dir) {
		wantError(t, root.WriteFile("other/file", []byte("changed"), 0o600), syscall.EOPNOTSUPP)
		check(t, root.WriteFile("file", []byte("after"), 0o600))
	})

	f.Placement = system.Split
	f.tfs(0, "check", "STORE")
	f.wantStored("file", "after")
	f.wantStored("other/file", "of another scheme")
	if stdout, _ := f.tfs(0, "cat", "STORE", "file", "--at", "kept"); stdout != "before" {
		t.Errorf("the snapshot holds %q", stdout)
	}
}

func TestMinimalDoesNotPassOverATPM(t *testing.T) {
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t))
	f.create()
	old := f.copyDisk()
	f.tfs(0, "key", "reseal", "STORE", "--anchor=tpm")
	f.tfs(0, "mkdir", "STORE", "new")
	f.putBack(old)
	f.refuses(5, "rolled back")
	f.Placement = system.Minimal
	f.refuses(1, "cannot ask this machine's TPM")
	f.tfs(0, "ls", "STORE", "--tpm=none")
}
