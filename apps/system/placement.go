package system

import (
	"cmp"
	"debug/buildinfo"
	"embed"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
)

// A Placement is a way to spread the components over processes: one of those below, or the path of a manifest.
type Placement string

// The built-in placements.
const (
	Split   Placement = "split"   // every component is a process; the zero value means this
	Fused   Placement = "fused"   // the dataspace provider lives inside the fs server
	Linked  Placement = "linked"  // the file system lives inside the app
	Nizza   Placement = "nizza"   // Split without its short paths
	Minimal Placement = "minimal" // Split with only what an app needs beside the keys
)

// Placements lists the built-in ones, the default first.
func Placements() []Placement { return []Placement{Split, Fused, Linked, Nizza, Minimal} }

func (p Placement) isBuiltIn() bool { return p == "" || slices.Contains(Placements(), p) }

//go:embed placements/*.toml
var manifests embed.FS

// Manifest describes the system that [Open] boots for p.
func (p Placement) Manifest() ([]byte, error) {
	if p.isBuiltIn() {
		return manifests.ReadFile("placements/" + string(cmp.Or(p, Split)) + ".toml")
	}
	written, err := placement.ReadManifest(string(p))
	if err != nil {
		return nil, fmt.Errorf("there is no placement %q: %w", p, err)
	}
	return written, nil
}

// Program returns the name of the build of one of TrustedFS's own apps that suits a built-in placement.
func (p Placement) Program(name string) string {
	if p == Linked {
		return name + "-linked"
	}
	return name
}

// FSTask names the task that holds the file system.
const FSTask = "fs"

const blockTask = "block"

// Traits are what a placement can do.
type Traits struct {
	HoldsApp  bool // the app shares its task with other components, and must have been built for that
	CanMap    bool
	IsMinimal bool // as under [Minimal], its fs server serves native apps only

	programs string // the directory of the apps that were built for it
	suffix   string // of their names
}

// TraitsOf reads a placement's manifest.
func (h Host) TraitsOf(p Placement) (Traits, error) {
	h.State = "/"
	l, err := (&Options{Host: h, Store: "/", Placement: p}).layout()
	if err != nil {
		return Traits{}, err
	}
	t := Traits{HoldsApp: l.host != "", CanMap: l.provider("rm") != nil, programs: h.Binaries}
	if t.HoldsApp && l.hasOwnApps() {
		t.programs = l.directory
	} else if t.HoldsApp {
		t.suffix = Linked.Program("")
	}
	t.IsMinimal = l.isMinimal(p)
	return t, nil
}

func (l *layout) isMinimal(p Placement) bool {
	return p == Minimal || !p.isBuiltIn() && slices.Contains(tagsOf(l.named(FSTask).Binary), placement.MinimalTag)
}

// Program returns the path of the build of an app that suits the placement: one of TrustedFS's own, or one that was built with it.
func (t Traits) Program(name string) string { return filepath.Join(t.programs, name+t.suffix) }

func tagsOf(binary string) []string {
	info, err := buildinfo.ReadFile(binary)
	if err != nil {
		return nil
	}
	if i := slices.IndexFunc(info.Settings, func(s debug.BuildSetting) bool { return s.Key == "-tags" }); i >= 0 {
		return strings.Split(info.Settings[i].Value, ",")
	}
	return nil
}
