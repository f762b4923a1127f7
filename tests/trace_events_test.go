package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func (r traceReport) wantOperations(t *testing.T, component string, names ...string) {
	t.Helper()
	for _, name := range names {
		if !slices.ContainsFunc(r.Operations, func(o tracedOperation) bool { return o.Task == component && o.Name == name && o.Count > 0 }) {
			t.Errorf("%s has no %s in %+v", component, name, r.Operations)
		}
	}
}

func TestTraceExportsAFaultHopByHop(t *testing.T) {
	t.Parallel()
	f := withMappableFile(t)
	finish := f.startPaused(t, f.mappingApp())
	tr := startTracer(t, f.command("trace", "STORE", "--stages", "--perfetto", "faults.json"))
	finish()
	tr.report().wantOperations(t, "fs", "read")

	type event struct {
		Name, Cat string
		TS, Dur   float64
		PID       int
	}
	var exported struct{ TraceEvents []event }
	check(t, json.Unmarshal(must(os.ReadFile(f.path("faults.json"))), &exported))
	var outer *event
	for _, name := range []string{"fault", "call to fs", "read", "store-read"} {
		at := slices.IndexFunc(exported.TraceEvents, func(e event) bool {
			return e.Name == name && e.Cat == "fault" && (outer == nil || e.TS >= outer.TS && e.TS+e.Dur <= outer.TS+outer.Dur)
		})
		if at < 0 {
			t.Fatalf("no %s lies within %+v", name, outer)
		}
		outer = &exported.TraceEvents[at]
	}
}

func TestAMountsWorkloadIsRecordedWithoutContentAndReplayed(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	m := mounted(t)
	m.put("secret-old", "secret content")
	m.remount()
	tr := startTracer(t, m.command("trace", "STORE", "--stages", "--record", m.path("recording"), "--perfetto", m.path("opens.json")))
	check(t, os.Mkdir(m.in("secret-folder"), 0o700))
	for i := range 3 {
		m.put(fmt.Sprint("secret-folder/secret-", i), "secret content")
	}
	m.want("secret-old", "secret content")
	must(os.ReadDir(m.point))
	check(t, os.Rename(m.in("secret-old"), m.in("secret-folder/secret-new")))
	check(t, os.Remove(m.in("secret-folder/secret-0")))
	m.unmount()
	counted := tr.report()
	counted.wantOperations(t, "mount", "create", "lookup", "mkdir", "unlink")
	counted.wantOperations(t, "fs", "create", "rename")
	recording, opens := string(must(os.ReadFile(m.path("recording")))), string(must(os.ReadFile(m.path("opens.json"))))
	if wantText(t, opens, `"cat":"open"`); strings.Contains(recording+opens, "secret") || strings.Count(recording, "\ncreate ") != 3 {
		t.Error(recording)
	}

	_, lines := m.bench("--replay", m.path("recording"), "--only=split,linked,minimal")
	for _, placement := range []string{"split", "linked", "minimal"} {
		for _, step := range []string{"total", "mkdir", "create", "write", "read", "list", "rename", "remove"} {
			wantText(t, lines, "replay."+step+" "+placement)
		}
	}
	check(t, os.WriteFile(m.path("recording"), []byte("trustedfs workload 1\nread 1 0 -1 5\n"), 0o600))
	_, stderr := m.tfs(1, "bench", "--replay", m.path("recording"))
	wantText(t, stderr, "line 2")
}

func TestABootedSystemIsTraced(t *testing.T) {
	t.Parallel()
	f := withMappableFile(t)
	written := strings.NewReplacer(`name = "search"`, `name = "app"`, `"tfs-search"`, fmt.Sprintf("%q", binary("probe")),
		`"--", "${pattern}"`, `"copy-under-gc", "file"`, `"/notes"`, `"/"`).Replace(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "docs/search.toml")))))
	check(t, os.WriteFile(f.path("system.toml"), []byte(written), 0o600))
	finish := f.startPaused(t, f.command("boot", "system.toml", "--set", "store="+f.Store))
	tr := startTracer(t, f.command("trace", "STORE", "--stages"))
	finish()
	counted := tr.report()
	counted.want(t, "", "fault")
	counted.wantOperations(t, "fs", "read")
}

func TestAManifestIsBootedBesideAMount(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	check(t, os.Mkdir(m.in("notes"), 0o700))
	m.put("notes/list", "bread\nmilk\n")
	boot := func(code int, manifest string) (stdout, stderr string) {
		return m.tfs(code, "boot", filepath.Join(rig.Checkout(), "docs", manifest), "--set", "store="+m.Store, "--set", "pattern=mil.")
	}
	stdout, stderr := boot(0, "search.toml")
	wantText(t, stdout+stderr, "/notes/list:2:milk", "the mount's servers")
	m.put("notes/list", "still mounted")
	m.unmount()
	m.wantStored("notes/list", "still mounted")
}
