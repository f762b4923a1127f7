package tcb

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs"
)

// WriteInventory counts the libraries and the parts of Go that freshly built binaries link.
// It runs goTool, and so must be called within the checkout.
func WriteInventory(goTool, binaries string) error {
	entries, err := os.ReadDir(binaries)
	if err != nil {
		return err
	}
	earlier, _ := readInventory(binaries) // it only saves work
	made := inventory{Packages: map[string]countedPackage{}, Sources: map[string]string{}}
	own := newSource(trustedfs.Source)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), "tfs-") {
			continue
		}
		b, err := readBinary(filepath.Join(binaries, entry.Name()))
		if err != nil {
			continue // someone else's
		}
		program, err := count(b, own, earlier)
		if err != nil {
			return err
		}
		made.Sources[b.digest] = program.sourceDigest()
		if err := made.countPackages(goTool, b, program, earlier); err != nil {
			return err
		}
	}
	if len(made.Sources) == 0 {
		return fmt.Errorf("%s holds no task", binaries)
	}
	encoded, err := json.Marshal(made)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(binaries, inventoryName), encoded, 0o644)
}

// A listedPackage is what 'go list' says of one.
type listedPackage struct {
	ImportPath, Dir          string
	GoFiles, SFiles, Imports []string
	Module                   struct{ Version string }
}

func (v *inventory) countPackages(goTool string, b *binary, program *Program, earlier *inventory) error {
	var missing []string
	for _, name := range slices.Concat(program.Libraries.Packages, program.Runtime.Packages) {
		edition := b.edition(name)
		if counted, found := earlier.Packages[edition]; found {
			v.Packages[edition] = counted
		} else if _, found := v.Packages[edition]; !found && edition != "" {
			missing = append(missing, name)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	toolchain, err := runGo(goTool, b, "env", "GOVERSION")
	if err != nil || strings.TrimSpace(string(toolchain)) != b.GoVersion {
		return err // this Go's source is not that binary's
	}
	listing, err := runGo(goTool, b, append([]string{"list", "-e", "-deps", "-json=ImportPath,Dir,GoFiles,SFiles,Imports,Module"}, missing...)...)
	if err != nil {
		return err
	}
	for decoder := json.NewDecoder(bytes.NewReader(listing)); decoder.More(); {
		var listed listedPackage
		if err := decoder.Decode(&listed); err != nil {
			return err
		}
		edition, library := b.edition(listed.ImportPath), b.moduleOf(listed.ImportPath)
		_, found := v.Packages[edition]
		if found || edition == "" || listed.Dir == "" || library != nil && library.Version != listed.Module.Version {
			continue
		}
		if v.Packages[edition], err = listed.count(); err != nil {
			return err
		}
	}
	return nil
}

func runGo(goTool string, b *binary, args ...string) ([]byte, error) {
	command := exec.Command(goTool, args...)
	command.Env, command.Stderr = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+b.setting("GOARCH")), os.Stderr
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", goTool, args[0], err)
	}
	return output, nil
}

func (listed *listedPackage) count() (countedPackage, error) {
	counted := countedPackage{&Measure{}, listed.Imports}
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
	}
	return counted, nil
}
