package tcb

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
)

// Code is one kind of code in a binary.
type Code struct {
	*Measure                // nil if there are packages, and none could be counted
	MeanComplexity float64  `json:"mean_complexity,omitempty"`
	Kept           Kept     `json:"kept,omitzero"` // of the packages that were counted
	Packages       []string `json:"packages"`
	Uncounted      []string `json:"uncounted,omitempty"` // those of the packages whose source is not at hand
}

func newCode() Code { return Code{Measure: &Measure{}, Packages: []string{}} }

func (c *Code) include(importPath string, linked *linkedPackage) {
	c.Packages = append(c.Packages, importPath)
	if linked.Measure == nil {
		c.Uncounted = append(c.Uncounted, importPath)
	} else {
		c.add(*linked.Measure)
		c.Kept.add(linked.kept)
	}
}

func (c *Code) finish() {
	slices.Sort(c.Packages)
	slices.Sort(c.Uncounted)
	if c.MeanComplexity = c.meanComplexity(); len(c.Uncounted) > 0 && len(c.Uncounted) == len(c.Packages) {
		c.Measure = nil
	}
}

// A kind says whose code a package is.
type kind int

const (
	ownCode kind = iota
	libraryCode
	goCode
	outsideCode
)

// A linkedPackage has no measure if its source is not at hand.
type linkedPackage struct {
	countedPackage
	kind kind
	kept functions
}

// Kinds is code by whose it is.
type Kinds struct {
	Own       Code `json:"own"` // TrustedFS's
	Libraries Code `json:"libraries"`
	Runtime   Code `json:"runtime"`          // with the standard library
	Outside   Code `json:"outside,omitzero"` // the packages of a program or a component that is not TrustedFS's
}

func kindsOf(packages map[string]*linkedPackage) Kinds {
	code := [...]Code{newCode(), newCode(), newCode(), newCode()}
	for importPath, linked := range packages {
		code[linked.kind].include(importPath, linked)
	}
	for i := range code {
		code[i].finish()
	}
	if len(code[outsideCode].Packages) == 0 {
		code[outsideCode] = Code{}
	}
	return Kinds{code[ownCode], code[libraryCode], code[goCode], code[outsideCode]}
}

// A Program is the code that one binary links.
type Program struct {
	SHA256 string `json:"sha256"`
	Kinds
	Stale string `json:"stale,omitempty"` // why Own does not belong to this binary

	main     string // the import path of its own package
	files    ownFiles
	packages map[string]*linkedPackage
}

func (p *Program) links(directory string) bool {
	return p != nil && slices.Contains(p.Own.Packages, module+"/"+directory)
}

// count follows the imports from the packages that have code in b.
func count(b *binary, own *source, known *inventory) (*Program, error) {
	p := &Program{SHA256: b.digest, main: b.Path, files: ownFiles{}, packages: map[string]*linkedPackage{}}
	isKept := b.kept()
	for queue := b.packages(); len(queue) > 0; queue = queue[1:] {
		if p.packages[queue[0]] != nil {
			continue
		}
		linked, err := p.find(queue[0], b, own, known)
		if err != nil {
			return nil, err
		}
		linked.kept = maps.Clone(linked.Functions)
		maps.DeleteFunc(linked.kept, func(name string, _ function) bool { return !isKept[queue[0]][name] })
		p.packages[queue[0]], queue = linked, append(queue, linked.Imports...)
	}
	p.Kinds, p.Stale = kindsOf(p.packages), contradiction(b, module, p.files)
	if built, listed := known.Sources[b.digest]; p.Stale == "" && listed && built != p.sourceDigest() {
		p.Stale = "it was built from other source"
	}
	return p, nil
}

func (p *Program) find(importPath string, b *binary, own *source, known *inventory) (*linkedPackage, error) {
	if directory, isOwn := directoryOf(importPath); isOwn {
		files, err := own.filesOf(directory, b)
		if err != nil || len(files) == 0 {
			return &linkedPackage{kind: outsideCode}, err
		}
		maps.Copy(p.files, files)
		return &linkedPackage{countedPackage: files.counted(), kind: ownCode}, nil
	}
	linked := &linkedPackage{countedPackage: known.Packages[b.key(importPath)], kind: goCode}
	if b.moduleOf(importPath) != nil {
		linked.kind = libraryCode
	} else if b.isProgram(importPath) {
		linked.kind = outsideCode
	}
	return linked, nil
}

func (p *Program) sourceDigest() string {
	digest := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(p.files)) {
		fmt.Fprintf(digest, "%s %x\n", name, p.files[name].digest)
	}
	return fmt.Sprintf("%x", digest.Sum(nil))
}

// probeStride is how many bytes of machine code lie between two looks at the line table.
const probeStride = 48

// contradiction looks for machine code from a line that holds no code in the files at hand of a module.
// An edit that moves lines soon puts some on a blank or a comment.
func contradiction(b *binary, modulePath string, files ownFiles) string {
	isAtHand := map[string]bool{}
	for name := range files {
		isAtHand[path.Dir(name)] = true
	}
	for i := range b.table.Funcs {
		function := &b.table.Funcs[i]
		importPath := b.packageOf(function)
		directory := directoryIn(modulePath, importPath)
		if !within(importPath, modulePath) || !isAtHand[directory] || isDerived.MatchString(function.Name) {
			continue
		}
		home, _, _ := b.table.PCToLine(function.Entry)
		for pc := function.Entry; pc < function.End && home != "<autogenerated>"; pc += probeStride {
			compiled, line, _ := b.table.PCToLine(pc)
			name := path.Join(directory, path.Base(compiled))
			if path.Dir(compiled) != path.Dir(home) { // it was inlined from another package
				continue
			}
			if f, found := files[name]; !found || !f.isCode[line] {
				return fmt.Sprintf("it has code from %s:%d, where the source at hand has none", name, line)
			}
		}
	}
	return ""
}

// isDerived matches a closure, which may have been inlined from another package, and a wrapper.
var isDerived = regexp.MustCompile(`\.(func|gowrap|deferwrap)\d|-(fm|range\d+)$|\.init$`)
