package tests

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
)

func wantNoText(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(got, part) {
			t.Errorf("%q is in:\n%s", part, got)
		}
	}
}

func TestRefusedDeletionsAreNamedAndTheNewPassphraseIsInForce(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	check(t, os.WriteFile(f.path("new"), []byte("another passphrase"), 0o600))
	f.tfs(0, "put", "STORE", "new", "file")
	service.Inject(fakes3.RefuseDeletions("AccessDenied"))
	f.tfs(0, "rm", "STORE", "file")
	_, stderr := f.tfs(0, "compact", "STORE")
	wantText(t, stderr, "could not be deleted", "AccessDenied")
	wantNoText(t, stderr, "backup", "other machines")

	_, stderr = f.tfs(1, "key", "passwd", "STORE", "--new-passfile=new")
	wantText(t, stderr, "the key slots are changed", "AccessDenied", "Use the new passphrase", "'tfs compact STORE'")
	f.tfs(0, "ls", f.Store, "--passfile=new")
	f.tfs(3, "ls", f.Store, "--passfile=passphrase")

	service.Inject(nil)
	_, stderr = f.tfs(0, "compact", "STORE")
	wantNoText(t, stderr, "warning", "kept")
}

func TestARepairCountsWhatALaterCheckCounts(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"nothing", "backup"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t)
			var damaged container
			f.with(func(root *client.Dir) {
				check(t, root.WriteFile("file", model.Content(1, 256*blockSize), 0o644))
				damaged = f.container(root, "file")
			})
			repair := []string{"check", "STORE", "--repair"}
			want := "Checked 2 files and 1020.0 KiB: 0 damaged"
			if source == "backup" {
				check(t, os.Mkdir(f.path("backups"), 0o700))
				f.push(f.path("backups"))
				repair, want = append(repair, "--from", f.path("backups")), "Checked 2 files and 1.0 MiB: 0 damaged"
			}
			damaged.flip(3 * blockSize)
			_, stderr := f.tfs(0, repair...)
			wantText(t, stderr, want+" after ")
			if source == "nothing" {
				wantText(t, stderr, "gives up at most 4.0 KiB of content, in 1 of 1 file.", "after 1 repair.")
			}
			_, stderr = f.tfs(0, "check", "STORE")
			wantText(t, stderr, want+".")
		})
	}
}

func TestTheProgressBarRatesOnlyWorkThatIsDone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	sparse := must(os.Create(f.path("sparse")))
	must(sparse.WriteAt(model.Content(1, 1<<20), 256<<30))
	check(t, sparse.Close())
	wantNoText(t, f.onTerminal(0, nil, "put", "STORE", "sparse", "file", "--dry-run"), "storing")
	shown := f.onTerminal(0, nil, "put", "STORE", "sparse", "file")
	if wantText(t, shown, "storing"); regexp.MustCompile(`\d\d GiB/s|[TPE]iB/s`).MatchString(shown) {
		t.Errorf("the bar shows %q", shown)
	}
}

func TestAVolumeThatARestoreDrillHasLockedOutIsAdoptedWithoutLoss(t *testing.T) {
	t.Parallel()
	f := onTPM(t)
	check(t, os.Mkdir(f.path("backups"), 0o700))
	f.push(f.path("backups"))
	f.tfs(0, "put", "STORE", "note", "after the backup")
	drill := f.command("backup", "restore", f.path("drill"), f.path("backups"), withKey)
	drill.Env = append(drill.Env, "XDG_STATE_HOME="+f.path("drill state"))
	run(t, 0, drill)

	refused := newUser(f.fixture).meets(5, "ls STORE", "restore drill")
	wantNoText(t, refused.text, "use the newer copy")
	refused.adoptsAsTold()
	f.wantStored("after the backup", "a note")
}

func TestAFirstJoinSpeaksOfNoLoss(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	check(t, os.RemoveAll(f.path("state")))
	_, stderr := f.tfs(5, "ls", "STORE")
	wantText(t, stderr, "new to this machine")
	wantNoText(t, stderr, "newer copy")
	_, stderr = f.tfs(0, "adopt", "STORE")
	wantText(t, stderr, "had no anchor")
	wantNoText(t, stderr, "lost")
	_, stderr = f.tfs(0, "adopt", "STORE")
	wantText(t, stderr, "may have been lost")
}

func TestAFullDiskIsNamedOnceAndWithAdvice(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	check(t, os.WriteFile(f.path("large"), model.Content(1, 5<<20), 0o600))
	_, stderr := run(t, 1, inOwnNamespaces(f.command(),
		`mkdir small && mount -t tmpfs -o size=4m tmpfs small && cp -a store small && tfs put small/store large large `+withKey))
	if wantText(t, stderr, "Remove files or snapshots"); strings.Count(stderr, "no space left") != 1 {
		t.Error(stderr)
	}
}

func TestAGrantOfAMissingPathIsNamed(t *testing.T) {
	t.Parallel()
	_, stderr := newFixture(t).tfs(1, "run", "STORE", "--grant=/:ro", "--grant=/nope:ro", "--", "tfs-search", "word")
	wantText(t, stderr, "--grant /nope: no such file or directory in the volume")
}

func TestMissingKeySlotsAreMentionedOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for name := range takeSnapshot(f.Store) {
		if strings.HasSuffix(name, ".keys") {
			check(t, os.Remove(f.Store+"/"+name))
		}
	}
	if _, stderr := f.tfs(0, "key", "add", "STORE", "--new-passfile=passphrase", withKey); strings.Count(stderr, "has no key slots") != 1 {
		t.Error(stderr)
	}
}
