package tcb

import (
	"maps"
	"path"
	"slices"
	"strings"
)

// A Part is a share of the own lines that the tasks link. No line is in two.
type Part struct {
	Name           string   `json:"name"`
	Lines          int      `json:"lines"`
	TrustedLines   int      `json:"trusted_lines"` // those that a task links which the app must trust
	MeanComplexity float64  `json:"mean_complexity"`
	MaxComplexity  int      `json:"max_complexity"`
	Packages       []string `json:"packages"`
	Files          []string `json:"files"`
}

// optionalParts are those of the core that a minimal fs server lacks, by the first word of their files' names.
var optionalParts = map[string]string{"versions": "fs-versions", "repair": "fs-repair", "scan": "fs-scan", "schemes": "fs-schemes"}

// partOf names a file's part from its path alone, so that new code needs no entry anywhere.
func partOf(name string) string {
	steps, base := strings.Split(path.Dir(name), "/"), path.Base(name)
	prefix, _, _ := strings.Cut(strings.TrimSuffix(base, ".go"), "_")
	switch {
	// jVPFS counts the records' cryptographic protection as journal, and so do we.
	case within(name, "servers/fs/internal") && (strings.HasPrefix(base, "journal") || strings.HasPrefix(base, "replay") || base == "chain.go"):
		return "journal"
	case within(name, "servers/fs/internal/core") && optionalParts[prefix] != "":
		return optionalParts[prefix]
	case within(name, "servers/fs/internal") && len(steps) > 3:
		return "fs-" + steps[3]
	case within(name, "servers/internal/front"), within(name, "servers/internal/volume"):
		return "fs-front"
	case within(name, "servers/internal"):
		return steps[2]
	case within(name, "servers/fs/client"):
		return "fs-client"
	case within(name, "servers/fs"):
		return "fs-other"
	// The supervisor links none of it.
	case within(name, "kernel/posix"), within(name, "kernel/internal/posixinit"), within(name, "kernel/cmd/tfs-posix"):
		return "posix"
	case steps[0] == "servers" && len(steps) > 1:
		return steps[1]
	}
	return steps[0]
}

func divide(linked, trusted ownFiles) []Part {
	members := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(linked)) {
		members[partOf(name)] = append(members[partOf(name)], name)
	}
	parts := []Part{}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		part := Part{Name: name, Files: members[name]}
		var sum Measure
		for _, member := range part.Files {
			sum.add(linked[member].Measure)
			if f, found := trusted[member]; found {
				part.TrustedLines += f.Lines
			}
			part.Packages = append(part.Packages, module+"/"+path.Dir(member))
		}
		slices.Sort(part.Packages)
		part.Packages = slices.Compact(part.Packages)
		part.Lines, part.MeanComplexity, part.MaxComplexity = sum.Lines, sum.meanComplexity(), sum.MaxComplexity
		parts = append(parts, part)
	}
	return parts
}

func linesOf(parts []Part, names []string) (lines int) {
	for _, part := range parts {
		if slices.Contains(names, part.Name) {
			lines += part.Lines
		}
	}
	return lines
}
