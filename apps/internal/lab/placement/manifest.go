package placement

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

const labelPrefix = "# Placement: "

// LabelOf returns the [Plan.Label] of a manifest that was made here, and otherwise nothing.
func LabelOf(manifest []byte) string {
	first, _, _ := strings.Cut(string(manifest), "\n")
	if label, isMade := strings.CutPrefix(first, labelPrefix); isMade {
		return strings.TrimSpace(label)
	}
	return ""
}

// Manifest returns the text for --placement. Its binaries lie in directory, or are TrustedFS's own if that is empty.
func (p *Plan) Manifest(directory string) []byte {
	var out strings.Builder
	fmt.Fprintf(&out, "%s%s\n# Made by 'tfs placement build'. Tasks start from the top and stop from the bottom.\n", labelPrefix, p.Label())
	for _, note := range p.Notes {
		fmt.Fprintln(&out, "#", note)
	}
	fmt.Fprintln(&out, "version = 1")
	for _, t := range p.Tasks {
		t.describe(&out, directory)
	}
	return []byte(out.String())
}

func (t *Task) describe(out *strings.Builder, directory string) {
	var services, args, grants, directories, inputs []string
	sum := component{isTrusted: t.HoldsApp, memory: t.memory()}
	for _, c := range t.components {
		services, args = append(services, c.service), append(args, c.args...)
		directories, inputs = append(directories, c.directories...), append(inputs, c.inputs...)
		for _, g := range c.grants {
			grants = append(grants, g.describe())
		}
		sum.isTrusted, sum.makesWindow = sum.isTrusted || c.isTrusted, sum.makesWindow || c.makesWindow
		sum.descriptors, sum.stopTimeout = max(sum.descriptors, c.descriptors), max(sum.stopTimeout, c.stopTimeout)
	}
	binary := directory + t.Binary()
	if t.HoldsApp {
		binary, sum.descriptors = "${app}", 16384
	}
	set := func(isNeeded bool, key, value string) {
		if isNeeded {
			fmt.Fprintf(out, "%s = %s\n", key, value)
		}
	}
	fmt.Fprintf(out, "\n[[task]]\nname = %q\nbinary = %q\n", t.Name(), binary)
	set(sum.isTrusted, "trusted", "true")
	set(true, "provides", strconv.Quote(services[len(services)-1]))
	set(len(services) > 1, "also_provides", texts(services[:len(services)-1]))
	set(t.canRestart, "restart", "true")
	set(t.components[0].isMeasuring, "measured_clients", "true")
	set(len(args) > 0, "args", texts(args))
	set(len(grants) > 0, "grants", tables(grants))
	set(len(directories) > 0, "directories", tables(directories))
	set(len(inputs) > 0, "inputs", texts(slices.Compact(slices.Sorted(slices.Values(inputs)))))
	set(sum.makesWindow, "allow", `["shared-memory"]`)
	set(true, "memory", strconv.Quote(sum.memory))
	set(true, "descriptors", strconv.Itoa(sum.descriptors))
	set(sum.stopTimeout > 0, "stop_timeout", fmt.Sprintf(`"%ds"`, sum.stopTimeout/time.Second))
}

// memory is the quota of the task. That of the fs server has room for the provider.
func (t *Task) memory() string {
	if len(t.components) == 1 || len(t.components) == 2 && t.has(fs) && t.has(dataspace) {
		return t.components[0].memory
	}
	return "${shared_memory}"
}

func (g grant) describe() string {
	if g.name == g.service {
		return fmt.Sprintf("{ capability = %q, rights = %q }", g.service, g.rights)
	}
	return fmt.Sprintf("{ capability = %q, rights = %q, name = %q }", g.service, g.rights, g.name)
}

func texts(values []string) string { return `["` + strings.Join(values, `", "`) + `"]` }

func tables(values []string) string {
	if len(values) == 1 {
		return "[" + values[0] + "]"
	}
	return "[\n  " + strings.Join(values, ",\n  ") + ",\n]"
}
