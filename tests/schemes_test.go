package tests

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var otherSchemes = []fsproto.Scheme{fsproto.Rand, fsproto.Comp}

// The tests with a model draw each file's scheme at random anyway.
func TestOtherSchemes(t *testing.T) {
	t.Parallel()
	runUnderEach(t, otherSchemes,
		TestNoChangeToTheStoreYieldsWrongData, TestDamageStaysInOneFileAndFailedOperationsChangeNothing, TestAHoleTakesNoSpace,
		TestReadsThatPassTheCacheSeeOneWholeVersion,
		TestMappersAndFileOperationsAreCoherent, TestTruncationWhileMapped, TestATamperedPageIsAnErrorThatNamesTheFile,
		TestATamperedStoreAbortsABackupAndSpoilsNone)
	if rig.Thorough() {
		runUnderEach(t, otherSchemes, TestAnyDamageCanBeRepairedWithoutWrongData, TestARepairTakesDamagedFilesFromTheBackup, TestARefillThatIsCutShortLeavesNoWrongByte,
			TestAKilledPutLeavesWholeFilesOnly, TestAJournalThatMeetsDamageIsRefusedUntilRepairedAndLosesNoIntactFile)
	}
}

func TestMountsUnderOtherSchemes(t *testing.T) {
	rig.Long(t)
	runUnderEach(t, otherSchemes, TestDamageInAMountIsEIOAndLogged, TestPOSIXInAMount)
}

func (f *fixture) schemes(paths ...string) (names string) {
	stdout, _ := f.tfs(0, append([]string{"stat", "--json", "STORE"}, paths...)...)
	for decoder := json.NewDecoder(strings.NewReader(stdout)); decoder.More(); {
		var described struct{ Integrity string }
		check(f.t, decoder.Decode(&described))
		names += described.Integrity + " "
	}
	return strings.TrimSpace(names)
}

func TestSchemesAreChosenInheritedAndRestored(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	tree := snapshot{"small": []byte("text"), "d/large": model.Content(1, 2<<20)}
	tree.restore(t, f.path("tree"))
	f.tfs(0, "put", "STORE", "tree", "tree", "--integrity=rand")
	f.tfs(0, "mkdir", "-p", "STORE", "tree/d", "--integrity=comp")
	f.tfs(2, "put", "STORE", "key", "refused", "--integrity=comp", "--plaintext")
	f.tfs(2, "put", "STORE", "key", "refused", "--integrity=sha1")
	f.with(func(root *client.Dir) {
		check(t, root.MkdirAll("tree/d/e", 0o755))
		for name, flag := range map[string]int{"tree/d/e/inherits": 0, "tree/plain": client.Plaintext, "tree/chosen": client.Integrity(fsproto.Merkle), "top": 0} {
			check(t, must(root.OpenFile(name, os.O_WRONLY|os.O_CREATE|flag, 0o644)).Close())
		}
		wantError(t, root.SetIntegrity("top", fsproto.Rand), syscall.ENOTDIR)
		wantError(t, root.SetIntegrity("tree", 9), syscall.EOPNOTSUPP)
		wantError(t, errorOf(root.OpenFile("new", os.O_CREATE|client.Plaintext|client.Integrity(fsproto.Rand), 0o644)), syscall.EINVAL)
	})
	paths := strings.Fields("top tree tree/small tree/d tree/d/large tree/d/e/inherits tree/plain tree/chosen")
	const want = "merkle rand rand comp rand comp merkle merkle"
	server := f.newServer()
	f.push(server.url)
	before := f.schemes(paths...)
	f.tfs(0, "rm", "-r", "STORE", "tree")
	f.tfs(0, "backup", "restore", "STORE", server.url, "--path=tree")
	if after := f.schemes(paths...); before != want || after != want {
		t.Errorf("the schemes are %q, and after a restore %q", before, after)
	}
	check(t, readBack(t, f.Options, map[string][]byte{"tree/small": tree["small"], "tree/d/large": tree["d/large"]}))
}

func TestAServerWithoutTheSchemesRefusesTheirContentAndHarmsNothing(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f, content := newFixture(t), model.Text.Bytes(1, 9000)
	check(t, os.WriteFile(f.path("text"), content, 0o600))
	f.tfs(0, "put", "STORE", "text", "file", "--integrity=comp")
	lean := f.withBinary("tfs-fs", func(name string) {
		goCommand(t, ".", "build", "-trimpath", "-ldflags=-w", "-tags=norand,nocomp", "-o", name, "../servers/fs/cmd/tfs-fs")
	})
	for _, args := range []string{"cat STORE file", "put STORE text other --integrity=rand", "check STORE --repair"} {
		_, stderr := lean.tfs(1, strings.Fields(args)...)
		wantText(t, stderr, "lacks the integrity scheme")
	}
	lean.tfs(0, "mv", "STORE", "file", "moved")
	if stdout, _ := f.tfs(0, "cat", "STORE", "moved"); !bytes.Equal([]byte(stdout), content) {
		t.Error("the file has changed")
	}
	if with, without := f.tcb().Schemes, lean.tcb().Schemes; len(with) != 2 || with[0].Lines == 0 || len(without) != 0 {
		t.Errorf("tcb shows %+v, and without them %+v", with, without)
	}
}

func TestBenchComparesTheSchemes(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	report, lines := f.bench("integrity", "--report", "r.html")
	for _, scheme := range fsproto.Schemes() {
		for _, row := range []string{"tagged.text", "write.executable", "read-shuffled.text", "touched-read.executable", "stored.text"} {
			wantText(t, lines, "integrity."+row+" "+scheme.String())
		}
	}
	stored := func(scheme string) float64 {
		return report.Rows[slices.IndexFunc(report.Rows, func(row benchRow) bool { return row.Name == "integrity.stored.executable" && row.Subject == scheme })].Median
	}
	if stored("rand") >= stored("merkle") || stored("comp") >= stored("merkle") {
		t.Errorf("executables take %v, %v and %v bytes a block", stored("merkle"), stored("rand"), stored("comp"))
	}
	wantText(t, string(must(os.ReadFile(f.path("r.html")))), "Integrity schemes", "integrity.touched-write", "stores least")
}
