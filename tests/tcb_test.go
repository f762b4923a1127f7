package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

type keptCode struct{ Functions, Lines int }

type countedCode struct {
	Own, Outside, Libraries struct {
		Lines               *int
		Packages, Uncounted []string
		Kept                keptCode
	}
	Stale string
}

type boundary struct {
	To    string
	Calls []string
}

type tcbReport struct {
	ProtectionGoals []struct {
		Name  string
		Tasks []string
		countedCode
	} `json:"protection_goals"`
	Boundaries []boundary
	Tasks      []struct {
		Name        string
		Trusted     bool
		HoldsKeys   bool     `json:"holds_keys"`
		CouldRead   []string `json:"could_read"`
		CouldChange []string `json:"could_change"`
		Code        *countedCode
		SystemCalls struct{ Always, Restricted []string } `json:"system_calls"`
	}
	Parts []struct {
		Name            string
		Lines           int
		Packages, Files []string
	}
	Schemes      []struct{ Lines int }
	TrustedLines int `json:"trusted_lines"`
	KeyLines     int `json:"key_lines"`
	Warnings     []string
}

func (f *fixture) tcb(args ...string) (report tcbReport) {
	stdout, _ := f.unaltered().tfs(0, append([]string{"tcb", "--json"}, args...)...)
	check(f.t, json.Unmarshal([]byte(stdout), &report))
	return report
}

func TestTCBPutsEveryLinkedLineInOnePart(t *testing.T) {
	t.Parallel()
	report := newFixture(t).tcb() // its PATH holds no go
	args := []string{"list", "-deps", "-f", `{{range .GoFiles}}{{$.ImportPath}}/{{.}} {{end}}{{range .SFiles}}{{$.ImportPath}}/{{.}} {{end}}`}
	for _, name := range []string{"kernel", "block", "sealed", "dataspace", "rm", "fs", "search"} {
		args = append(args, "./.../cmd/tfs-"+name)
	}
	var want, got, names []string
	for file := range strings.FieldsSeq(goCommand(t, rig.Checkout(), args...)) {
		if own, isOwn := strings.CutPrefix(file, module+"/"); isOwn {
			want = append(want, own)
		}
	}
	for _, part := range report.Parts {
		got, names = append(got, part.Files...), append(names, part.Name)
		lines := 0
		for _, file := range part.Files {
			for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(rig.Checkout(), file))))) {
				if line = strings.TrimSpace(line); line != "" && !strings.HasPrefix(line, "//") {
					lines++
				}
			}
		}
		if part.Lines != lines || len(part.Packages) == 0 {
			t.Errorf("%s has %d lines, and is reported as %+v", part.Name, lines, part)
		}
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("the parts hold %v\nthe tasks link %v", got, want)
	}
	wantText(t, strings.Join(names, " "), "fs-core", "journal", "kernel", "ipc")
	for _, task := range report.Tasks {
		opensFiles := slices.Contains(task.SystemCalls.Always, "openat")
		if task.Trusted == (task.Name == "block") || task.Code.Stale != "" || opensFiles != (task.Name == "block" || task.Name == "sealed") {
			t.Errorf("%+v, %+v", task, task.Code)
		}
	}
}

func TestTCBTellsThePlacementsApart(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	goCommand(t, rig.Checkout(), "build", "-trimpath", "-ldflags=-w", "-tags", "linked", "-o", f.path("app"), "./apps/cmd/tfs-search")
	split, fused, linked := f.tcb(), f.tcb("--placement=fused"), f.tcb("--placement=linked", "--program=./app")
	if split.KeyLines >= fused.KeyLines || split.KeyLines >= linked.KeyLines || linked.TrustedLines >= split.TrustedLines {
		t.Errorf("with the keys: %d, %d, %d; trusted: %d split, %d linked", split.KeyLines, fused.KeyLines, linked.KeyLines, split.TrustedLines, linked.TrustedLines)
	}
	_, stderr := f.tfs(1, "tcb", "--placement=linked", "--program="+binary("tfs-search"))
	wantText(t, stderr, "-tags linked")
}

func TestTCBSaysWhatItCannotCount(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	snapshot{"main.go": []byte("package main\nfunc main() {}\n"), "go.mod": []byte("module outsider\n")}.restore(t, f.path("app"))
	goCommand(t, f.path("app"), "build", "-trimpath", "-o", f.path("bin/app"))
	report := f.tcb("--program=bin/app")
	if outside := report.Tasks[len(report.Tasks)-1].Code.Outside; outside.Lines != nil || !slices.Equal(outside.Uncounted, []string{"outsider"}) {
		t.Errorf("%+v", outside)
	}
	wantText(t, strings.Join(report.Warnings, "\n"), "outsider is not at hand")
	stdout, _ := f.tfs(0, "tcb", "--program=/bin/sh")
	wantText(t, stdout, "unknown", "not a Go program")
}

func TestTCBCountsAnOutsideProgramFromItsSource(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	snapshot{
		"main.go": []byte("package main\n\nimport \"outsider/lib\"\n\nfunc main() { lib.Used() }\n"), "go.mod": []byte("module outsider\n"),
		"lib/lib.go":   []byte("package lib\n\n//go:noinline\nfunc Used() {\n\tprintln()\n}\n\nfunc Unused() {}\n"),
		"idle/idle.go": []byte("package idle\n"),
	}.restore(t, f.path("app"))
	goCommand(t, f.path("app"), "build", "-trimpath", "-o", "app")
	goCommand(t, f.path("app"), "build", "-trimpath", "-o", f.path("bin/app"))
	for _, args := range [][]string{{"--program=app/app"}, {"--program=bin/app", "--source=app"}} {
		report := f.tcb(args...)
		if outside := report.Tasks[len(report.Tasks)-1].Code.Outside; outside.Lines == nil || *outside.Lines != 8 || outside.Kept != (keptCode{2, 4}) {
			t.Errorf("%v: %+v, %v", args, outside, report.Warnings)
		}
	}
}

func TestTCBBeginsWithItsAnswerAndGoesByGoal(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	report := f.tcb()
	stdout, _ := f.tfs(0, "tcb")
	if first, _, _ := strings.Cut(stdout, "\n"); !strings.Contains(first, fmt.Sprint("trusts ", report.TrustedLines, " own lines")) {
		t.Error(first)
	}
	tasksOf := map[string][]string{}
	for _, goal := range report.ProtectionGoals {
		if tasksOf[goal.Name] = goal.Tasks; goal.Own.Kept.Lines == 0 || goal.Own.Kept.Lines >= *goal.Own.Lines {
			t.Errorf("%+v", goal)
		}
	}
	for goal, needsBackups := range map[string]bool{"confidentiality": false, "integrity with freshness": false, "recoverability": true} {
		if tasks := tasksOf[goal]; !slices.Contains(tasks, "fs") || slices.Contains(tasks, "block") || slices.Contains(tasks, "backup-server") != needsBackups {
			t.Errorf("%s rests on %v", goal, tasks)
		}
	}
	for _, task := range report.Tasks {
		if readsKeys := strings.Contains(strings.Join(task.CouldRead, " "), "the keys"); readsKeys != task.HoldsKeys || len(task.CouldChange) == 0 {
			t.Errorf("%+v", task)
		}
	}
	callsToBlock := func(report tcbReport) []string {
		return report.Boundaries[slices.IndexFunc(report.Boundaries, func(b boundary) bool { return b.To == "block" })].Calls
	}
	if full, few := callsToBlock(report), callsToBlock(f.tcb("--placement=minimal")); len(few) == 0 || len(few) >= len(full) {
		t.Errorf("the full server makes %v, and the minimal one %v", full, few)
	}
}

func TestTCBReadsAManifestAndDrawsIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	written := strings.NewReplacer("trusted = true\nprovides = \"rm\"", `provides = "rm"`, `"/notes"`, `"${path}"`).
		Replace(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "docs/search.toml")))))
	check(t, os.WriteFile(f.path("system.toml"), []byte(written), 0o600))
	args := []string{"tcb", "system.toml", "--set", "store=/store", "--set", "pattern=x", "--set", "path=/\"]<b>\\N\x1b"}
	stdout, _ := f.tfs(0, args...)
	wantText(t, stdout, "search calls it", "does not mark rm as trusted", "Weinhold 2006", "3982", "jVPFS", "journal and replay")
	_, stderr := f.tfs(2, append(args, "--app=nobody")...)
	wantText(t, stderr, "the tasks are block, ")

	graph, _ := f.tfs(0, append(args, "--dot")...)
	_, err := exec.LookPath("dot")
	rig.Need(t, err == nil, "Graphviz")
	render := exec.Command("dot", "-Tsvg")
	render.Stdin = strings.NewReader(graph)
	picture, _ := run(t, 0, render)
	wantText(t, picture, `/&quot;]&lt;b&gt;\N\x1b`, "ciphertext")
}

// The source and the counting belong in tfs alone: a task is copied and hashed at every start.
func TestTCBAddsNothingToTheTasks(t *testing.T) {
	t.Parallel()
	for line := range strings.Lines(goCommand(t, rig.Checkout(), "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./.../cmd/tfs-...")) {
		if linked := strings.Fields(line); slices.Contains(linked, module) {
			t.Errorf("%s embeds the source", linked[0])
		}
	}
}
