package tcb

import (
	"maps"
	"slices"
	"strings"
)

// A Boundary lies between two tasks, for one protocol.
type Boundary struct {
	From    string `json:"from"`
	To      string `json:"to"`
	Service string `json:"service"`
	// Calls are those that the functions kept in one task make, and those in the other answer. It is nil if either is unknown.
	Calls []string `json:"calls"`
}

// protocols has the packages that define the calls of the built-in services.
var protocols = map[string][]string{
	"blocks": {"blockproto"}, "sealed": {"sealedproto", "keyproto"}, "dataspace": {"dsproto"}, "rm": {"protocol"}, "fs": {"fsproto"},
}

// allEdges returns the manifest's grants, and also the capabilities that no manifest shows because they come in
// replies.
func (g *graph) allEdges() []Edge {
	edges := slices.Clone(g.edges)
	for _, passed := range [][2]string{{"rm/internal/mapper", "dataspace"}, {"servers/dataspace/internal/provider", "fs"}} {
		for _, from := range g.tasks {
			to := slices.IndexFunc(g.tasks, func(t *Task) bool { return t.Code.links(serverPackages[passed[1]]) })
			if from.Code.links(passed[0]) && to >= 0 && g.tasks[to] != from {
				edges = append(edges, Edge{From: from.Name, To: g.tasks[to].Name, Service: passed[1], from: from, to: g.tasks[to]})
			}
		}
	}
	return edges
}

var serverPackages = map[string]string{"dataspace": "servers/dataspace/internal/provider", "fs": "servers/internal/front"}

func (g *graph) boundaries() []Boundary {
	all := []Boundary{}
	for _, edge := range g.allEdges() {
		b := Boundary{From: edge.From, To: edge.To, Service: baseOf(edge.Service)}
		if slices.ContainsFunc(all, func(other Boundary) bool {
			return other.From == b.From && other.To == b.To && other.Service == b.Service
		}) {
			continue
		}
		sent, answered := g.callsOf(edge.from, b.Service, true, nil), g.callsOf(edge.to, b.Service, false, nil)
		if sent != nil && answered != nil {
			maps.DeleteFunc(sent, func(call string, _ bool) bool { return !answered[call] })
			b.Calls = append([]string{}, slices.Sorted(maps.Keys(sent))...)
		}
		all = append(all, b)
	}
	return all
}

// callsOf returns those that a task makes or answers. A component in front of a server passes on whatever it gets.
func (g *graph) callsOf(task *Task, service string, makes bool, asked []*Task) map[string]bool {
	if task.Code == nil || len(task.Code.Outside.Uncounted) > 0 && protocols[service] == nil {
		return nil
	}
	calls := map[string]bool{}
	for _, edge := range g.edges {
		next := map[bool]*Task{true: edge.from, false: edge.to}[makes]
		if baseOf(edge.Service) == service && next != task && !slices.Contains(asked, next) && (edge.from == task || edge.to == task) && task.Code.links("servers/component/proxy") {
			maps.Copy(calls, g.callsOf(next, service, makes, append(asked, task)))
		}
	}
	for _, linked := range task.Code.packages {
		if linked.kind == goCode || linked.kind == libraryCode {
			continue
		}
		for _, f := range linked.kept {
			for _, call := range map[bool][]string{true: f.Sends, false: f.Answers}[makes] {
				if protocol, _, _ := strings.Cut(call, "."); protocols[service] == nil && protocol != "ipc" || slices.Contains(protocols[service], protocol) {
					calls[call] = true
				}
			}
		}
	}
	return calls
}
