package tests

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestExploreNamesTheSafestWithinABudget(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	explore := func(code int, args ...string) (string, string) {
		return run(t, code, f.withGo(append([]string{"explore", "--quick", "--repeat=2", "--dir", f.dir}, args...)...))
	}
	stdout, _ := explore(0, "--only=split", "--budget=fault.random=1h", "--json", "--report=page.html")
	var explored struct {
		benchReport
		Safest         string
		Configurations []struct {
			Placement string
			KeyLines  int `json:"key_lines"`
			Front     []string
		}
	}
	check(t, json.Unmarshal([]byte(stdout), &explored))
	all := explored.Configurations
	if len(all) != 4 || explored.Safest != all[0].Placement || !strings.Contains(explored.Safest, "minimal") || all[0].KeyLines >= all[len(all)-1].KeyLines {
		t.Fatalf("the safest is %q among %+v", explored.Safest, all)
	}
	for _, c := range all {
		hasRow := func(name string) bool {
			return slices.ContainsFunc(explored.Rows, func(row benchRow) bool { return row.Name == name && row.Subject == c.Placement && row.Median > 0 })
		}
		if !hasRow("open.cold") || !hasRow("fault.random") {
			t.Errorf("%s has the wrong rows", c.Placement)
		}
	}
	wantText(t, string(must(os.ReadFile(f.path("page.html")))), "<svg", "Pareto front", "tfs placement build", explored.Safest)

	explore(2, "--budget=fault=1")
	explore(2, "--only=app+rm")
	if rig.Thorough() {
		stdout, stderr := explore(1, "--only=app+fs", "--budget=fault.random=1h") // it cannot map files
		wantText(t, stdout+stderr, "None has fault.random within", "no configuration meets")
	}
}

func TestCompareSetsTwoRunsSideBySide(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	save := func(name string, args ...string) {
		stdout, _ := f.tfs(0, append(args, "--json")...)
		check(t, os.WriteFile(f.path(name), []byte(stdout), 0o600))
	}
	save("bench", "bench", "open", "--quick", "--only=split", "--repeat=2", "--dir", f.dir)
	stdout, _ := f.tfs(0, "compare", "bench", "bench")
	wantText(t, stdout, "open.cold", "+0.0%", "within noise", "--repeat=2", "TrustedFS ", "load ")
	save("full", "tcb")
	save("minimal", "tcb", "--placement=minimal")
	stdout, _ = f.tfs(0, "compare", "full", "minimal")
	wantText(t, stdout, "beside the keys", "less", "in one run only")
	_, stderr := f.tfs(1, "compare", "full", "passphrase")
	wantText(t, stderr, "passphrase")
	f.tfs(2, "compare", "full", "bench")
}

func TestTheComponentInTheDocsIsBuiltRunAndMeasured(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	snapshot{"audit.go": []byte(blockInDocs("guides/experiment.md", "go"))}.restore(t, f.path("audit"))
	f.write(map[string][]byte{"notes/list": nil})
	f.place("split", "--between", "app,fs=audit")
	_, stderr := f.tfs(0, "rm", "STORE", "notes/list")
	wantText(t, stderr, `removes "/notes/list"`)
	placement := f.Placement
	f.Placement = ""
	report, lines := f.unaltered().bench("open", "--only=split,my split", "--placement", string(placement))
	wantText(t, lines, "open.warm split", "open.warm my split: call to audit", "open.warm my split: call to fs")
	if len(report.Trusted) != 2 || report.Trusted[1].Lines <= report.Trusted[0].Lines {
		t.Errorf("%+v", report.Trusted)
	}
}
