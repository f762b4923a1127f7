package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// freezeRecording leaves a workload with every verb.
func (s specimen) freezeRecording(t *testing.T) {
	m := mounted(t)
	check(t, os.Mkdir(m.in("old"), 0o700))
	m.put("old/file", "content")
	m.put("mapped", strings.Repeat("content\n", 1024))
	m.remount()
	tr := startTracer(t, m.command("trace", "STORE", "--stages", "--record", m.path("recording")))
	check(t, os.Mkdir(m.in("new"), 0o700))
	m.put("new/file", "content")
	m.want("old/file", "content")
	check(t, errors.Join(os.Chmod(m.in("old/file"), 0o400), os.Truncate(m.in("new/file"), 3),
		os.Rename(m.in("old/file"), m.in("new/moved")), os.Remove(m.in("new/file"))))
	m.tfs(0, "run", "STORE", "--grant", "/:rw", "--", binary("probe"), "write-and-leave", "mapped")
	m.tfs(0, "ls", "STORE", "new")
	m.tfs(0, "sync", "STORE")
	m.unmount()
	tr.report()
	s.write(t, "recording/workload", string(must(os.ReadFile(m.path("recording")))))
}

func TestAFrozenRecordingIsReplayed(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		_, rows := newFixture(t).bench("--replay", must(filepath.Abs(s.path("recording/workload"))), "--only=split", "--repeat=1")
		for verb := range strings.FieldsSeq("mkdir create open stat setattr remove rename list read write page-in page-out truncate sync") {
			wantText(t, rows, "replay."+verb+" split")
		}
	})
}

func (s specimen) freezePlacement(t *testing.T) {
	f := newFixture(t)
	f.place("dataspace+fs")
	s.write(t, "placement/placement.toml", string(must(os.ReadFile(string(f.Placement)))))
}

// The programs that were built with the manifest are too large to keep, so the installed ones stand in for them.
func TestAFrozenPlacementRunsAnApp(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f, manifest := newFixture(t), s.read("placement/placement.toml")
		snapshot{"placement.toml": manifest}.restore(t, f.path("built"))
		for _, program := range regexp.MustCompile(`binary = "\./(.*)"`).FindAllSubmatch(manifest, -1) {
			check(t, os.Link(binary(string(program[1])), f.path("built/"+string(program[1]))))
		}
		f.write(map[string][]byte{"mapped": make([]byte, 2*blockSize)})
		f.Placement = system.Placement(f.path("built/placement.toml"))
		f.tfs(0, "run", "STORE", "--grant", "/:rw", "--", binary("probe"), "write-and-leave", "mapped")
		written, _ := f.tfs(0, "cat", "STORE", "mapped")
		wantText(t, written, "left behind")
	})
}

// freezeResults leaves what 'tfs compare' reads, with other words for this machine and its paths.
func (s specimen) freezeResults(t *testing.T) {
	f := newFixture(t)
	for name, args := range map[string][]string{
		"bench": {"bench", "open", "--quick", "--only=split", "--repeat=2", "--dir", f.dir},
		"tcb":   {"tcb", "--placement=minimal"},
	} {
		printed, _ := f.tfs(0, append(args, "--json")...)
		printed = strings.NewReplacer(rig.Binaries, "/usr/lib/trustedfs", f.dir, "/scratch").Replace(printed)
		printed = regexp.MustCompile(`"(cpu|kernel)": ".*"`).ReplaceAllString(printed, `"$1": "any"`)
		var compact bytes.Buffer
		check(t, json.Compact(&compact, []byte(printed)))
		s.write(t, "results/"+name+".json", compact.String()+"\n")
	}
}

func TestFrozenResultsAreCompared(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := newFixture(t)
		takeSnapshot(s.path("results")).restore(t, f.path("results"))
		compared, _ := f.tfs(0, "compare", "results/bench.json", "results/bench.json")
		wantText(t, compared, "open.cold", "+0.0%", "within noise", "--repeat=2")
		compared, _ = f.tfs(0, "compare", "results/tcb.json", "results/tcb.json")
		wantText(t, compared, "beside the keys", "+0.0%")
	})
}
