package tests

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

type benchRow struct {
	Name, Subject, Unit string
	Median, P99         float64
}

type benchReport struct {
	Machine struct{ CPUs int }
	Rows    []benchRow
	Stages  []struct {
		Name, Subject string
		Parts         []struct {
			Stage string
			NS    float64
		}
	}
	Goals   []struct{ What string }
	Trusted []struct{ Lines int }
}

// bench returns a line for each row, and for each stage that took time.
func (f *fixture) bench(args ...string) (report benchReport, lines string) {
	command := f.command(append([]string{"bench", "--quick", "--json", "--dir", f.dir}, args...)...)
	command.Env = append(command.Env, "PATH=/usr/bin:/bin") // without Go, whose source would be the tree
	stdout, _ := run(f.t, 0, command)
	check(f.t, json.Unmarshal([]byte(stdout), &report))
	for _, row := range report.Rows {
		lines += fmt.Sprintln(row.Name, row.Subject, row.Unit)
		mayBeZero := strings.HasPrefix(row.Name, "idle.") || strings.HasPrefix(row.Name, "integrity.") && row.Unit != "ns"
		if row.Median < 0 || row.Median == 0 && !mayBeZero || row.Unit == "ns" && row.P99 < row.Median {
			f.t.Errorf("%+v", row)
		}
	}
	for _, breakdown := range report.Stages {
		for _, part := range breakdown.Parts {
			if part.NS > 0 {
				lines += fmt.Sprintf("%s %s: %s\n", breakdown.Name, breakdown.Subject, part.Stage)
			}
		}
	}
	if left := must(filepath.Glob(f.path("tfs-*"))); len(left) > 0 {
		f.t.Errorf("the benchmark has left %v", left)
	}
	return report, lines
}

func TestBenchMeasuresPlacementsBesideFloorsAndPeers(t *testing.T) {
	rig.OnlyThorough(t, "TestBenchMeasuresTheDefaultPlacementAndWritesEachFormat runs some of the groups")
	needPrograms(t, "gocryptfs", "securefs", "tar", "git", "fio", "sqlite3")
	f := newMounting(t).fixture
	report, lines := f.bench("ipc", "fault", "open", "clients", "workloads", "--report", "r.html")
	for name, subjects := range map[string]string{
		"ipc.call %s ns": "tfs socketpair", "fault.random %s ns": "split fused nizza minimal bare-uffd gocryptfs", "fault.sequential %s MB/s": "split fused aead",
		"open.warm %s ns": "split fused linked native gocryptfs", "open.cold %s ns": "split fused linked native gocryptfs",
		"app.untar %s ns": "split fused linked native", "app.postmark %s ns": "split linked", "put.tree %s ns": "split cp",
		"mount.read %s MB/s": "split securefs", "mount.untar %s ns": "split native gocryptfs securefs", "mount.remove %s ns": "split",
		"mount.git %s ns": "split floor", "mount.sqlite %s ns": "split floor", "mount.sync-write %s ns": "split", "clients.read split %s MB/s": "x1 x4",
		"fault.random %s: cryptography": "split fused", "fault.random-plaintext %s: mapping": "split", "open.cold %s: block server": "split linked",
		"fault.random %s: entering the fault": "split nizza", "fault.random %s: call to fs": "split fused nizza", "fault.random %s: call to dataspace": "nizza",
		"fault.random %s: call to block": "nizza", "open.warm %s: call to fs": "split linked", "open.warm %s: unaccounted": "split",
	} {
		for subject := range strings.FieldsSeq(subjects) {
			wantText(t, lines, fmt.Sprintf(name, subject))
		}
	}
	if len(report.Goals) < 22 || len(report.Trusted) != 5 {
		t.Errorf("goals %v, trusted lines %v", report.Goals, report.Trusted)
	}
	wantText(t, string(must(os.ReadFile(f.path("r.html")))), "<svg", "fault.random", "finding the parent", "code beside the keys")
}

func TestBenchMeasuresTheDefaultPlacementAndWritesEachFormat(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	report, lines := f.bench("ipc", "fault", "open", "--only=tfs,split", "--report", "r.html", "--csv", "r.csv", "--benchstat", "r.txt")
	wantText(t, lines, "ipc.call tfs ns", "fault.random split ns", "open.cold split ns", "fault.random split: cryptography", "open.warm split: call to fs")
	if strings.Contains(lines, "fault.random split: call to dataspace") || strings.Contains(lines, "IPC") {
		t.Error("the short path has a hop too many")
	}
	if strings.Contains(lines, "open.warm split: cryptography") {
		t.Error("a warm open has fetched a block")
	}
	wantText(t, string(must(os.ReadFile(f.path("r.html")))), "<svg", "fault.random")
	wantText(t, string(must(os.ReadFile(f.path("r.txt")))), "BenchmarkIpc.call/subject=tfs")
	if table := must(csv.NewReader(must(os.Open(f.path("r.csv")))).ReadAll()); len(table) != len(report.Rows)+1 {
		t.Errorf("%d lines of CSV for %d rows", len(table), len(report.Rows))
	}
}

func TestBenchMeasuresThroughputRecoveryAndScale(t *testing.T) {
	t.Parallel()
	rig.OnlyThorough(t, "TestBenchMeasuresTheDefaultPlacementAndWritesEachFormat runs shorter groups")
	_, lines := newFixture(t).bench("throughput", "recovery", "store", "scale", "--placement", "linked", "--only", "linked,checkpoints,10000 files,16.0 MiB")
	wantText(t, lines, "throughput.write linked MB/s", "throughput.read-plaintext linked MB/s", "sync.bytes checkpoints",
		"store.edit one large file KiB", "store.steady-written", "scale.open 10000 files ns", "replay.time 4000 files ns", "scale.memory 10000 files MiB", "scale.write 16.0 MiB MB/s")
	if strings.Contains(lines, "split") {
		t.Errorf("--only was not heeded:\n%s", lines)
	}
}

func TestBenchWatchesAnIdleMount(t *testing.T) {
	t.Parallel()
	_, lines := newMounting(t).bench("idle")
	wantText(t, lines, "idle.cpu split", "idle.writes split")
}

func TestTheServerInTheDocsRunsFromAnOutsideModule(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.buildFromDocs("placements.md", "logbook")
	check(t, os.WriteFile(f.path("logbook/logbook.toml"), []byte(blockInDocs("placements.md", "toml")), 0o600))
	f.tfs(0, "mkdir", "STORE", "log")
	for _, line := range []string{"first", "second"} {
		f.tfs(0, "boot", "logbook/logbook.toml", "--set", "store="+f.Store, "--set", "line="+line)
	}
	if stdout, _ := f.tfs(0, "cat", "STORE", "log/book"); stdout != "first\nsecond\n" {
		t.Errorf("the book holds %q", stdout)
	}
	stdout, _ := f.tfs(0, "tcb", "logbook/logbook.toml", "--set", "store="+f.Store, "--set", "line=", "--app", "writer", "--dot")
	wantText(t, stdout, "logbook", "writer")
}

func TestBenchMeasuresSnapshotsAndMerges(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	_, lines := newFixture(t).bench("versions")
	wantText(t, lines, "snapshot.take 100 files ns", "snapshot.bytes 400 files KiB", "diff.time 400 files ns", "merge.time 400 files ns", "snapshots.command 10 ns")
}

func TestOnlyAClosedOutputEndsTheLaboratoryWithABrokenPipe(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	scratch := func() []string { return must(filepath.Glob(f.path("tfs-*"))) }
	bench := f.command("bench", "--quick", "--dir", f.dir, "ipc")
	check(t, bench.Start())
	eventually(t, "the benchmark", func() bool { return len(scratch()) > 0 || isDead(bench.Process.Pid) })
	check(t, bench.Process.Signal(syscall.SIGPIPE)) // as when a peer ends without reading its passphrase
	check(t, bench.Wait())

	reader, writer := pipe(t)
	check(t, reader.Close())
	demo := f.command("demo")
	demo.Stdout, demo.Env = writer, append(demo.Env, "TMPDIR="+f.dir)
	if _ = demo.Run(); demo.ProcessState.ExitCode() != 1 || len(scratch()) > 0 {
		t.Errorf("%v, and %q is left", demo.ProcessState, scratch())
	}
}
