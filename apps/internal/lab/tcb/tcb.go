// Package tcb works out an app's trusted computing base: the tasks, and the code in them.
//
// Each binary says what it links. Own code is counted from the source embedded in this
// program, and the rest from an inventory that the build leaves beside the binaries.
//
// It runs unconfined in tfs and in the build, and no task links it. It only reports, and enforces nothing. It may
// import the embedded source, apps/system, package text, and the public packages of ipc, kernel/ and servers/.
package tcb

import (
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// supervisorTask has a space in it, so that no manifest's task can have this name.
const supervisorTask = "the supervisor"

// A Task is a process, and the verdict on it.
type Task struct {
	Name      string   `json:"name"`
	Binary    string   `json:"binary"`
	Trusted   bool     `json:"trusted"` // by the graph, whatever the manifest says
	HoldsKeys bool     `json:"holds_keys"`
	Reasons   []string `json:"reasons"`
	// What it could do if it were subverted.
	CouldRead   []string     `json:"could_read"`
	CouldChange []string     `json:"could_change"`
	Code        *Program     `json:"code"`                   // nil if the binary cannot be read
	SystemCalls *SystemCalls `json:"system_calls,omitempty"` // nil for the supervisor, which has no filter
	// HostFiles is nil unless the task runs an unmodified program. It is empty if that is not the host's.
	HostFiles []HostFile `json:"host_files,omitzero"`

	described manifest.Task
}

// A Report describes one app in one system.
type Report struct {
	App         string       `json:"app"`
	Protections []Protection `json:"protection_goals"`
	Boundaries  []Boundary   `json:"boundaries"`
	Tasks       []*Task      `json:"tasks"`
	Edges       []Edge       `json:"edges"`
	Parts       []Part       `json:"parts"`
	Schemes     []Scheme     `json:"schemes"`
	// TrustedLines are the own lines in trusted tasks, each counted once, the app's own package aside.
	TrustedLines   int     `json:"trusted_lines"`
	MeanComplexity float64 `json:"mean_complexity"` // of those lines
	// KeyLines are the own lines that share an address space with the volume's keys, the app's included.
	KeyLines int      `json:"key_lines"`
	Goals    []Goal   `json:"goals"`
	Papers   []Paper  `json:"papers"`
	Warnings []string `json:"warnings"`
}

// Analyse reports on the task named app.
func (c *Counter) Analyse(described []manifest.Task, app string) (*Report, error) {
	r, g, err := c.analyseStatically(described, app)
	if err != nil {
		return nil, err
	}
	g.noteExposure(r.Tasks[0])
	r.Boundaries = g.boundaries()
	if r.Protections, err = c.protections(r, g); err != nil {
		return nil, err
	}
	for _, task := range r.Tasks[1:] {
		if task.SystemCalls, err = askSystemCalls(r.Tasks[0].Binary, task.described.Task); err != nil {
			return nil, err
		}
		if task.isPOSIX() {
			task.HostFiles = []HostFile{}
			if program := posix.HostProgram(task.described.Task); program != "" {
				task.HostFiles = hostFilesOf(program)
			}
		}
	}
	return r, nil
}

func (t *Task) isPOSIX() bool { return t.described.Allow&control.POSIX != 0 }

// analyseStatically does all that needs no other process.
func (c *Counter) analyseStatically(described []manifest.Task, app string) (*Report, *graph, error) {
	appIndex := slices.IndexFunc(described, func(t manifest.Task) bool { return t.Name == app })
	if appIndex < 0 {
		return nil, nil, fmt.Errorf("there is no task %q", app)
	}
	r := &Report{App: app, Warnings: []string{}, Tasks: []*Task{{
		Name: supervisorTask, Binary: system.Host{Binaries: c.binaries}.Supervisor(), Trusted: true,
		Reasons: []string{"it starts and confines every task, and hands out every capability"},
	}}}
	for _, task := range described {
		r.Tasks = append(r.Tasks, &Task{Name: task.Name, Binary: task.Binary, described: task})
	}
	if c.readInventory(c.binaries, r.warn); len(c.known.Packages) == 0 {
		r.warn("libraries and the Go runtime are not counted: that takes the " + InventoryName + " which 'make' puts beside the binaries")
	}
	for _, task := range r.Tasks {
		if err := c.countTask(task, r.warn); err != nil {
			return nil, nil, err
		}
	}
	g := newGraph(r.Tasks[1:])
	g.judge(g.tasks[appIndex])
	r.Edges, r.Warnings = g.edges, append(r.Warnings, g.mismarked(g.tasks[appIndex])...)
	r.sum(g.tasks[appIndex])
	return r, g, nil
}

func (r *Report) warn(warning string) { r.Warnings = append(r.Warnings, warning) }

func (r *Report) sum(app *Task) {
	linked, trusted, withKeys := ownFiles{}, ownFiles{}, ownFiles{}
	for _, task := range r.Tasks {
		if task.Code == nil {
			continue
		}
		maps.Copy(linked, task.Code.files)
		if task.HoldsKeys {
			maps.Copy(withKeys, task.Code.files)
		}
		for name, f := range task.Code.files {
			if task.Trusted && (task != app || task.isPOSIX() || module+"/"+path.Dir(name) != app.Code.main) {
				trusted[name] = f
			}
		}
	}
	total := trusted.total()
	r.TrustedLines, r.MeanComplexity, r.KeyLines = total.Lines, total.meanComplexity(), withKeys.total().Lines
	r.Parts = divide(linked, trusted)
	r.Schemes, r.Goals, r.Papers = schemesOf(r.Tasks, r.Parts), goals(r.Parts), papers(r.Parts)
}
