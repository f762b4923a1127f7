package tcb

import (
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/tests/expect"
)

const tangled = `version = 1
task = [
  { name = "relay", binary = "x", provides = "net" },
  { name = "block", binary = "x", provides = "blocks", grants = [{ capability = "net", rights = "rw" }] },
  { name = "sealed", binary = "x", trusted = true, provides = "sealed", inputs = ["credential"], directories = [{ name = "state", host = "/home/state", rights = "rw" }] },
  { name = "pager", binary = "x", provides = "dataspace" },
  { name = "idle", binary = "x", trusted = true, provides = "rm" },
  { name = "fs", binary = "x", trusted = true, provides = "fs", grants = [{ capability = "blocks", rights = "rw" }, { capability = "sealed", rights = "rw" }, { capability = "dataspace", rights = "all" }] },
  { name = "backup", binary = "x", grants = [{ capability = "sealed", rights = "rw" }] },
  { name = "cleaner", binary = "x", trusted = true, directories = [{ name = "home", host = "/home", rights = "rw" }] },
  { name = "neighbour", binary = "x", grants = [{ capability = "fs", path = "/notes2", rights = "rw" }] },
  { name = "indexer", binary = "x", grants = [{ capability = "fs", rights = "ro" }] },
  { name = "raw", binary = "x", grants = [{ capability = "blocks", rights = "ro" }] },
  { name = "app", binary = "x", grants = [{ capability = "fs", path = "/notes", rights = "ro" }] },
]`

func judged(t *testing.T, app string) (trusted, mismarked []string, reasons map[string]string) {
	described, err := manifest.Parse([]byte(tangled), manifest.Context{})
	expect.NoError(t, err)
	var tasks []*Task
	named := map[string]*Task{}
	for _, task := range described {
		named[task.Name] = &Task{Name: task.Name, described: task}
		tasks = append(tasks, named[task.Name])
	}
	named["fs"].Code = &Program{Kinds: Kinds{Own: Code{Packages: []string{module + "/" + storePackage}}}}
	g := newGraph(tasks)
	g.judge(named[app])
	reasons = map[string]string{}
	for _, task := range tasks {
		if reasons[task.Name] = strings.Join(task.Reasons, "; "); task.Trusted {
			trusted = append(trusted, task.Name)
		}
	}
	for _, warning := range g.mismarked(named[app]) {
		mismarked = append(mismarked, strings.Fields(strings.TrimPrefix(warning, "the manifest does not mark "))[0])
	}
	return trusted, mismarked, reasons
}

func TestTrustFollowsTheGraphAndNotTheMarks(t *testing.T) {
	trusted, mismarked, reasons := judged(t, "app")
	if want := []string{"sealed", "pager", "fs", "backup", "cleaner", "app"}; !slices.Equal(trusted, want) {
		t.Errorf("trusted %v, want %v", trusted, want)
	}
	if want := []string{"pager", "backup", "indexer"}; !slices.Equal(mismarked, want) {
		t.Errorf("called out %v, want %v", mismarked, want)
	}
	for task, want := range map[string]string{
		"relay": "only through block", "block": "ciphertext", "sealed": "passphrase", "pager": "fs calls it", "idle": "cannot reach",
		"backup": "keys", "cleaner": "directory of sealed", "indexer": "reaches files of the app",
	} {
		if !strings.Contains(reasons[task], want) {
			t.Errorf("%s: %q lacks %q", task, reasons[task], want)
		}
	}
}

func TestWhoReadsBlocksUncheckedTrustsTheBlockServer(t *testing.T) {
	if trusted, _, _ := judged(t, "raw"); !slices.Equal(trusted, []string{"relay", "block", "raw"}) {
		t.Errorf("trusted %v", trusted)
	}
}

func TestLabelsStayText(t *testing.T) {
	if got, want := label("a\"]\\N&lt;\x1b\n", "b"), `"a\"]\\N&amp;lt;\\x1b\\n\nb"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
