package tcb

import (
	"bufio"
	"debug/elf"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A HostFile is an unmodified program, or an interpreter or library that it names. Its source is not at hand.
type HostFile struct {
	Path  string `json:"path"`
	Bytes int64  `json:"bytes"` // 0 for a library that was not found
}

// libraryDirectories are where dynamic linkers look by default.
var libraryDirectories = []string{"/usr/local/lib", "/lib/*-linux-*", "/usr/lib/*-linux-*", "/lib64", "/usr/lib64", "/lib", "/usr/lib"}

// hostFilesOf reads the files' headers, and runs none of them, as ldd would.
func hostFilesOf(program string) (files []HostFile) {
	seen := map[string]bool{}
	for queue := []string{program}; len(queue) > 0; queue = queue[1:] {
		file := HostFile{Path: queue[0]}
		if resolved, err := filepath.EvalSymlinks(file.Path); err == nil && filepath.IsAbs(file.Path) {
			file.Path = resolved
		}
		if seen[file.Path] {
			continue
		}
		seen[file.Path] = true
		if info, err := os.Stat(file.Path); err == nil && info.Mode().IsRegular() && filepath.IsAbs(file.Path) {
			file.Bytes, queue = info.Size(), append(queue, neededBy(file.Path)...)
		}
		files = append(files, file)
	}
	return files
}

func neededBy(name string) (needed []string) {
	file, err := os.Open(name)
	if err != nil {
		return nil
	}
	defer file.Close()
	object, err := elf.NewFile(file)
	if err != nil {
		line, _ := bufio.NewReader(io.LimitReader(file, 256)).ReadString('\n')
		if words := strings.Fields(strings.TrimPrefix(line, "#!")); strings.HasPrefix(line, "#!") && len(words) > 0 {
			return words[:1]
		}
		return nil
	}
	for _, segment := range object.Progs {
		if segment.Type == elf.PT_INTERP {
			linker, _ := io.ReadAll(io.LimitReader(segment.Open(), 4096))
			needed = append(needed, strings.TrimRight(string(linker), "\x00"))
		}
	}
	libraries, _ := object.ImportedLibraries() // a static program has none
	runPaths, _ := object.DynString(elf.DT_RUNPATH)
	own := filepath.SplitList(strings.ReplaceAll(strings.Join(runPaths, ":"), "$ORIGIN", filepath.Dir(name)))
	for _, library := range libraries {
		needed = append(needed, findLibrary(library, slices.Concat(own, libraryDirectories), object.Machine))
	}
	return needed
}

func findLibrary(name string, directories []string, machine elf.Machine) string {
	for _, pattern := range directories {
		matches, _ := filepath.Glob(pattern) // one that is no pattern matches nothing
		for _, directory := range matches {
			if info, err := os.Stat(filepath.Join(directory, name)); err != nil || !info.Mode().IsRegular() {
				continue
			}
			if library, err := elf.Open(filepath.Join(directory, name)); err == nil && library.Close() == nil && library.Machine == machine {
				return filepath.Join(directory, name)
			}
		}
	}
	return name
}
