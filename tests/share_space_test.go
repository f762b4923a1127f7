package tests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
)

type refreshed struct {
	Removed   int `json:"removed_bytes"`
	Rewritten int `json:"rewritten_bytes"`
	Waiting   int `json:"waiting_bytes"`
	Stored    int `json:"stored_bytes"`
	Others    []struct {
		Member string
		Bytes  int `json:"unused_bytes"`
	} `json:"other_areas"`
}

func (p person) refresh(args ...string) (done refreshed) {
	p.t.Helper()
	stdout, _ := p.share(0, "refresh", append(args, "--json")...)
	check(p.t, json.Unmarshal([]byte(stdout), &done))
	return done
}

// wastePack leaves a pack of 5 MiB in which only one small file is in use.
func (p person) wastePack(kept string) {
	p.write(map[string][]byte{kept: model.Text.Bytes(1, 9000), kept + ".large": model.Content(1, 5<<20)})
	p.with(func(root *client.Dir) { check(p.t, root.Remove(kept+".large")) })
}

func TestEachWritersRefreshFreesTheirAreaAndTheOwnerIsToldOfTheOthers(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	owner.share(0, "mkdir", "team")
	writer := owner.invite("team", "--write")
	owner.wastePack("team/first")
	writer.wastePack("team/second")
	before := owner.listing()
	if done := owner.refresh("--grace=0", "--no-repack"); done.Rewritten > 0 || !strings.HasPrefix(string(must(os.ReadFile(owner.Store+"/owner/head"))), "tfs-share\x00\x01") {
		t.Errorf("--no-repack has left format 1: %+v", done)
	}
	if done := owner.refresh(); done.Rewritten == 0 || done.Removed > 0 || done.Waiting < 5<<20 {
		t.Errorf("within the grace time: %+v", done)
	}
	_, stderr := owner.share(0, "refresh", "--grace=0")
	wantText(t, stderr, "removed 5.", "unused in the area of member "+writer.key.Fingerprint().String())
	_, stderr = writer.share(0, "refresh", "--grace=0")
	wantText(t, stderr, "format 2", "your own area alone")
	stored := 0
	for _, content := range takeSnapshot(owner.Store) {
		stored += len(content)
	}
	if done := owner.refresh("--grace=0"); done.Rewritten > 0 || len(done.Others) > 0 || stored > 36_000 || owner.listing() != before {
		t.Errorf("%d bytes are stored: %+v", stored, done)
	}
}

func TestAShareOnS3IsRepackedAndChecked(t *testing.T) {
	endpoint := fakes3.Start(t).URL
	setAWSVariables(t, endpoint)
	owner := newPerson(t, "s3://"+fakes3.Bucket+"/share")
	owner.env = awsVariables(endpoint)
	owner.share(0, "init")
	owner.wastePack("kept")
	if done := owner.refresh("--grace=0"); done.Removed < 5<<20 || done.Stored > 18_000 {
		t.Errorf("%+v", done)
	}
	owner.wantShown(string(model.Text.Bytes(1, 9000)), "cat", "kept")
	owner.share(0, "check")
}

func TestARefreshOfAShareFreesAFullDisk(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	owner.wastePack("kept")
	owner.write(map[string][]byte{"gone": model.Content(2, 100_000)})
	owner.share(0, "rm", "gone")
	owner.giveTopToRoot()
	stdout, stderr := run(t, 0, inOwnNamespaces(owner.command(), `set -e
		export TFS_IDENTITY=id
		mkdir small && mount -t tmpfs -o size=8m tmpfs small && cp -r `+owner.Store+` small/share
		cat /dev/zero >small/filler || true
		tfs share refresh small/share && exit 1
		tfs share refresh small/share --grace=0
		head -c 5000000 /dev/zero >small/room
		tfs share cat small/share kept`))
	if wantText(t, stderr, "no space left", "--grace 0s", "Rewrote"); stdout != string(model.Text.Bytes(1, 9000)) {
		t.Error("the file has changed")
	}
}

func (s specimen) freezeRepackedShare(t *testing.T) {
	store := filepath.Join(t.TempDir(), "share")
	owner, writer := personWith(t, store, frozenIdentity("owner")), personWith(t, store, frozenIdentity("writer"))
	owner.share(0, "init", "--max-age=2000000h", "--skew=2000000h")
	owner.share(0, "grant", "/", writer.path("id.pub"), "--write")
	owner.with(func(root *client.Dir) { makeEveryKind(t, root, "kinds") })
	owner.wastePack("the owner's")
	writer.wastePack("the writer's")
	writer.wastePack("kinds/the writer's")
	owner.refresh("--grace=0")
	writer.refresh("--grace=0")
	s.write(t, "repacked/listing", owner.listing())
	s.keep(t, "repacked", owner.copyDisk())
}

func TestAFrozenShareWithBundlesOpensWhole(t *testing.T) {
	t.Parallel()
	const s specimen = "frozen/2"
	owner := personWith(t, filepath.Join(t.TempDir(), "share"), frozenIdentity("owner"))
	takeSnapshot(s.path("repacked/store")).restore(t, owner.Store)
	takeSnapshot(s.path("repacked/state")).restore(t, owner.State)
	owner.share(0, "check")
	owner.refresh("--grace=0")
	s.wantListing(owner.fixture, "repacked/listing")
}
