package tests

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/trustedfs/trustedfs/tests/rig"
)

var (
	fencedBlock   = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	codeSpan      = regexp.MustCompile("`[^`]+`")
	linkTarget    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	headingText   = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInFragment = regexp.MustCompile(`[^\pL\pN _-]`)
	// A quoted source path begins with one of the tree's top folders, or is the end of a source file's path.
	pathFromTop = regexp.MustCompile(`^(?:\./)?((?:apps|docs|ipc|kernel|l4linux-shim|rm|servers|tests|\.ci)/[\w./*-]*)$`)
	endOfPath   = regexp.MustCompile(`^[\w/*-]+\.(?:go|txtar)$`)
)

// A manual is the Markdown pages of a source tree.
type manual struct {
	tree  fs.FS
	files []string
	prose map[string]string // of each page, without its fenced blocks
}

func readManual(t testing.TB, tree fs.FS) manual {
	m := manual{tree: tree, prose: map[string]string{}}
	check(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", ".tools", "bin", "dist"}, name):
			return fs.SkipDir
		case path.Ext(name) == ".md":
			m.prose[name] = fencedBlock.ReplaceAllString(string(must(fs.ReadFile(tree, name))), "")
		}
		m.files = append(m.files, name)
		return nil
	}))
	return m
}

// fragments returns the names that GitHub gives to a page's headings.
func (m manual) fragments(page string) (fragments []string) {
	seen := map[string]int{}
	for _, heading := range headingText.FindAllStringSubmatch(m.prose[page], -1) {
		text := strings.ToLower(linkTarget.ReplaceAllString(heading[1], ""))
		fragment := strings.ReplaceAll(notInFragment.ReplaceAllString(text, ""), " ", "-")
		if seen[fragment]++; seen[fragment] > 1 {
			fragment = fmt.Sprint(fragment, "-", seen[fragment]-1)
		}
		fragments = append(fragments, fragment)
	}
	return fragments
}

// A pageLink leads to a file of the tree, and perhaps to a heading there.
type pageLink struct{ text, file, fragment string }

func (m manual) links(page string) (links []pageLink) {
	for _, found := range linkTarget.FindAllStringSubmatch(codeSpan.ReplaceAllString(m.prose[page], ""), -1) {
		if strings.Contains(found[1], "://") {
			continue
		}
		file, fragment, _ := strings.Cut(found[1], "#")
		if file == "" {
			file = path.Base(page)
		}
		links = append(links, pageLink{found[1], path.Join(path.Dir(page), file), fragment})
	}
	return links
}

func (m manual) brokenLinks() (faults []string) {
	for page := range m.prose {
		for _, link := range m.links(page) {
			if !slices.Contains(m.files, link.file) || link.fragment != "" && !slices.Contains(m.fragments(link.file), link.fragment) {
				faults = append(faults, fmt.Sprintf("%s links to %s, which does not exist", page, link.text))
			}
		}
	}
	return faults
}

// hasFileEndingIn takes a pattern for the last parts of a path.
func (m manual) hasFileEndingIn(pattern string) bool {
	return slices.ContainsFunc(m.files, func(name string) bool {
		parts := strings.Split(name, "/")
		return must(path.Match(pattern, path.Join(parts[max(0, len(parts)-1-strings.Count(pattern, "/")):]...)))
	})
}

// missingSources passes over a file that the reader is to write, which the page introduces with "as `NAME`".
func (m manual) missingSources() (faults []string) {
	for page, prose := range m.prose {
		for _, span := range codeSpan.FindAllString(prose, -1) {
			quoted, exists := strings.Trim(span, "`"), true
			if found := pathFromTop.FindStringSubmatch(quoted); found != nil {
				exists = len(must(fs.Glob(m.tree, path.Clean(strings.TrimSuffix(found[1], "..."))))) > 0
			} else if endOfPath.MatchString(quoted) {
				exists = m.hasFileEndingIn(quoted) || regexp.MustCompile(`\bas\s+`+regexp.QuoteMeta(span)).MatchString(prose)
			}
			if !exists {
				faults = append(faults, fmt.Sprintf("%s quotes %s, which does not exist", page, quoted))
			}
		}
	}
	return faults
}

func (m manual) unlistedPages() (faults []string) {
	listed := m.links("README.md")
	for page := range m.prose {
		if strings.HasPrefix(page, "docs/") && !slices.ContainsFunc(listed, func(link pageLink) bool { return link.file == page }) {
			faults = append(faults, "README.md does not list "+page)
		}
	}
	return faults
}

func (m manual) faults() []string {
	return slices.Sorted(slices.Values(slices.Concat(m.brokenLinks(), m.missingSources(), m.unlistedPages())))
}

func TestTheManualsLinksAndSourcePathsResolveAndTheREADMEListsEveryPage(t *testing.T) {
	t.Parallel()
	m := readManual(t, os.DirFS(rig.Checkout()))
	if len(m.links("README.md")) < 30 {
		t.Errorf("only %d links were found in the README", len(m.links("README.md")))
	}
	for _, fault := range slices.Compact(m.faults()) {
		t.Error(fault)
	}
}

func TestEachKindOfFaultInAManualIsFound(t *testing.T) {
	t.Parallel()
	m := readManual(t, fstest.MapFS{
		"README.md": {Data: []byte("# Top\n[a](docs/a.md#fstab-and-mount--t) [b](#top) [c](docs/a.md#comment) [d](docs/gone.md) `[e](f)`\n" +
			"`ipc/call.go` `ipc/*.go` `./ipc/...` `call.go` `ipc/gone.go` `all.go` Save it as `mine.go`.\n")},
		"docs/a.md":        {Data: []byte("## fstab and `mount -t`\n```sh\n# comment\n```\n[up](../README.md#bottom)\n")},
		"docs/guides/b.md": {},
		"ipc/call.go":      {},
	})
	wantSame(t, strings.Join(m.faults(), "\n"), `README.md does not list docs/guides/b.md
README.md links to docs/a.md#comment, which does not exist
README.md links to docs/gone.md, which does not exist
README.md quotes all.go, which does not exist
README.md quotes ipc/gone.go, which does not exist
docs/a.md links to ../README.md#bottom, which does not exist`)
}
