package system

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/rm"
)

// appPlaceholder stands for the app's program until the manifest is parsed. No file has this name.
const appPlaceholder = "/\x00"

// A layout is the tasks of a placement.
type layout struct {
	tasks     []manifest.Task
	host      string // the task that the app shares, if any
	directory string // of the manifest, unless that is built in
}

// Tasks returns the servers that [Open] would boot. If one of them is the app too, it has the app's binary.
func (o *Options) Tasks() ([]manifest.Task, error) {
	l, err := o.layout()
	if err != nil {
		return nil, err
	}
	return l.tasks, nil
}

func (o *Options) layout() (*layout, error) {
	l, err := o.parse()
	if err != nil {
		return nil, err
	}
	if o.SkipsMapping && (o.TPM == "" || o.Share != nil) { // a TPM knows a volume's system by all its tasks
		l.dropMapping()
	}
	if last := &l.tasks[len(l.tasks)-1]; o.Share != nil {
		last.Args = append(o.Share.flags(), last.Args...)
		return l, nil
	}
	if err := l.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", o.Placement, err)
	}
	l.addApp(o)
	l.addArgs(l.server(SealedTask), o.flags()...)
	if mode := "--mode=" + string(o.Mode); !slices.Contains(l.argsOf(l.named(FSTask)), mode) { // or a reader would open it for writing
		l.addArgs(l.named(FSTask), mode)
	}
	l.addArgs(l.named(FSTask), o.FSFlags...)
	return l, nil
}

func (o *Options) parse() (l *layout, err error) {
	l, context := new(layout), manifest.Context{Name: "the built-in manifest", Binaries: o.Binaries}
	written, err := o.Placement.Manifest()
	if err == nil && !o.Placement.isBuiltIn() {
		l.directory, err = filepath.Abs(filepath.Dir(string(o.Placement)))
		context.Name, context.Directory = string(o.Placement), l.directory
	}
	if o.Share != nil {
		written = shareManifest
	}
	if err != nil {
		return nil, err
	}
	store, resolved, err := o.resolveStore(o.Store)
	if err != nil {
		return nil, err
	}
	access, cache := "ro", cmp.Or(o.Cache, DefaultCache)
	if o.Mode.Writes() {
		access = "rw"
	}
	context.Variables = map[string]string{
		"store": store, "resolved_store": resolved, "state": o.State, "access": access, "mode": string(o.Mode),
		"cache": strconv.FormatUint(cache, 10), "resident": strconv.FormatUint(cache/4, 10),
		"server_memory": strconv.FormatUint(cache+768<<20, 10), // the rest is for hostile clients to waste
		"shared_memory": strconv.FormatUint(cache+2<<30, 10),
		"store_timeout": o.storeTimeout().String(), "app": appPlaceholder,
	}
	l.tasks, err = manifest.Parse(written, context)
	return l, err
}

func (l *layout) find(matches func(*manifest.Task) bool) *manifest.Task {
	for i := range l.tasks {
		if matches(&l.tasks[i]) {
			return &l.tasks[i]
		}
	}
	return nil
}

func (l *layout) named(name string) *manifest.Task {
	return l.find(func(t *manifest.Task) bool { return t.Name == name })
}

func (l *layout) provider(service string) *manifest.Task {
	return l.find(func(t *manifest.Task) bool { return slices.Contains(t.Services(), service) })
}

// server returns the built-in server of a service, even if a user's component stands in front of it.
func (l *layout) server(service string) *manifest.Task {
	return cmp.Or(l.provider(placement.Behind(service)), l.provider(service))
}

func (l *layout) check() error {
	for _, service := range []string{"blocks", SealedTask, "fs"} {
		if l.provider(service) == nil {
			return fmt.Errorf("a placement needs a task that provides %q", service)
		}
	}
	if idle := l.find(func(t *manifest.Task) bool { return t.Provides == "" }); idle != nil {
		return fmt.Errorf("task %s provides nothing, and a placement has only servers; 'tfs boot' runs a manifest with apps", idle.Name)
	}
	if l.server("fs").Name != FSTask {
		return fmt.Errorf("the task of the fs server must have the name %q", FSTask)
	}
	return nil
}

// dropMapping leaves out the tasks that are needed only for mapping files.
func (l *layout) dropMapping() {
	isNeeded := func(service string) bool { return service != "dataspace" && service != rm.CapabilityName }
	l.tasks = slices.DeleteFunc(l.tasks, func(t manifest.Task) bool { return t.Provides != "" && !slices.ContainsFunc(t.Services(), isNeeded) })
	for i := range l.tasks {
		l.tasks[i].Grants = slices.DeleteFunc(l.tasks[i].Grants, func(g control.Grant) bool { return l.provider(g.Service) == nil })
	}
}

// addApp puts the app into the task that it shares, if there is one. The arguments are then the app's.
func (l *layout) addApp(o *Options) {
	task := l.find(func(t *manifest.Task) bool { return t.Binary == appPlaceholder })
	if task == nil {
		return
	}
	l.host, task.Binary = task.Name, cmp.Or(o.App.Binary, l.idleApp(o.Binaries))
	l.addArgs(task, task.Args...)
	task.Args, task.Env, task.Streams = o.App.Args, append(task.Env, o.App.Env...), o.App.Streams
	task.Memory += o.App.Memory + cmp.Or(o.Cache, DefaultCache) // the collector is the app's, and lets the heap double
}

// idleApp returns the program that takes the app's place for a command that runs none.
func (l *layout) idleApp(binaries string) string {
	if l.hasOwnApps() {
		return filepath.Join(l.directory, placement.IdleApp)
	}
	return filepath.Join(binaries, Linked.Program("tfs-search")) // which does nothing until it is launched
}

// hasOwnApps is false for [Linked], and for a copy of its manifest.
func (l *layout) hasOwnApps() bool {
	_, err := os.Stat(filepath.Join(l.directory, placement.IdleApp))
	return l.directory != "" && err == nil
}

const flagsPrefix = app.FlagsVariable + "="

func flagsIn(task *control.Task) int {
	return slices.IndexFunc(task.Env, func(variable string) bool { return strings.HasPrefix(variable, flagsPrefix) })
}

func (l *layout) argsOf(task *manifest.Task) []string {
	if i := flagsIn(&task.Task); i >= 0 {
		return strings.Fields(task.Env[i][len(flagsPrefix):])
	}
	return task.Args
}

// addArgs gives a task's components more arguments.
func (l *layout) addArgs(task *manifest.Task, args ...string) {
	if task.Name != l.host {
		task.Args = append(task.Args, args...)
		return
	}
	if flagsIn(&task.Task) < 0 {
		task.Env = append(task.Env, flagsPrefix)
	}
	for _, arg := range args {
		if quoted := strings.ReplaceAll(strconv.QuoteToASCII(arg), " ", `\x20`); quoted != `"`+arg+`"` {
			arg = quoted
		}
		task.Env[flagsIn(&task.Task)] += " " + arg
	}
}
