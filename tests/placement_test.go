package tests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var fusedAndLinked = []system.Placement{system.Fused, system.Linked}

func TestOtherPlacements(t *testing.T) {
	t.Parallel()
	runUnderEach(t, fusedAndLinked,
		TestClientIsAnFS, TestRandomOperationsAgreeWithTheModel, TestEveryKindOfFileAndNameIsKept, TestAHoleTakesNoSpace,
		TestNoPathLeavesADirectoryCapability, TestStoreIsWholeAndStaysInsideItsCapability, TestWhatIsMovedOutIsOutOfReach, TestAReadOnlyCapabilityChangesNothing, TestLimitsAreRefusedCleanly,
		TestDamageStaysInOneFileAndFailedOperationsChangeNothing, TestARefusedStoreAndItsAnchorAreLeftAlone,
		TestClientsOnlyPauseWhileTheBlockServerIsKilledAgainAndAgain, TestAnInterruptedPipeDoesNotReplaceAFile)
	if rig.Thorough() {
		runUnderEach(t, fusedAndLinked, TestCheckNamesEachDamagedPathAndDamagedFilesCanBeRemoved, TestRepairKeepsWhatIsIntactAndSaysWhatWasLost,
			TestAnAnchorThatLagsIsCaughtUp, TestALyingBlockServerGetsNothingPastTheFSServer, TestAWindowRewrittenDuringReadsNeverYieldsWrongData,
			TestAKilledPutLeavesWholeFilesOnly)
	}
	runUnder(t, string(system.Nizza), TestATamperedPageIsAnErrorThatNamesTheFile, TestADeadPagerIsAnErrorEvenWhileTheCollectorWaits,
		TestMappersAndFileOperationsAreCoherent, TestRevokingWhileFaultsAreServedNeverHangs)
	runUnder(t, string(system.Fused), // a linked app cannot map files
		TestAMapMayBeFarLargerThanTheCache, TestSequentialFaultsBringMorePagesAndRandomOnesOne, TestOnlyDirtyPagesAreWrittenBack,
		TestMappersAndFileOperationsAreCoherent, TestProcessesShareAnAtomicCounterAndLeaveTheirWritesBehind, TestTruncationWhileMapped,
		TestATamperedPageIsAnErrorThatNamesTheFile, TestRevokingAGrantEndsItsMappingsAtOnce, TestAReadOnlyHolderCannotChangeWhatOthersSee,
		TestRevokingWhileFaultsAreServedNeverHangs, TestRevokingOneGrantKeepsWhatWasWrittenThroughAnother, TestPagesThatCannotBeWrittenBackFailTheShutdown, TestArbitraryRequestsDoNotHarmAnyServer)
}

func TestMountsInOtherPlacements(t *testing.T) {
	runUnderEach(t, fusedAndLinked, TestUnmountSavesAllAndEndsTheTasks, TestPOSIXInAMount, TestDamageInAMountIsEIOAndLogged)
}

func TestEachPlacementHasItsTasksAndRunsBothApps(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"notes/list": []byte("bread\nmilk\n"), "records/.keep": nil})
	for i, tasks := range []string{"block sealed dataspace rm fs", "block sealed rm fs", "block sealed"} {
		f.Placement = system.Placements()[i]
		var status struct{ Tasks []struct{ Name string } }
		stdout, _ := f.tfs(0, "status", "STORE", "--json")
		check(t, json.Unmarshal([]byte(stdout), &status))
		if !slices.EqualFunc(status.Tasks, strings.Fields(tasks), func(got struct{ Name string }, want string) bool { return got.Name == want }) {
			t.Errorf("%s has the tasks %v, want %s", f.Placement, status.Tasks, tasks)
		}
		stdout, _ = f.tfs(0, "run", "STORE", "--grant", "/notes:ro", "--", "tfs-search", "mil.")
		wantText(t, stdout, "/notes/list:2:milk")
		f.tfs(0, "run", "STORE", "--grant", "/records:rw", "--", "tfs-records", "add", "patient-"+string(f.Placement))
		f.tfs(3, "run", "STORE", "--grant", "/records:ro", "--", "tfs-records", "add", "refused")
		f.tfs(2, "run", "STORE", "--grant", "/records:rw", "--", "tfs-records", "--unknown")
	}
	stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/records:ro", "--", "tfs-records", "export")
	wantText(t, stdout, "patient-split", "patient-fused", "patient-linked")
}

func TestTheLinkedPlacementSaysWhatItCannotDo(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"file": []byte("content")})
	_, stderr := f.tfs(3, "run", "STORE", "--", binary("tfs-search-linked"), "x")
	wantText(t, stderr, "--placement linked")
	f.Placement = system.Linked
	_, stderr = f.tfs(1, "run", "STORE", "--", binary("tfs-search"), "x")
	wantText(t, stderr, "-tags linked")
	f.with(func(root *client.Dir) { wantError(t, errorOf(must(root.Open("file")).Map()), syscall.ENODEV) })
}

func TestALinkedAppRunsFromAManifestAloneAndSaves(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"records/.keep": nil})
	boot := []string{"boot", filepath.Join(rig.Checkout(), "docs/linked.toml"), "--set", "store=" + f.Store, "--set", "name=patient-one"}
	f.tfs(0, boot...)
	stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/records:ro", "--", "tfs-records", "export")
	wantText(t, stdout, "patient-one")
	check(t, os.WriteFile(f.path("passphrase"), []byte("wrong"), 0o600))
	f.tfs(3, boot...)
}

func TestALinkedAppThatLosesItsReaderStillSaves(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"records/.keep": nil})
	f.Placement = system.Linked
	reader, writer := pipe(t)
	check(t, reader.Close())
	command := f.command("run", "STORE", "--grant", "/records:rw", "--", "tfs-records", "add", "patient-one")
	command.Stdout, command.Stderr = writer, f.Stderr
	if _ = command.Run(); strings.Contains(f.log(), "took the file system") { // the app's end races with the signal for the exit code
		t.Error(f.log())
	}
	stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/records:ro", "--", "tfs-records", "export")
	wantText(t, stdout, "patient-one")
}
