package placement

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Split is a placement as a user asks for it.
type Split struct {
	// Groups lists the components that share a task, as in "rm+dataspace,fs+sealed". One that is not named is alone.
	Groups         string
	Own            []Own // the last in front of a server is called first
	TakesLongPaths bool
	IsMinimal      bool
}

// builtInSplits has the splits from which the built-in placements are made.
var builtInSplits = map[string]Split{
	"split": {}, "fused": {Groups: "dataspace+fs"}, "linked": {Groups: "app+fs"}, "nizza": {TakesLongPaths: true}, "minimal": {IsMinimal: true},
}

// Named returns a built-in split, or else the one with those groups.
func Named(written string) Split {
	if split, isBuiltIn := builtInSplits[written]; isBuiltIn {
		return split
	}
	return Split{Groups: written}
}

// ServerBetween returns the component in front of which one must stand to see the calls between two.
func ServerBetween(a, b string) (string, error) {
	// The capabilities between the provider and its two peers come from calls to it.
	for _, edge := range [][2]string{{app, fs}, {app, rm}, {fs, block}, {fs, sealed}, {fs, dataspace}, {rm, dataspace}} {
		if edge == [2]string{a, b} || edge == [2]string{b, a} {
			return edge[1], nil
		}
	}
	return "", fmt.Errorf("no calls go between %q and %q; they go between app,fs app,rm rm,dataspace dataspace,fs fs,sealed and fs,block", a, b)
}

var validName = regexp.MustCompile(`^[a-z][a-z0-9]{0,15}$`)

// groups returns every component in exactly one group.
func (s Split) groups() (groups [][]string, err error) {
	known := slices.Clone(names)
	for _, o := range s.Own {
		if !validName.MatchString(o.Name) || slices.Contains(known, o.Name) || slices.Contains([]string{"blocks", "root", "store", "state", "credential", "tpm", "timers", "events", "launch", "server", "gateway"}, o.Name) {
			return nil, fmt.Errorf("a component is named after its directory, and %q will not do: it takes up to 16 small letters and digits, and a name that is not in use", o.Name)
		}
		known = append(known, o.Name)
	}
	var seen []string
	for written := range strings.SplitSeq(s.Groups, ",") {
		if strings.TrimSpace(s.Groups) == "" {
			break
		}
		var group []string
		for name := range strings.SplitSeq(written, "+") {
			if name = strings.TrimSpace(name); !slices.Contains(known, name) {
				return nil, fmt.Errorf("there is no component %q; there are %s, as in rm+dataspace,fs+sealed", name, strings.Join(known, ", "))
			} else if slices.Contains(seen, name) {
				return nil, fmt.Errorf("%s is named twice, and can be in one task only", name)
			}
			group, seen = append(group, name), append(seen, name)
		}
		groups = append(groups, group)
	}
	for _, name := range known {
		if !slices.Contains(seen, name) {
			groups = append(groups, []string{name})
		}
	}
	return groups, nil
}

const whyNoFaults = "a Go process that serves its own page faults hangs when its garbage collector waits for the faulting thread"

// canMap says whether a page fault stays out of the app's task.
func (s Split) canMap(withApp []string) (bool, error) {
	serverOf := func(name string) string {
		if i := slices.IndexFunc(s.Own, func(o Own) bool { return o.Name == name }); i >= 0 {
			return s.Own[i].Server
		}
		return name
	}
	holds := func(servers ...string) int {
		return slices.IndexFunc(withApp, func(name string) bool { return slices.Contains(servers, serverOf(name)) })
	}
	if i := holds(rm, dataspace); i >= 0 && !slices.Contains(withApp, fs) {
		return false, fmt.Errorf("%s cannot share the app's task: it is there to serve the app's page faults, and %s", withApp[i], whyNoFaults)
	}
	if holds(fs, block) < 0 {
		return true, nil
	}
	if i := slices.IndexFunc(s.Own, func(o Own) bool { return o.Server == rm || o.Server == dataspace }); i >= 0 {
		return false, fmt.Errorf("%s would see no call, since this grouping cannot map files: %s", s.Own[i].Name, whyNoFaults)
	}
	return false, nil
}

var errMinimalShares = errors.New("the minimal fs server and sealed memory cannot share a task, since they are built without the means to share one")

// All returns each grouping of the built-in components that can work, and no two that make the same system.
func All() (all []Split) {
	seen := map[string]bool{}
	var extend func(groups []string, rest []string)
	extend = func(groups, rest []string) {
		if len(rest) == 0 {
			if plan, err := (Split{Groups: strings.Join(groups, ",")}).Plan(); err == nil && !seen[plan.Groups] {
				seen[plan.Groups], all = true, append(all, Split{Groups: plan.Groups})
			}
			return
		}
		extend(append(slices.Clone(groups), rest[0]), rest[1:])
		for i := range groups {
			joined := slices.Clone(groups)
			joined[i] += "+" + rest[0]
			extend(joined, rest[1:])
		}
	}
	extend(nil, names)
	return all
}
