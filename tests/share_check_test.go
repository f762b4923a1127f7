package tests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type shareChecked struct {
	Files, Bytes int
	Damaged      []struct{ Path, Part, Cause string }
	Unreadable   int `json:"unreadable_paths"`
}

func (p person) check(want int, args ...string) (report shareChecked, damaged []string) {
	p.t.Helper()
	stdout, _ := p.share(want, "check", append(args, "--json")...)
	check(p.t, json.Unmarshal([]byte(stdout), &report))
	for _, damage := range report.Damaged {
		damaged = append(damaged, damage.Path)
	}
	slices.Sort(damaged)
	return report, damaged
}

// packOf returns the one pack that change has added.
func (p person) packOf(change func()) (added string) {
	before := takeSnapshot(p.Store)
	change()
	for name := range takeSnapshot(p.Store) {
		if before[name] == nil && strings.HasSuffix(name, ".pack") {
			added = filepath.Join(p.Store, name)
		}
	}
	return added
}

func TestACheckOfAShareNoticesEachKindOfObjectDamagedCutOrRemoved(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	writer, reader := newPerson(t, owner.Store), newPerson(t, owner.Store)
	write := func(p person, files map[string][]byte) string { return p.packOf(func() { p.write(files) }) }
	owner.wastePack("bundled")
	bundle := owner.packOf(func() { owner.refresh("--grace=0") })
	keyring := owner.packOf(func() { owner.share(0, "grant", "/", reader.path("id.pub"), "--read") })
	owner.write(map[string][]byte{"team/whole": nil})
	owner.share(0, "grant", "team", writer.path("id.pub"), "--write")
	blocks := write(owner, map[string][]byte{"first": model.Content(1, 9000), "second": model.Content(2, 9000)})
	directory := write(owner, map[string][]byte{"directory/file": nil})
	owner.write(map[string][]byte{"last": nil})
	zone := write(writer, map[string][]byte{"team/theirs": nil})
	policy := owner.packOf(func() { owner.share(0, "grant", "team", reader.path("id.pub"), "--read") })
	heads := must(filepath.Glob(owner.Store + "/members/*/head"))

	whole := takeSnapshot(owner.Store)
	if report, _ := owner.check(0); report.Files != 10 || report.Bytes != 27000 || report.Unreadable != 0 || !takeSnapshot(owner.Store).equal(whole) {
		t.Errorf("%+v", report)
	}
	for i, c := range []struct {
		object string
		at     int
		want   string
	}{
		{owner.Store + "/owner/head", 50, "(share)"}, {heads[0], 50, "(share)"}, {policy, 50, "(share)"}, {keyring, 50, "(share)"},
		{zone, 5, "/team"}, {directory, 5, "/directory"}, {blocks, 5, "/first /second"}, {bundle, 16, "(share)"}, {bundle, 5000, "(share) /bundled"},
	} {
		content := must(os.ReadFile(c.object))
		altered := slices.Clone(content)
		altered[c.at]++
		for _, spoilt := range rig.Sample([][]byte{altered, content[:c.at], nil}, 3, i+1) {
			if check(t, os.Remove(c.object)); spoilt != nil {
				check(t, os.WriteFile(c.object, spoilt, 0o600))
			}
			if c.object == heads[0] && spoilt == nil { // which is what a rollback looks like
				owner.share(5, "check")
			} else if report, damaged := owner.check(4); slices.ContainsFunc(damaged, func(name string) bool { return !strings.Contains(c.want, name) }) {
				t.Errorf("with %d bytes of %s, want %s: %+v", len(spoilt), c.object, c.want, report)
			} else if c.want != "(share)" && damaged[0] != "(share)" && report.Files < 7 || c.object == heads[0] && report.Files < 9 {
				t.Errorf("the check has not gone on after %s: %+v", c.object, report)
			}
			check(t, os.WriteFile(c.object, content, 0o600))
		}
	}

	check(t, os.Remove(blocks))
	stdout, stderr := owner.share(4, "check")
	wantText(t, stdout, "/first: ", "/second: ", filepath.Base(blocks))
	wantText(t, stderr, "2 damaged")
	owner.check(0, "team")
	owner.share(1, "check", "missing")
	writer.share(3, "check", "first")
	_, stderr = writer.share(0, "check")
	wantText(t, stderr, "the rest was not checked")
}
