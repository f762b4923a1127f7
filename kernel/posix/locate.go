package posix

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

// isShown reports whether the program finds a host file at its own path, also after following links.
func isShown(p *plan.Plan, name string) bool {
	resolved, err := filepath.EvalSymlinks(name)
	if err != nil || !filepath.IsAbs(name) {
		return false
	}
	shown := slices.Clone(plan.SystemDirectories)
	for _, mount := range p.Mounts {
		if mount.Source != "" {
			shown = append(shown, mount.Path, mount.Source)
		}
	}
	return isWithinAny(name, shown...) && isWithinAny(resolved, shown...)
}

func isExecutable(name string) bool {
	info, err := os.Stat(name)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

func lookPath(name, search string, admits func(file string) bool) string {
	for _, directory := range filepath.SplitList(search) {
		if file := filepath.Join(directory, name); filepath.IsAbs(file) && isExecutable(file) && admits(file) {
			return file
		}
	}
	return ""
}

func isGranted(p *plan.Plan, name string) bool {
	return slices.ContainsFunc(p.Mounts, func(m plan.Mount) bool { return m.Source == "" && m.Path != "/" && plan.Within(name, m.Path) })
}

// locate returns the name to run inside the sandbox. If only the host has the program, locate adds that one file to the
// plan.
func locate(p *plan.Plan, name string, options Options) string {
	var host string
	switch search := valueOf(p.Env, "PATH"); {
	case !strings.Contains(name, "/"):
		mayBeInside := slices.ContainsFunc(filepath.SplitList(search), func(directory string) bool { return !isShown(p, directory) })
		if mayBeInside || lookPath(name, search, func(file string) bool { return isShown(p, file) }) != "" {
			return name
		}
		host = lookPath(name, options.Search, func(string) bool { return true })
	case filepath.IsAbs(name) && !isGranted(p, name), !filepath.IsAbs(name) && options.Workdir == "":
		host, _ = filepath.Abs(name) // without a working directory, the host has no such file
	}
	switch {
	case !isExecutable(host):
		return name
	case isShown(p, host):
		return host
	}
	p.HostProgram = host
	return plan.ShownProgram(host)
}
