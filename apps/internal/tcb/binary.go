package tcb

import (
	"bytes"
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"debug/gosym"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strings"
)

// A binary is what a Go executable says about itself.
type binary struct {
	*debug.BuildInfo
	digest string
	table  *gosym.Table
}

func readBinary(name string) (*binary, error) {
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() { // a pipe or a device may never end
		return nil, errors.New("it is not a regular file")
	}
	content, err := os.ReadFile(name)
	if err != nil {
		return nil, err
	}
	info, err := buildinfo.Read(bytes.NewReader(content))
	if err != nil {
		return nil, errors.New("it is not a Go program")
	}
	executable, err := elf.NewFile(bytes.NewReader(content))
	if err != nil {
		return nil, err
	}
	lines, code := executable.Section(".gopclntab"), executable.Section(".text")
	if lines == nil || code == nil {
		return nil, errors.New("it has no line table")
	}
	encoded, err := lines.Data()
	if err != nil {
		return nil, err
	}
	table, err := gosym.NewTable(nil, gosym.NewLineTable(encoded, code.Addr))
	if err != nil || len(table.Funcs) == 0 {
		return nil, errors.New("its line table cannot be read")
	}
	return &binary{info, fmt.Sprintf("%x", sha256.Sum256(content)), table}, nil
}

func (b *binary) setting(key string) string {
	if i := slices.IndexFunc(b.Settings, func(s debug.BuildSetting) bool { return s.Key == key }); i >= 0 {
		return b.Settings[i].Value
	}
	return ""
}

func (b *binary) tags() []string { return strings.Split(b.setting("-tags"), ",") }

// packageOf returns the import path of a function's package.
func (b *binary) packageOf(function *gosym.Func) string {
	name, _ := url.PathUnescape(function.PackageName()) // the linker escapes some dots
	if name == "main" {
		return b.Path
	}
	return name
}

// packages returns those that have code of their own in b. What they import may have only types,
// constants and inlined functions.
func (b *binary) packages() []string {
	found := map[string]bool{b.Path: true}
	names := []string{b.Path}
	for i := range b.table.Funcs {
		function := &b.table.Funcs[i]
		name := b.packageOf(function)
		if name == "" || found[name] {
			continue
		}
		// The runtime defines some functions under the names of packages that need not be linked.
		file, _, _ := b.table.PCToLine(function.Entry)
		if path.Ext(file) == ".go" && (name == "runtime" || path.Base(path.Dir(file)) != "runtime") {
			found[name], names = true, append(names, name)
		}
	}
	return names
}

// moduleOf returns the library that a package belongs to, or nil.
func (b *binary) moduleOf(importPath string) (longest *debug.Module) {
	for _, library := range b.Deps {
		if within(importPath, library.Path) && (longest == nil || len(library.Path) > len(longest.Path)) {
			longest = library
		}
	}
	return longest
}

// isProgram reports whether a package belongs to the module that b was built in.
func (b *binary) isProgram(importPath string) bool {
	return importPath == b.Path || b.Main.Path != "" && within(importPath, b.Main.Path)
}

// edition names one unchanging text of a library's or of Go's package. It is empty for any other.
func (b *binary) edition(importPath string) string {
	version := b.GoVersion
	if library := b.moduleOf(importPath); library != nil && library.Replace == nil {
		version = library.Version
	} else if library != nil || b.isProgram(importPath) {
		return ""
	}
	return importPath + " " + version + " " + b.setting("GOARCH")
}

// within reports whether a slash-separated name is parent, or below it.
func within(name, parent string) bool {
	return name == parent || strings.HasPrefix(name, strings.TrimSuffix(parent, "/")+"/")
}
