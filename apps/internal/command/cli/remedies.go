package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/installation"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
)

// A missingStoreError is the path of a store that does not exist.
type missingStoreError string

func (e missingStoreError) Error() string { return string(e) + ": there is no such store" }

// interruption explains a refusal while the [replaceMark] is set.
func (g *globals) interruption() error {
	if g.member != nil {
		return errors.New("the creation of a share here was interrupted, which explains this failure.\n" +
			"  Unless somebody has stored files in the share since, empty the store and run 'tfs share init STORE' again")
	}
	return errors.New("a restore of this store was interrupted, which explains this failure; run 'tfs backup restore STORE URL' again")
}

// hasRemedies reports whether a message already says what to do: it continues in an indented line, or names a line of
// commits to choose. The code that wrote such a message knew more about the cause, so the general remedies may not
// apply.
func hasRemedies(err error) bool {
	return strings.Contains(err.Error(), "\n  ") || strings.Contains(err.Error(), "adopt STORE --line")
}

// report prints how a command has failed, if it has, and returns its exit code.
func (g *globals) report(command string, err error) exit.Code {
	isOneOf := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(command, name) })
	}
	_, isReported := errors.AsType[exit.Code](err)
	isOfApp, isOfBackup := isReported && isOneOf("run", "boot"), isOneOf("backup list", "backup restore", "backup check", "backup mount")
	switch code := exit.Of(err); {
	case code == exit.Done && g.writes:
		g.replaceMark.clear()
	case (code == exit.Integrity || code == exit.Freshness) && !isOfApp && !isOfBackup && g.replaceMark.isSet():
		_ = exit.Report(program, err) // the interruption gives the code
		return exit.Report(program, g.interruption())
	}
	err = g.withRemedies(withInstallationRemedy(err))
	code := exit.Report(program, err)
	switch {
	case code != exit.Integrity || isOfBackup || isOneOf("run", "boot"):
	case hasRemedies(err):
	case shim.IsBucket(g.location):
		fmt.Fprintln(os.Stderr, "  The store was tampered with or damaged.")
	default:
		fmt.Fprintln(os.Stderr, "  The store was tampered with or damaged, or a sync client has delivered only part of it so far.")
	}
	return code
}

// withRemedies adds advice to an error that refuses the whole store. The advice differs for volumes and shares.
func (g *globals) withRemedies(err error) error {
	tfs, ifLost := "tfs", "\n  If the store is lost, 'tfs backup restore STORE URL --recovery-file F' brings it back"
	if g.member != nil {
		tfs, ifLost = "tfs share", ""
	}
	const ifUnmounted = "\n  If the store lies on a disk that is not mounted, mount that disk."
	_, isMissing := errors.AsType[missingStoreError](err)
	switch {
	case err == nil || hasRemedies(err):
	case isMissing:
		return fmt.Errorf("%w.%s To create a new store, run '%s init STORE'%s", err, ifUnmounted, tfs, ifLost)
	case errors.Is(err, ipc.ErrIntegrity) && isEmptyDirectory(g.location): // which is what a mount point looks like without its disk
		return fmt.Errorf("%s: the directory is empty, although this machine has seen a store there.%s%s", g.location, ifUnmounted, ifLost)
	case errors.Is(err, ipc.ErrFreshness):
		return fmt.Errorf(`%w
  If a newer copy of the store exists, or a sync client is still delivering one, use the newer copy.
  To read this copy and leave the anchor alone, give --accept-stale to a command that only reads, as in '%s ls STORE --accept-stale'.
  To go on with this copy for good, run '%[2]s adopt STORE'`, err, tfs)
	}
	return err
}

// withInstallationRemedy replaces a failure by installation advice if the cause is that one of TrustedFS's own programs
// is missing or dynamically linked.
func withInstallationRemedy(failure error) error {
	binaries, err := system.FindBinaries()
	if failure == nil || err != nil {
		return failure
	}
	if task := regexp.MustCompile(regexp.QuoteMeta(binaries) + `/(tfs-[a-z0-9-]+)`).FindStringSubmatch(failure.Error()); task != nil {
		return cmp.Or(installation.Check(binaries, task[1]), failure)
	}
	return failure
}
