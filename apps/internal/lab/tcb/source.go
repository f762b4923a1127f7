package tcb

import (
	"crypto/sha256"
	"errors"
	"go/build"
	"io"
	"io/fs"
	"path"
	"strings"
)

const module = "github.com/trustedfs/trustedfs"

// An ownFile is a measured file of TrustedFS.
type ownFile struct {
	*file
	digest [sha256.Size]byte
}

// ownFiles are keyed by their path in the source tree.
type ownFiles map[string]ownFile

func (files ownFiles) total() (sum Measure) {
	for _, f := range files {
		sum.add(f.Measure)
	}
	return sum
}

// counted takes the files of one package.
func (files ownFiles) counted() countedPackage {
	sum := countedPackage{Measure: new(files.total()), Functions: functions{}}
	for _, f := range files {
		sum.Imports = append(sum.Imports, f.imports...)
		sum.Functions.add(f.functions)
	}
	return sum
}

// A source is a module's tree, as a rule TrustedFS's. It measures each file once.
type source struct {
	tree     fs.FS
	measured ownFiles
}

func newSource(tree fs.FS) *source { return &source{tree, ownFiles{}} }

// directoryOf returns where an own package lies in the tree.
func directoryOf(importPath string) (directory string, isOwn bool) {
	return strings.CutPrefix(importPath, module+"/")
}

// filesOf returns the files of a package that went into b: none, if the tree lacks it.
func (s *source) filesOf(directory string, b *binary) (ownFiles, error) {
	entries, err := fs.ReadDir(s.tree, directory)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	target := build.Context{
		GOOS: "linux", GOARCH: b.setting("GOARCH"), Compiler: "gc", ReleaseTags: build.Default.ReleaseTags, BuildTags: b.tags(),
		OpenFile: func(name string) (io.ReadCloser, error) { return s.tree.Open(name) },
	}
	files := ownFiles{}
	for _, entry := range entries {
		if entry.IsDir() || strings.HasSuffix(entry.Name(), "_test.go") {
			continue
		}
		name := path.Join(directory, entry.Name())
		built, err := target.MatchFile(directory, entry.Name())
		if built {
			files[name], err = s.measure(name)
		}
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

func (s *source) measure(name string) (ownFile, error) {
	if known, found := s.measured[name]; found {
		return known, nil
	}
	content, err := fs.ReadFile(s.tree, name)
	if err != nil {
		return ownFile{}, err
	}
	measured, err := measureFile(name, content)
	if err != nil {
		return ownFile{}, err
	}
	s.measured[name] = ownFile{measured, sha256.Sum256(content)}
	return s.measured[name], nil
}
