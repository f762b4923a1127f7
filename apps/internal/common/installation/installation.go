// Package installation finds the programs that an installation lacks, and says how to get them.
//
// It runs unconfined, in tfs and in other programs that boot a system, and only words error messages. It imports
// nothing of the project.
package installation

import (
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
)

// Remedy says how to get all of TrustedFS's programs, in the version of this one.
func Remedy() string {
	const module = "github.com/trustedfs/trustedfs"
	version := "latest"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Path == module && info.Main.Sum != "" && strings.HasPrefix(info.Main.Version, "v") {
		version = info.Main.Version
	}
	return "To install all the programs, run 'CGO_ENABLED=0 go install " + module + "/.../cmd/...@" + version + "'.\n" +
		"  In a checkout, run 'make' or 'make install', which also build those of --placement linked"
}

// Check returns the remedy if one of the tasks in binaries is missing or dynamic, as 'go install' leaves them unless it is told otherwise.
func Check(binaries string, tasks ...string) error {
	for _, task := range tasks {
		program := filepath.Join(binaries, task)
		if _, err := os.Stat(program); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is missing.\n  %s", program, Remedy())
		}
		if isDynamic(program) {
			return fmt.Errorf("%s was built with cgo, and a task must be static.\n  %s", program, Remedy())
		}
	}
	return nil
}

func isDynamic(program string) bool {
	file, err := elf.Open(program)
	if err != nil {
		return false
	}
	defer file.Close()
	return slices.ContainsFunc(file.Progs, func(segment *elf.Prog) bool { return segment.Type == elf.PT_INTERP })
}
