package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// store is the argument that most commands begin with.
type store struct {
	Store string `arg:"" name:"store" help:"The untrusted storage: a directory, or s3://BUCKET/PREFIX."`
}

// resolved returns the store's path without links.
func (s store) resolved() (string, error) {
	if shim.IsBucket(s.Store) {
		resolved, err := shim.ResolveBucket(s.Store)
		if err != nil {
			return "", exit.UsageError(err.Error())
		}
		return resolved, nil
	}
	if strings.Contains(s.Store, "://") {
		return "", exit.UsageError(s.Store + ": a store must be a directory, or s3://BUCKET/PREFIX")
	}
	info, err := os.Stat(s.Store)
	switch {
	case err != nil && isHosted(resolve(s.Store)): // the mount may be waiting for the store, and can still serve cached data
	case errors.Is(err, fs.ErrNotExist):
		return "", missingStoreError(s.Store)
	case err != nil:
		return "", err
	case !info.IsDir():
		return "", fmt.Errorf("%s: a store must be a directory", s.Store)
	}
	return resolve(s.Store), nil
}

func isHosted(store string) bool {
	state, err := system.StateDirectory()
	return err == nil && mount.ListOf(state, store).HaveHost()
}

// resolve makes a path absolute, and follows links as far as it exists.
func resolve(path string) string {
	if shim.IsBucket(path) {
		resolved, _ := shim.ResolveBucket(path) // a mistake in it is reported elsewhere
		return resolved
	}
	if existing, err := filepath.EvalSymlinks(path); err == nil {
		path = existing
	} else if parent := filepath.Dir(filepath.Clean(path)); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	if filepath.IsAbs(path) {
		return path
	}
	here, _ := syscall.Getwd() // if it is gone, so is the path
	return filepath.Join(here, path)
}

func isInside(path, directory string) bool {
	relative, err := filepath.Rel(resolve(directory), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}

// refuseInStore refuses a path inside the store for something that must be trusted.
func (s store) refuseInStore(what, path string) error {
	if isInside(path, s.Store) {
		return exit.UsageError(fmt.Sprintf("%s must not lie inside the store, which is not trusted: %s", what, path))
	}
	return nil
}

func (g *globals) tpm() string {
	switch g.TPM {
	case "":
		return system.FindTPM()
	case "none":
		return ""
	}
	return resolve(g.TPM) // a mount leaves its directory
}

func (g *globals) host() (host system.Host, err error) {
	host = system.Host{TPM: g.tpm(), NoSandbox: g.NoSandbox, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	if g.NoSandbox {
		fmt.Fprintln(os.Stderr, "tfs: warning: with --no-sandbox every task can reach all that this user can")
	}
	if g.Kernel != "" {
		host.Kernel = resolve(g.Kernel)
	}
	host.Binaries, err = system.FindBinaries()
	return host, err
}

var errLineUnused = exit.UsageError("--line is for a volume, with --accept-stale or 'tfs adopt'")

// options gathers all that opening needs, the passphrase last, and locks the store for as long as the command runs.
func (g *globals) options(s store, mode sealedproto.Mode) (options system.Options, err error) {
	if mode.Writes() && (g.ReadOnly || g.AcceptStale) {
		return options, fmt.Errorf("%w: this command would write to the store, which --read-only and --accept-stale forbid", ipc.ErrDenied)
	}
	if g.location = resolve(s.Store); mode != sealedproto.ModeCreate {
		if err := s.checkKind(g.member != nil); err != nil {
			return options, err
		}
	}
	if g.AcceptStale {
		mode = sealedproto.ModeStale
		fmt.Fprintln(os.Stderr, "tfs: warning: the store's freshness is unproven; what follows may be out of date")
	}
	options = system.Options{Store: s.Store, Mode: mode, Cache: uint64(g.Cache.size), StoreTimeout: g.StoreTimeout, Placement: g.Placement, Shim: g.Shim, SkipsMapping: true}
	if g.Line != (line{}) {
		if mode != sealedproto.ModeStale && mode != sealedproto.ModeAdopt || g.member != nil {
			return options, errLineUnused
		}
		options.FSFlags = []string{"--expect=" + (*sealedproto.State)(&g.Line).String()}
	}
	if _, err := options.StoreUse().Detect(); err != nil {
		return options, exit.UsageError(err.Error())
	}
	options.AnchorInterval = cmp.Or(g.AnchorInterval, -1)
	if options.Host, err = g.host(); err != nil {
		return options, err
	}
	if !slices.Contains(system.Placements(), g.Placement) {
		if _, err := g.traits(); err != nil {
			return options, err
		}
	}
	if options.State, err = system.StateDirectory(); err != nil {
		return options, err
	}
	if err := s.refuseInStore("the directory of anchors", options.State); err != nil {
		return options, err
	}
	if g.writes, g.replaceMark = mode.Writes(), replaceMarkOf(options.State, g.location); g.member != nil {
		err = g.useShare(s, &options)
	} else {
		options.Credential, err = g.credential(mode == sealedproto.ModeCreate, isUnattended(&options))
	}
	if err == nil { // only now, so that nobody waits for a passphrase to be typed
		g.storeLock, err = lockStore(options.State, g.location, mode == sealedproto.ModeCreate)
	}
	if err == nil && mode != sealedproto.ModeCreate { // the store may have been created meanwhile
		err = s.checkKind(g.member != nil)
	}
	if err == nil {
		err = g.chooseRecoveryKey(&options)
	}
	return options, err
}
