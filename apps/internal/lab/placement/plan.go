package placement

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A Plan is the tasks of a split, in the order in which they start.
type Plan struct {
	Split // with its groups in one spelling
	Tasks []*Task
	// Notes say what such a system cannot do.
	Notes []string
}

// A Task is the components that share a process.
type Task struct {
	HoldsApp  bool
	IsMinimal bool

	components []*component // each after those that it calls
	canRestart bool
}

// Plan fails, with the reason, for a split that cannot work.
func (s Split) Plan() (*Plan, error) {
	groups, err := s.groups()
	if err != nil {
		return nil, err
	}
	canMap, err := s.canMap(groups[slices.IndexFunc(groups, func(g []string) bool { return slices.Contains(g, app) })])
	if err != nil {
		return nil, err
	}
	p, all := &Plan{Split: s}, servers(s.TakesLongPaths)
	if s.IsMinimal { // they have no TPM and no timers
		find(all, sealed).isMeasuring, find(all, sealed).inputs, find(all, fs).inputs = false, []string{"credential"}, nil
	}
	for _, o := range s.Own {
		all = putInFront(all, o)
	}
	if !canMap {
		all = slices.DeleteFunc(all, func(c *component) bool { return c.name == rm || c.name == dataspace })
		find(all, fs).grants = slices.DeleteFunc(find(all, fs).grants, func(g grant) bool { return g.name == dataspace })
		p.Notes = append(p.Notes, "Files cannot be mapped, so rm and dataspace are left out: "+whyNoFaults+".")
	}
	for _, group := range groups {
		if err := p.addTask(group, all); err != nil {
			return nil, err
		}
	}
	if err := p.order(all); err != nil {
		return nil, err
	}
	p.Groups = p.spell()
	p.noteLimits(all)
	return p, nil
}

func (p *Plan) addTask(group []string, all []*component) error {
	t := &Task{HoldsApp: slices.Contains(group, app)}
	t.components = slices.DeleteFunc(slices.Clone(all), func(c *component) bool { return !slices.Contains(group, c.name) })
	if i := slices.IndexFunc(t.components, func(c *component) bool { return c.name == sealed }); i > 0 { // only a first service is told of measurements
		t.components = slices.Concat(t.components[i:i+1], t.components[:i], t.components[i+1:])
	}
	if t.IsMinimal = p.IsMinimal && (t.has(fs) || t.has(sealed)); t.IsMinimal && len(group) > 1 {
		return errMinimalShares
	}
	if t.canRestart = len(group) == 1 && t.has(block) && t.components[0].service == ownService(block) && !p.IsMinimal; len(t.components) > 0 {
		p.Tasks = append(p.Tasks, t)
	}
	return nil
}

func (t *Task) has(name string) bool { return find(t.components, name) != nil }

func (t *Task) provides(service string) bool {
	return slices.ContainsFunc(t.components, func(c *component) bool { return c.service == service })
}

// order puts each task after those that it calls, and the fs server as late as it can be, so that a TPM measures the others.
func (p *Plan) order(all []*component) error {
	rank := func(t *Task) (highest int) {
		for _, c := range t.components {
			highest = max(highest, slices.Index(all, c))
		}
		return highest
	}
	waiting := slices.SortedFunc(slices.Values(p.Tasks), func(a, b *Task) int { return cmp.Compare(rank(a), rank(b)) })
	for p.Tasks = nil; len(waiting) > 0; {
		next := slices.IndexFunc(waiting, func(t *Task) bool {
			return !slices.ContainsFunc(waiting, func(other *Task) bool { return other != t && t.calls(other) })
		})
		if next < 0 {
			return fmt.Errorf("no task can start first: %s calls another task that calls it in turn. Put the components of both tasks into one group", waiting[slices.IndexFunc(waiting, func(t *Task) bool { return len(t.components) > 1 })].Group())
		}
		p.Tasks, waiting = append(p.Tasks, waiting[next]), slices.Delete(slices.Clone(waiting), next, next+1)
	}
	return nil
}

func (t *Task) calls(other *Task) bool {
	return slices.ContainsFunc(t.components, func(c *component) bool {
		return slices.ContainsFunc(c.grants, func(g grant) bool { return other.provides(g.service) })
	})
}

// byDepth sorts from the app down, and a user's own last.
func byDepth(a, b string) int {
	depth := func(group string) uint {
		first, _, _ := strings.Cut(group, "+")
		return uint(slices.Index(names, first))
	}
	return cmp.Or(cmp.Compare(depth(a), depth(b)), cmp.Compare(a, b))
}

// Group spells the task as in a split.
func (t *Task) Group() string {
	var members []string
	if t.HoldsApp {
		members = append(members, app)
	}
	for _, c := range t.components {
		members = append(members, c.name)
	}
	return strings.Join(slices.SortedFunc(slices.Values(members), byDepth), "+")
}

func (p *Plan) spell() string {
	var shared []string
	for _, t := range p.Tasks {
		if strings.Contains(t.Group(), "+") {
			shared = append(shared, t.Group())
		}
	}
	return strings.Join(slices.SortedFunc(slices.Values(shared), byDepth), ",")
}

// Name is that of the task's most trusted component.
func (t *Task) Name() string {
	for _, name := range []string{fs, sealed, dataspace, rm, block} {
		if t.has(name) {
			return name
		}
	}
	return t.components[len(t.components)-1].name
}

func (p *Plan) noteLimits(all []*component) {
	note := func(holds func(*Task) bool, text string) {
		if slices.ContainsFunc(p.Tasks, holds) {
			p.Notes = append(p.Notes, text)
		}
	}
	standsBefore := func(t *Task, server string) bool {
		return slices.ContainsFunc(p.Own, func(o Own) bool { return o.Server == server && t.has(o.Name) })
	}
	holdsKeys := func(t *Task) bool { return t.has(fs) || t.has(sealed) || standsBefore(t, sealed) }
	note(func(t *Task) bool { return t.HoldsApp && holdsKeys(t) }, "The app holds the volume's keys, so its grants guard only against its own mistakes.")
	note(func(t *Task) bool { return t.HoldsApp && !holdsKeys(t) && standsBefore(t, fs) },
		"The app holds a capability for the whole volume, so its grants and the component in its task guard only against its own mistakes.")
	note(func(t *Task) bool { return t.HoldsApp && standsBefore(t, block) }, "The app holds a capability for the store, which it could destroy.")
	note(func(t *Task) bool { return standsBefore(t, sealed) }, "The volume's keys pass through the component in front of sealed, in memory that is neither locked nor wiped.")
	note(func(t *Task) bool { return t.has(block) && (t.HoldsApp || len(t.components) > 1) }, "The block server shares a task, so it must be trusted, and the store must be a directory.")
	note(func(t *Task) bool { return t.has(block) && !t.canRestart }, "A block server that fails is not replaced, so the volume does not outlast an outage of its store.")
	if p.IsMinimal {
		p.Notes = append(p.Notes, "It reads, writes, maps and syncs the merkle files of a volume that exists, and does nothing else.")
	} else if !find(all, sealed).isMeasuring {
		p.Notes = append(p.Notes, "Sealed memory cannot tell who calls it, so it opens no volume that is sealed to a TPM, and keeps no app's secrets.")
	}
}

// Label tells the plan from all others.
func (p *Plan) Label() string {
	words := []string{cmp.Or(p.Groups, "split")}
	for _, o := range p.Own {
		words = append(words, o.Name+" before "+o.Server)
	}
	if p.IsMinimal {
		words = append(words, "minimal")
	}
	if p.TakesLongPaths {
		words = append(words, "long paths")
	}
	return strings.Join(words, "; ")
}

// Arguments returns those with which 'tfs placement build' makes a plan that has no component of the user's.
func (p *Plan) Arguments() []string {
	arguments := []string{cmp.Or(p.Groups, "split")}
	if p.IsMinimal {
		arguments = append(arguments, "--minimal")
	}
	if p.TakesLongPaths {
		arguments = append(arguments, "--no-short-paths")
	}
	return arguments
}
