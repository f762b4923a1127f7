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

const module = "github.com/trustedfs/trustedfs"

func goCommand(t *testing.T, directory string, args ...string) string {
	command := exec.Command("go", args...)
	command.Dir, command.Env = directory, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	stdout, _ := run(t, 0, command)
	return stdout
}

func linkedBy(t *testing.T, patterns ...string) []string {
	return strings.Fields(goCommand(t, rig.Checkout(), append([]string{"list", "-deps"}, patterns...)...))
}

func TestNothingTrustedImportsWhatIsNot(t *testing.T) {
	t.Parallel()
	for _, linked := range linkedBy(t, "./ipc/...", "./kernel/...", "./rm/...", "./servers/...") {
		for _, untrusted := range []string{"/l4linux-shim", "/apps", "/tests"} {
			if strings.HasPrefix(linked, module+untrusted) {
				t.Errorf("trusted code imports %s", linked)
			}
		}
	}
}

func TestTheFSServerLinksOnlyItsShortList(t *testing.T) {
	t.Parallel()
	for _, linked := range linkedBy(t, "./servers/fs/cmd/tfs-fs") {
		standard := !strings.Contains(strings.Split(linked, "/")[0], ".")
		allowed := slices.ContainsFunc([]string{module, "golang.org/x/sys/", "golang.org/x/crypto/"}, func(prefix string) bool {
			return strings.HasPrefix(linked, prefix)
		})
		if !standard && !allowed || linked == "net" || linked == "os/exec" {
			t.Errorf("the fs server links %s", linked)
		}
	}
}

func TestTheAppInTheDocsRunsFromAnOutsideModule(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	_, source, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "docs/apps.md")))), "```go\n")
	source, _, _ = strings.Cut(source, "```")
	definition := strings.Replace(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "go.mod")))), module, "example.com/app", 1)
	snapshot{
		"main.go": []byte(source), "go.sum": must(os.ReadFile(filepath.Join(rig.Checkout(), "go.sum"))),
		"go.mod": fmt.Appendf(nil, "%s\nrequire %s v0.0.0\nreplace %[2]s => %q\n", definition, module, rig.Checkout()),
	}.restore(t, f.path("app"))
	goCommand(t, f.path("app"), "build", "-trimpath", "-o", "app")
	f.tfs(0, "mkdir", "STORE", "notes")
	stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/notes:rw", "--", "app/app")
	wantText(t, stdout, "2 lines")
}

func TestDemoRunsWithoutGo(t *testing.T) {
	t.Parallel()
	f := newFixture(t) // its PATH holds no go
	command := f.command("demo")
	command.Env = append(command.Env, "TMPDIR="+t.TempDir())
	stdout, _ := run(t, 0, command)
	wantText(t, stdout, "/source /src", ":1:// Package ", "exit code 3", "exit code 4", "exit code 5", "fault.random", "open.warm", "All went as it should")
}

func TestBenchPrintsItsRows(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	stdout, _ := f.tfs(0, "bench", "open", "recovery", "scale", "--quick", "--json", "--dir", f.dir)
	var report struct {
		Machine struct{ CPUs int }
		Rows    []struct {
			Name, Subject, Unit string
			Median, P99         float64
		}
	}
	check(t, json.Unmarshal([]byte(stdout), &report))
	var names string
	for _, row := range report.Rows {
		if names += fmt.Sprintln(row.Name, row.Subject, row.Unit); row.Median <= 0 || row.Unit == "ns" && row.P99 < row.Median {
			t.Errorf("%+v", row)
		}
	}
	wantText(t, names, "open.warm split ns", "open.warm native ns", "open.cold split ns", "sync.calls split", "sync.bytes checkpoints", "replay.time 4000 files ns", "scale.memory 10000 files MiB")
}
