package versions

import (
	"fmt"
	"path"
	"regexp"
	"strconv"
	"unicode/utf8"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var conflictSuffix = regexp.MustCompile(`\.conflict-([0-9a-f]{8})(-[0-9]+)?$`)

// ConflictSuffix is added to the name of a machine's version.
func ConflictSuffix(machine blockproto.Machine) string {
	return fmt.Sprintf(".conflict-%08x", uint32(machine))
}

// CutConflictSuffix returns any other name as it is.
func CutConflictSuffix(name string) (original string, machine blockproto.Machine, isCopy bool) {
	parts := conflictSuffix.FindStringSubmatch(name)
	if parts == nil {
		return name, 0, false
	}
	number, _ := strconv.ParseUint(parts[1], 16, 32) // the pattern has checked it
	return name[:len(name)-len(parts[0])], blockproto.Machine(number), true
}

func conflictName(name string, machine blockproto.Machine, attempt int) string {
	name, _, _ = CutConflictSuffix(name)
	suffix := ConflictSuffix(machine)
	if attempt > 1 {
		suffix += fmt.Sprint("-", attempt)
	}
	end := min(len(name), fsproto.MaxName-len(suffix))
	for back := 1; back < utf8.UTFMax && end < len(name) && !utf8.RuneStart(name[end]); back++ {
		end--
	}
	return name[:end] + suffix
}

// NewConflictCopies returns the paths of those that only after has.
func NewConflictCopies(before, after *State) (paths []string, _ error) {
	c := &comparison{states: [2]*State{before, after}}
	if err := changedFiles(before, after, c.note); err != nil {
		return nil, err
	}
	isOld := map[fsproto.Time]bool{}
	for _, n := range c.names[0] {
		isOld[n.file.Created] = isOld[n.file.Created] || conflictSuffix.MatchString(n.name)
	}
	for _, n := range c.names[1] {
		if !conflictSuffix.MatchString(n.name) || isOld[n.file.Created] {
			continue
		}
		directory, err := after.Path(n.directory)
		if err != nil {
			return paths, err
		}
		if _, err := before.root.Lstat(path.Join(directory, n.name)); err != nil {
			paths = append(paths, path.Join(directory, n.name))
		}
	}
	return paths, nil
}
