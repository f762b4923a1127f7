package tests

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

const module = "github.com/trustedfs/trustedfs"

func goCommand(t testing.TB, directory string, args ...string) string {
	command := exec.Command("go", args...)
	command.Dir, command.Env = directory, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	stdout, _ := run(t, 0, command)
	return stdout
}

func linkedBy(t *testing.T, patterns ...string) []string {
	return strings.Fields(goCommand(t, rig.Checkout(), append([]string{"list", "-deps"}, patterns...)...))
}

func TestNothingTrustedImportsWhatIsNot(t *testing.T) {
	t.Parallel()
	for _, linked := range linkedBy(t, "./ipc/...", "./kernel/...", "./rm/...", "./servers/...") {
		for _, untrusted := range []string{"/l4linux-shim", "/apps", "/tests"} {
			if strings.HasPrefix(linked, module+untrusted) {
				t.Errorf("trusted code imports %s", linked)
			}
		}
	}
}

// Package client is the one exception: it runs in the app, and its released functions take an rm.Mapper.
func TestNoServerImportsTheRegionMapper(t *testing.T) {
	t.Parallel()
	imports := goCommand(t, rig.Checkout(), "list", "-f", "{{range .Imports}}{{$.ImportPath}} {{.}}\n{{end}}", "./servers/...")
	var found []string
	for line := range strings.Lines(strings.ReplaceAll(imports, module+"/", "")) {
		if _, imported, _ := strings.Cut(strings.TrimSpace(line), " "); imported == "rm" || strings.HasPrefix(imported, "rm/") {
			found = append(found, strings.TrimSpace(line))
		}
	}
	if !slices.Equal(found, []string{"servers/fs/client rm"}) {
		t.Errorf("these import the region mapper: %q", found)
	}
}

func TestTheFSServerLinksOnlyItsShortList(t *testing.T) {
	t.Parallel()
	for tags, more := range map[string]string{"norand,nocomp": "", "nocomp": "lukechampine.com/adiantum", "norand": "github.com/klauspost/compress/"} {
		list := strings.Fields(module + " golang.org/x/sys/ golang.org/x/crypto/ " + more)
		for _, linked := range linkedBy(t, "-tags="+tags, "./servers/fs/cmd/tfs-fs") {
			standard := !strings.Contains(strings.Split(linked, "/")[0], ".")
			allowed := slices.ContainsFunc(list, func(prefix string) bool { return strings.HasPrefix(linked, prefix) })
			if !standard && !allowed || linked == "net" || linked == "os/exec" {
				t.Errorf("with %s, the fs server links %s", tags, linked)
			}
		}
	}
}

func TestEachPromiseOfTheThreatModelNamesTestsThatExist(t *testing.T) {
	t.Parallel()
	var all strings.Builder
	check(t, filepath.WalkDir(rig.Checkout(), func(name string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(name, "_test.go") || strings.HasSuffix(name, ".txtar") {
			fmt.Fprintf(&all, "func %s(%s", filepath.Base(name), must(os.ReadFile(name)))
		}
		return err
	}))
	isPromise, named := false, regexp.MustCompile("`(Test\\w+|\\w+_test.go|\\w+.txtar)`")
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "docs/threat-model.md"))))) {
		tests := named.FindAllStringSubmatch(line, -1)
		if isPromise && strings.HasPrefix(line, "| ") && len(tests) == 0 {
			t.Error("no test holds ", line)
		}
		for _, test := range tests {
			if !strings.Contains(all.String(), "func "+test[1]+"(") {
				t.Error("there is no ", test[1])
			}
		}
		isPromise = line == "| Promise | Test |\n" || isPromise && line[0] == '|'
	}
}

func blockInDocs(page, language string) string {
	_, block, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "docs", page)))), "```"+language+"\n")
	block, _, _ = strings.Cut(block, "```")
	return block
}

// buildFromDocs builds the program on a page as name/name, in a module of its own.
func (f *fixture) buildFromDocs(page, name string) {
	f.outsideModule(name, blockInDocs(page, "go"))
	goCommand(f.t, f.path(name), "build", "-trimpath", "-o", name)
}

func (f *fixture) outsideModule(name, source string) {
	definition := strings.Replace(string(must(os.ReadFile(filepath.Join(rig.Checkout(), "go.mod")))), module, "example.com/app", 1)
	snapshot{
		"main.go": []byte(source), "go.sum": must(os.ReadFile(filepath.Join(rig.Checkout(), "go.sum"))),
		"go.mod": fmt.Appendf(nil, "%s\nrequire %s v0.0.0\nreplace %[2]s => %q\n", definition, module, rig.Checkout()),
	}.restore(f.t, f.path(name))
}
