package placement

import (
	"bytes"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/servers/stage"
)

const checkout = "../../../../"

var update = flag.Bool("update", false, "write the built-in manifests again")

func planOf(t *testing.T, s Split) *Plan {
	t.Helper()
	p, err := s.Plan()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestTheBuiltInPlacementsAreMadeLikeAnyOther(t *testing.T) {
	for name, split := range builtInSplits {
		p, file := planOf(t, split), checkout+"apps/system/placements/"+name+".toml"
		if *update {
			_ = os.WriteFile(file, p.Manifest(""), 0o644) // it is read again
		}
		if written, _ := os.ReadFile(file); !bytes.Equal(written, p.Manifest("")) {
			t.Errorf("%s is out of date; run this test with -update", file)
		}
		for _, task := range p.Tasks {
			want, file := task.Source(), checkout+task.Command()+"/main.go"
			if task.HoldsApp {
				want, file = bytes.Replace(want[bytes.Index(want, []byte("func init")):], []byte("app."), nil, 1), checkout+"apps/app/linked_fs.go"
			}
			if written, _ := os.ReadFile(file); !bytes.HasSuffix(written, want) {
				t.Errorf("%s should end in:\n%s", file, want)
			}
		}
	}
}

func TestEveryGroupingHasAManifestThatParses(t *testing.T) {
	variables := map[string]string{"access": "rw", "server_memory": "1G", "shared_memory": "1G"}
	for _, name := range strings.Fields("store resolved_store state mode cache resident store_timeout app") {
		variables[name] = "/" + name
	}
	// 52 ways to group five servers, 15 more with sealed memory in the app, and 8 that cannot map.
	if len(All()) != 52+15+8 {
		t.Errorf("there are %d groupings", len(All()))
	}
	for _, split := range All() {
		for _, split.Own = range [][]Own{nil, {{"one", "one", fs}, {"two", "two", fs}, {"three", "three", sealed}}} {
			p, err := split.Plan()
			if err != nil && split.Own != nil && strings.Contains(err.Error(), "no task can start first") {
				continue
			}
			tasks, err := manifest.Parse(p.Manifest("./"), manifest.Context{Variables: variables})
			if err != nil {
				t.Fatalf("%v in\n%s", err, p.Manifest("./"))
			}
			for _, task := range tasks {
				if task.MeasuredClients && (task.Services()[0] != sealed || split.Own != nil) {
					t.Errorf("%s: %q are told of measurements", p.Label(), task.Services())
				}
			}
			if split.Own == nil && tasks[len(tasks)-1].Name != fs {
				t.Errorf("%s: a task starts after the fs server, and would not be measured", p.Label())
			}
		}
	}
}

func TestOneGroupingHasOneSpelling(t *testing.T) {
	for written, want := range map[string]string{
		" block + fs , dataspace+rm,sealed": "rm+dataspace,fs+block", "app,fs": "", "fs+app,rm+dataspace": "app+fs",
		"app+rm+dataspace+fs+sealed+block": "app+fs+sealed+block",
	} {
		if p := planOf(t, Split{Groups: written}); p.Groups != want || LabelOf(p.Manifest("")) != p.Label() {
			t.Errorf("%q is %q", written, p.Groups)
		}
	}
}

func TestWhatCannotWorkIsRefusedWithItsReason(t *testing.T) {
	for reason, split := range map[string]Split{
		"rm cannot share the app's task": {Groups: "app+rm"}, "garbage collector": {Groups: "app+dataspace+block"},
		"named twice": {Groups: "fs+rm,fs"}, `no component "cache"`: {Groups: "fs+cache"}, `no component ""`: {Groups: "fs+"},
		"no task can start first": {Groups: "block+audit", Own: []Own{{"audit", "audit", fs}}},
		"would see no call":       {Groups: "app+fs", Own: []Own{{"audit", "audit", rm}}},
		"without the means":       {Groups: "fs+block", IsMinimal: true}, "will not do": {Own: []Own{{"fs", "fs", fs}}},
	} {
		if _, err := split.Plan(); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%+v: %v", split, err)
		}
	}
	if _, err := ServerBetween(app, block); err == nil {
		t.Error("the app calls the block server")
	}
}

func TestAComponentBeforeTheBlockServerSeesEveryReadAndIsNotTrusted(t *testing.T) {
	p := planOf(t, Split{Own: []Own{{"cache", "cache", block}}})
	cache, files := p.Tasks[1].components[0], p.Tasks[len(p.Tasks)-1].components[0]
	if cache.name != "cache" || cache.isTrusted || len(cache.inputs) > 0 || !slices.Contains(files.args, "--always-ask") || p.Tasks[0].canRestart {
		t.Errorf("%s", p.Manifest(""))
	}
}

func TestAPlanSaysWhatAComponentGivesAway(t *testing.T) {
	for server, want := range map[string]string{fs: "capability for the whole volume", sealed: "holds the volume's keys", block: "could destroy"} {
		plan, err := Split{Groups: "app+own", Own: []Own{{Name: "own", Server: server}}}.Plan()
		if err != nil || !strings.Contains(strings.Join(plan.Notes, " "), want) {
			t.Errorf("before %s: %+v, %v", server, plan, err)
		}
	}
}

func TestOnlyTrustedTasksGetTheLog(t *testing.T) {
	timers := []control.File{{Name: stage.InputName}}
	tasks := []control.Task{{Trusted: true, Files: timers}, {Files: timers}, {Trusted: true}}
	log, err := ShareLog(tasks)
	if err != nil || len(tasks[0].Files) != 2 || len(tasks[1].Files) != 1 || len(tasks[2].Files) != 0 {
		t.Fatalf("%+v, %v", tasks, err)
	}
	log.Close()
	tasks[0].Files[1].FD.Close()
}
