package tcb

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// The fs server takes its store by this name, and only through this package, which believes nothing.
const (
	storeGrant   = "blocks"
	storePackage = "servers/fs/internal/store"

	// So does the share server.
	shareGrant   = "objects"
	sharePackage = "servers/share/internal/packs"
)

// An Edge is a grant: a capability with which one task calls another.
type Edge struct {
	From    string `json:"from"`
	To      string `json:"to"`
	Service string `json:"service"`
	Path    string `json:"path,omitempty"`
	Rights  string `json:"rights"`
	// Authenticated says that the caller sends only ciphertext, and verifies every answer.
	Authenticated bool `json:"authenticated"`

	from, to *Task
}

// A graph holds the tasks of a manifest, without the supervisor.
type graph struct {
	tasks []*Task
	edges []Edge
	app   *Task
}

func newGraph(tasks []*Task) *graph {
	g := &graph{tasks: tasks, edges: []Edge{}}
	providers := map[string]*Task{}
	for _, task := range tasks {
		for _, service := range task.described.Services() {
			providers[service] = task
		}
	}
	for _, task := range tasks { // a provider of keys comes before its clients
		task.HoldsKeys = task.unlocks() || slices.Contains(task.described.Inputs, shareproto.IdentityInput)
		for _, grant := range task.described.Grants {
			if provider := providers[grant.Service]; provider != nil && provider != task {
				task.HoldsKeys = task.HoldsKeys || provider.givesKeys(grant.Service)
				g.edges = append(g.edges, Edge{
					From: task.Name, To: provider.Name, Service: grant.Service, Path: grant.Path, Rights: rightsName(grant.Rights),
					Authenticated: grant.Name == storeGrant && task.Code.links(storePackage) || grant.Name == shareGrant && task.Code.links(sharePackage), from: task, to: provider,
				})
			}
		}
	}
	return g
}

// unlocks reports whether a task gets the passphrase. Its clients get the keys from it.
func (t *Task) unlocks() bool {
	return slices.Contains(t.described.Inputs, sealedproto.CredentialInput)
}

// givesKeys is also true of a component in front of sealed memory.
func (t *Task) givesKeys(service string) bool {
	return t.unlocks() && service == t.described.Services()[0] || t.HoldsKeys && baseOf(service) == system.SealedTask
}

// baseOf returns the service that a component serves behind, or in front of, others.
func baseOf(service string) string {
	base, _, _ := strings.Cut(service, ".")
	return base
}

func rightsName(rights ipc.Rights) string {
	switch {
	case rights.Has(ipc.All):
		return "all"
	case rights.Has(ipc.Write):
		return "rw"
	}
	return "ro"
}

// judge decides which tasks app must trust, and gives every task its reasons.
func (g *graph) judge(app *Task) {
	g.app = app
	g.trust(app, "it is the app")
	for _, task := range g.tasks {
		if task.isPOSIX() {
			task.Reasons = append(task.Reasons, "it confines an unmodified program, and sees the host's files until it has")
			task.Trusted = true
		}
		if !task.Trusted {
			task.Reasons = g.explainUntrusted(task, app)
		}
	}
}

// trust adds a task, and with it all who could harm the app through it.
func (g *graph) trust(task *Task, reason string) {
	if !slices.Contains(task.Reasons, reason) {
		task.Reasons = append(task.Reasons, reason)
	}
	if task.Trusted {
		return
	}
	task.Trusted = true
	for _, edge := range g.edges {
		if edge.from == task && !edge.Authenticated {
			g.trust(edge.to, task.Name+" calls it and relies on its answers")
		}
	}
	for _, other := range g.tasks {
		switch {
		case task.HoldsKeys && other.unlocks():
			g.trust(other, "it gets the passphrase, and so the volume's keys")
		case task.HoldsKeys && other.HoldsKeys:
			g.trust(other, "it gets the volume's keys")
		}
		if other != task && reachesInto(other.described.Directories, task.described.Directories) {
			g.trust(other, "it can change a host directory of "+task.Name)
		}
	}
}

func reachesInto(held, others []control.Directory) bool {
	return slices.ContainsFunc(held, func(a control.Directory) bool {
		return a.Writable && slices.ContainsFunc(others, func(b control.Directory) bool { return overlap(a.Host, b.Host) })
	})
}

func overlap(a, b string) bool {
	a, b = path.Join("/", a), path.Join("/", b)
	return within(a, b) || within(b, a)
}

// explainUntrusted says why a task need not be trusted, and what it can do all the same.
func (g *graph) explainUntrusted(task, app *Task) (reasons []string) {
	for _, edge := range g.edges {
		switch {
		case edge.to == task && edge.from.Trusted:
			reasons = append(reasons, edge.From+" calls it, but sends only ciphertext and authenticates all that it says")
		case edge.to == task && g.reaches(app, edge.from):
			reasons = append(reasons, "it is reached only through "+edge.From+", which is not trusted")
		}
	}
	if len(reasons) == 0 {
		reasons = append(reasons, "the app cannot reach it")
	}
	for _, edge := range g.edges {
		if edge.from == task && g.sharesFiles(edge, app) {
			reasons = append(reasons, fmt.Sprintf("but its grant of %s (%s) reaches files of the app", path.Join("/", edge.Path), edge.Rights))
		}
	}
	return reasons
}

func (g *graph) reaches(from, to *Task) bool {
	reached := map[*Task]bool{from: true}
	for _, edge := range slices.Backward(g.edges) { // clients come after their providers
		reached[edge.to] = reached[edge.to] || reached[edge.from]
	}
	return reached[to]
}

func (g *graph) sharesFiles(grant Edge, app *Task) bool {
	isAppsOwn := func(task *Task) bool { // a program's grants are held by its gateways
		return task == app || app.isPOSIX() && slices.ContainsFunc(g.edges, func(e Edge) bool { return e.from == app && e.to == task })
	}
	return baseOf(grant.Service) == "fs" && slices.ContainsFunc(g.edges, func(own Edge) bool {
		return own.from != grant.from && isAppsOwn(own.from) && own.Service == grant.Service && overlap(own.Path, grant.Path)
	})
}

// mismarked calls out the tasks that the manifest takes for harmless, and are not.
func (g *graph) mismarked(app *Task) (warnings []string) {
	for _, task := range g.tasks {
		switch {
		case task.described.Trusted:
		case task.HoldsKeys:
			warnings = append(warnings, "the manifest does not mark "+task.Name+" as trusted, but it gets the volume's keys")
		case task.Trusted && task != app:
			warnings = append(warnings, "the manifest does not mark "+task.Name+" as trusted, but the app's plaintext or its integrity rests on it: "+task.Reasons[0])
		case task != app && slices.ContainsFunc(g.edges, func(e Edge) bool { return e.from == task && g.sharesFiles(e, app) }):
			warnings = append(warnings, "the manifest does not mark "+task.Name+" as trusted, but it gets the plaintext of files of the app")
		}
	}
	return warnings
}
