package tcb

import (
	"bytes"
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"debug/gosym"
	byteorder "encoding/binary"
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
	// symbols has the names of all functions, with those that exist only inlined.
	symbols []string
}

func readProgram(name string) (content []byte, digest string, err error) {
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() { // a pipe or a device may never end
		return nil, "", errors.New("it is not a regular file")
	}
	content, err = os.ReadFile(name)
	return content, fmt.Sprintf("%x", sha256.Sum256(content)), err
}

func readBinary(name string) (*binary, error) {
	content, digest, err := readProgram(name)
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
	return &binary{info, digest, table, symbolsIn(encoded, table)}, nil
}

// symbolsIn reads the names in a line table, for which package gosym has no call. See runtime.pcHeader.
func symbolsIn(encoded []byte, table *gosym.Table) (symbols []string) {
	const magic, headerSize = "\xf1\xff\xff\xff\x00\x00", 48
	if len(encoded) >= headerSize && bytes.HasPrefix(encoded, []byte(magic)) && encoded[7] == 8 {
		if start, end := byteorder.LittleEndian.Uint64(encoded[32:]), byteorder.LittleEndian.Uint64(encoded[40:]); start <= end && end <= uint64(len(encoded)) {
			return strings.Split(string(encoded[start:end]), "\x00")
		}
	}
	for i := range table.Funcs {
		symbols = append(symbols, table.Funcs[i].Name)
	}
	return symbols
}

// kept returns the keys of the functions in b, by package.
func (b *binary) kept() map[string]map[string]bool {
	kept := map[string]map[string]bool{}
	for _, symbol := range b.symbols {
		escaped, keys := declarationsOf(symbol)
		importPath := b.importPath(escaped)
		if kept[importPath] == nil {
			kept[importPath] = map[string]bool{}
		}
		for _, key := range keys {
			kept[importPath][key] = true
		}
	}
	return kept
}

func (b *binary) setting(key string) string {
	if i := slices.IndexFunc(b.Settings, func(s debug.BuildSetting) bool { return s.Key == key }); i >= 0 {
		return b.Settings[i].Value
	}
	return ""
}

func (b *binary) tags() []string { return strings.Split(b.setting("-tags"), ",") }

// packageOf returns the import path of a function's package.
func (b *binary) packageOf(function *gosym.Func) string { return b.importPath(function.PackageName()) }

func (b *binary) importPath(escaped string) string {
	name, _ := url.PathUnescape(escaped) // the linker escapes some dots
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
		if library.Version != inWorkspace && within(importPath, library.Path) && (longest == nil || len(library.Path) > len(longest.Path)) {
			longest = library
		}
	}
	return longest
}

// inWorkspace is the version of a module that was built from a workspace.
const inWorkspace = "(devel)"

// isProgram reports whether a package belongs to the module or the workspace that b was built in.
func (b *binary) isProgram(importPath string) bool {
	return importPath == b.Path || b.Main.Path != "" && within(importPath, b.Main.Path) ||
		slices.ContainsFunc(b.Deps, func(m *debug.Module) bool { return m.Version == inWorkspace && within(importPath, m.Path) })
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
