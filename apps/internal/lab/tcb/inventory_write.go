package tcb

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs"
)

// A GoTool returns a go command that runs where some binaries were built.
type GoTool func(args ...string) *exec.Cmd

// WriteInventory counts what freshly built binaries link beside TrustedFS's source, and writes that into a directory.
// The inventory in the directory earlier only saves work.
func WriteInventory(goTool GoTool, binaries []string, earlier, directory string) error {
	known, made, own := newInventory(), newInventory(), newSource(trustedfs.Source)
	_ = known.read(earlier) // then all is counted anew
	for _, name := range binaries {
		b, err := readBinary(name)
		if err != nil {
			continue // someone else's
		}
		if err := known.complete(goTool, b, own); err != nil {
			return err
		}
		program, err := count(b, own, known)
		if err != nil {
			return err
		}
		made.Sources[b.digest] = program.sourceDigest()
		for importPath := range program.packages {
			if counted, found := known.Packages[b.key(importPath)]; found {
				made.Packages[b.key(importPath)] = counted
			}
		}
	}
	if len(made.Sources) == 0 {
		return errors.New("there is no task to count")
	}
	encoded, err := json.Marshal(made)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(directory, InventoryName), encoded, 0o644)
}

// A listedPackage is what 'go list' says of one.
type listedPackage struct {
	ImportPath, Dir          string
	GoFiles, SFiles, Imports []string
	Standard                 bool
	Module                   struct{ Version string }
}

// complete counts the packages of b that are still unknown, where Go has the very source.
func (v *inventory) complete(goTool GoTool, b *binary, own *source) error {
	program, err := count(b, own, v)
	if err != nil {
		return err
	}
	missing := slices.Concat(program.Libraries.Uncounted, program.Runtime.Uncounted, program.Outside.Uncounted)
	if missing = slices.DeleteFunc(missing, func(name string) bool { return strings.HasPrefix(name, "-") }); len(missing) == 0 {
		return nil
	}
	toolchain, err := runGo(goTool, b, "env", "GOVERSION")
	if err != nil {
		return err
	}
	listing, err := runGo(goTool, b, append([]string{"list", "-e", "-deps", "-tags=" + b.setting("-tags"), "-json=ImportPath,Dir,GoFiles,SFiles,Imports,Standard,Module"}, missing...)...)
	for decoder := json.NewDecoder(bytes.NewReader(listing)); err == nil && decoder.More(); {
		var listed listedPackage
		if err := decoder.Decode(&listed); err != nil {
			return err
		}
		_, isOwn := directoryOf(listed.ImportPath)
		_, isKnown := v.Packages[b.key(listed.ImportPath)]
		library := b.moduleOf(listed.ImportPath)
		isOther := listed.Standard && strings.TrimSpace(string(toolchain)) != b.GoVersion || library != nil && library.Version != listed.Module.Version
		if !isOwn && !isKnown && !isOther && listed.Dir != "" {
			v.Packages[b.key(listed.ImportPath)], err = listed.count()
		}
	}
	return err
}

func runGo(goTool GoTool, b *binary, args ...string) ([]byte, error) {
	var messages bytes.Buffer
	command := goTool(args...)
	command.Env, command.Stderr = append(command.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+b.setting("GOARCH")), &messages
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("go %s: %w: %s", args[0], err, bytes.TrimSpace(messages.Bytes()))
	}
	return output, nil
}

func (listed *listedPackage) count() (countedPackage, error) {
	counted := countedPackage{&Measure{}, listed.Imports, functions{}}
	for _, name := range slices.Concat(listed.GoFiles, listed.SFiles) {
		content, err := os.ReadFile(filepath.Join(listed.Dir, name))
		if err != nil {
			return counted, err
		}
		measured, err := measureFile(name, content)
		if err != nil {
			return counted, err
		}
		counted.Measure.add(measured.Measure)
		counted.Functions.add(measured.functions)
	}
	return counted, nil
}
