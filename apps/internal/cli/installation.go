package cli

import (
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/installation"
	"github.com/trustedfs/trustedfs/apps/system"
)

// withInstallationRemedy replaces a failure that comes of one of TrustedFS's own programs being missing or
// dynamic. 'go install' leaves them so unless it is told otherwise.
func withInstallationRemedy(failure error) error {
	binaries, err := system.FindBinaries()
	if failure == nil || err != nil {
		return failure
	}
	own := regexp.MustCompile(regexp.QuoteMeta(binaries) + `/tfs-[a-z0-9-]+`).FindString(failure.Error())
	if _, err := os.Stat(own); own != "" && errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing.\n  %s", own, installation.Remedy())
	}
	if own != "" && isDynamic(own) {
		return fmt.Errorf("%s was built with cgo, and a task must be static.\n  %s", own, installation.Remedy())
	}
	return failure
}

func isDynamic(program string) bool {
	file, err := elf.Open(program)
	if err != nil {
		return false
	}
	defer file.Close()
	return slices.ContainsFunc(file.Progs, func(segment *elf.Prog) bool { return segment.Type == elf.PT_INTERP })
}
