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
	err = g.withRemedies(withInstallationRemedy(explainStoreFailure(err)))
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
  %s
  To read this copy and leave the anchor alone, give --accept-stale to a command that only reads, as in '%s ls STORE --accept-stale'.
  To go on with this copy for good, run '%[3]s adopt STORE'`, err, adviceOnFreshness(err), tfs)
	}
	return err
}

// adviceOnFreshness tells the causes apart by their words, since sealed memory gives them all one code.
func adviceOnFreshness(err error) string {
	switch says := func(words string) bool { return strings.Contains(err.Error(), words) }; {
	case says("this machine's own state was rolled back"):
		return `The anchor in this machine's state directory is out of date, so a newer copy of the store alone does not help.
  If this disk is an old copy, put back the newer disk, with both its store and its state directory.
  If you have restored or adopted the volume under another XDG_STATE_HOME, as in a restore drill, that explains the refusal, and you can go on with this copy.`
	case says("this machine has no anchor"):
		return "This is normal if the volume is new to this machine. Otherwise, check that you are the same user, with the same XDG_STATE_HOME, as before."
	case says("the store was swapped"):
		return "Unless you have put this volume here yourself, check the path, and put the right store back."
	}
	return "If a newer copy of the store exists, or a sync client is still delivering one, use the newer copy."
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
