package posixinit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

// show adds a host path to the view, without what is hidden inside it.
func (v *view) show(host, target string, isWritable bool) error {
	source, err := filepath.EvalSymlinks(host)
	if err != nil {
		return err
	}
	inView := func(host string) string { return path.Join(target, host[len(source):]) }
	if err := v.bind(source, target, isWritable); err != nil {
		return err
	}
	bound := map[string]bool{source: true}
	for _, hidden := range v.hiddenInside(source) {
		info, err := os.Lstat(hidden) // a mount may refuse even lstat
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		// A mount point cannot be renamed, so the program cannot put something of its own in the hidden path's place.
		for end := len(source) + 1; isWritable && end < len(hidden); end++ {
			if above := hidden[:end]; hidden[end] == '/' && !bound[above] {
				if bound[above] = true; v.bind(above, inView(above), true) != nil {
					return fmt.Errorf("%s cannot be kept in its place", hidden)
				}
			}
		}
		if err := v.mask(inView(hidden), err != nil || info.IsDir()); err != nil {
			return fmt.Errorf("hiding %s: %w", hidden, err)
		}
	}
	return nil
}

func (v *view) bind(source, target string, isWritable bool) error {
	tree, err := isolation.DetachedCopy(source, map[bool]uint64{true: noDevice, false: noDevice | readOnly}[isWritable])
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	return v.attach(tree, target)
}

// hiddenInside lists the hidden paths in directory, except those inside another hidden path.
func (v *view) hiddenInside(directory string) (found []string) {
	for _, hidden := range slices.Sorted(slices.Values(v.Hidden)) {
		isCovered := slices.ContainsFunc(found, func(above string) bool { return plan.Within(hidden, above) })
		if hidden != directory && plan.Within(hidden, directory) && !isCovered {
			found = append(found, hidden)
		}
	}
	return found
}
