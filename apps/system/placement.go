package system

import (
	"cmp"
	"embed"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/rm"
)

// A Placement is a way to spread the trusted components over processes. Each is one manifest.
type Placement string

// The placements.
const (
	Split  Placement = "split"  // every component is a process; the zero value means this
	Fused  Placement = "fused"  // the dataspace provider lives inside the fs server
	Linked Placement = "linked" // the file system lives inside the app
	Nizza  Placement = "nizza"  // Split without its short paths
)

// Placements lists them, the default first.
func Placements() []Placement { return []Placement{Split, Fused, Linked, Nizza} }

//go:embed placements/*.toml
var manifests embed.FS

// Manifest describes the system that [Open] boots for p.
func (p Placement) Manifest() ([]byte, error) {
	written, err := manifests.ReadFile("placements/" + string(cmp.Or(p, Split)) + ".toml")
	if err != nil {
		return nil, fmt.Errorf("there is no placement %q", p)
	}
	return written, nil
}

// Program returns the name of the build of one of TrustedFS's own apps that suits p.
func (p Placement) Program(name string) string {
	if p == Linked {
		return name + "-linked"
	}
	return name
}

// FSTask names the task that holds the file system.
const FSTask = "fs"

const blockTask = "block"

// Tasks returns the servers that [Open] would boot. Under [Linked], the last is the app too.
func (o *Options) Tasks() ([]manifest.Task, error) {
	written, err := o.Placement.Manifest()
	if o.Share != nil {
		written = shareManifest
	}
	if err != nil {
		return nil, err
	}
	store, resolved, err := resolveStore(o.Store)
	if err != nil {
		return nil, err
	}
	access, cache := "ro", cmp.Or(o.Cache, DefaultCache)
	if o.Mode.Writes() {
		access = "rw"
	}
	tasks, err := manifest.Parse(written, manifest.Context{
		Name: "the built-in manifest", Binaries: o.Binaries,
		Variables: map[string]string{
			"store": store, "resolved_store": resolved, "state": o.State, "access": access, "mode": string(o.Mode),
			"cache": strconv.FormatUint(cache, 10), "resident": strconv.FormatUint(cache/4, 10),
			"server_memory": strconv.FormatUint(cache+768<<20, 10), // the rest is for hostile clients to waste
			"store_timeout": o.storeTimeout().String(), "app": cmp.Or(o.App.Binary, "tfs"),
		},
	})
	if err != nil {
		return nil, err
	}
	if o.SkipsMapping && (o.TPM == "" || o.Share != nil) { // a TPM knows a volume's system by all its tasks
		tasks = withoutMapping(tasks)
	}
	if last := &tasks[len(tasks)-1]; o.Share != nil {
		last.Args = append(o.Share.flags(), last.Args...)
		return tasks, nil
	}
	sealed := &tasks[slices.IndexFunc(tasks, func(t manifest.Task) bool { return t.Name == SealedTask })]
	sealed.Args = append(o.flags(), sealed.Args...)
	o.completeFS(&tasks[len(tasks)-1].Task)
	return tasks, nil
}

func withoutMapping(tasks []manifest.Task) []manifest.Task {
	isForMapping := func(service string) bool { return service == "dataspace" || service == rm.CapabilityName }
	for i := range tasks {
		tasks[i].Grants = slices.DeleteFunc(tasks[i].Grants, func(g control.Grant) bool { return isForMapping(g.Service) })
	}
	return slices.DeleteFunc(tasks, func(t manifest.Task) bool { return isForMapping(t.Provides) })
}

func (o *Options) completeFS(task *control.Task) {
	if o.Placement != Linked {
		task.Args = append(task.Args, o.FSFlags...)
		return
	}
	flags := slices.IndexFunc(task.Env, func(variable string) bool { return strings.HasPrefix(variable, app.FlagsVariable+"=") })
	task.Env[flags] = strings.Join(append([]string{task.Env[flags]}, o.FSFlags...), " ")
	task.Args, task.Env, task.Streams = o.App.Args, append(task.Env, o.App.Env...), o.App.Streams
	task.Memory += o.App.Memory + cmp.Or(o.Cache, DefaultCache) // the collector is the app's, and lets the heap double
}
