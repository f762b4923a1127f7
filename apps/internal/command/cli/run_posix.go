package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/command/console"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type posixFlags struct {
	POSIX   bool     `name:"posix" help:"Run an unmodified program, which finds each grant at the grant's path in the volume."`
	Bind    []string `placeholder:"HOST[:ro|rw]" sep:"none" help:"With --posix, show the program this file or directory of the host, at the same path. It is read-only unless you add :rw."`
	Workdir string   `placeholder:"DIR" help:"With --posix, start in this directory, as the program sees it. The default is the first grant."`
}

func (f *posixFlags) binds() (binds []posix.Bind, err error) {
	for _, written := range f.Bind {
		host, isWritable := strings.CutSuffix(written, ":rw")
		if !isWritable {
			host = strings.TrimSuffix(written, ":ro")
		}
		if host == "" {
			return nil, exit.UsageError(fmt.Sprintf("--bind %s: write HOST, HOST:ro or HOST:rw", written))
		}
		if host, err = filepath.Abs(host); err != nil {
			return nil, err
		}
		binds = append(binds, posix.Bind{Host: host, Writable: isWritable})
	}
	return binds, nil
}

// hiddenPaths returns what no bind may show.
func (g *globals) hiddenPaths(more ...string) (paths []string) {
	state, _ := system.StateDirectory() // a command that needs it fails later
	for _, hidden := range append(more, state, g.Passfile, g.RecoveryFile, g.TPMOwnerFile, g.tpm()) {
		if hidden != "" && hidden != standardStream && !shim.IsBucket(hidden) {
			paths = append(paths, resolve(hidden))
		}
	}
	return paths
}

func (c *runCommand) posixOptions(g *globals) (options posix.Options, err error) {
	umask := syscall.Umask(0o077)
	syscall.Umask(umask)
	options = posix.Options{Workdir: c.Workdir, Umask: fs.FileMode(umask), Search: os.Getenv("PATH")}
	options.Hidden = g.hiddenPaths(c.Store, c.Identity)
	var bindErr error
	options.Binds, bindErr = c.binds()
	options.Binaries, err = system.FindBinaries()
	return options, cmp.Or(bindErr, err)
}

func (c *runCommand) posixTasks(name string, grants []control.Grant, options posix.Options) ([]control.Task, error) {
	app := control.Task{
		Name: name, Binary: c.Program[0], Args: c.Program[1:], Trusted: true, Streams: true, Grants: grants,
		Memory: uint64(c.Memory), Descriptors: posix.DefaultDescriptors, StopTimeout: control.DefaultStopTimeout,
	}
	if kind := os.Getenv("TERM"); kind != "" && console.HasTerminal() {
		app.Env = []string{"TERM=" + kind}
	}
	app.Env = append(app.Env, c.Env...)
	tasks, err := posix.Tasks(app, options)
	if err != nil {
		return nil, exit.UsageError("--" + err.Error())
	}
	return tasks, nil
}

func (c *runCommand) runPOSIX(g *globals, traits system.Traits, grants []control.Grant, mode sealedproto.Mode) error {
	switch {
	case c.Secrets:
		return exit.UsageError("--secrets is for native apps, whose bytes are measured; leave out --posix")
	case g.NoSandbox:
		return exit.UsageError("--posix needs the sandbox's namespaces for its mounts; leave out --no-sandbox, or use 'tfs mount'")
	case traits.HoldsApp:
		return exit.UsageError("an unmodified program cannot contain a server, as an app must under a placement such as --placement linked; use --placement split")
	case traits.IsMinimal:
		return minimalCannot(runUnmodified)
	}
	view, err := c.posixOptions(g)
	if err == nil { // mistakes are told before the passphrase is asked for
		_, err = c.posixTasks("app", grants, view)
	}
	if err != nil {
		return err
	}
	options, err := g.optionsOfExisting(c.store, mode)
	if err != nil {
		return err
	}
	mount.MakeRoomForGateways(&options)
	var user console.Console
	err = withVolumeFor(&user, options, func(s *session) error {
		tasks, err := c.posixTasks(s.taskName("app"), grants, view)
		if err := cmp.Or(err, s.show(c.past)); err != nil {
			return err
		}
		return s.runProgram(&user, tasks[:len(tasks)-1], tasks[len(tasks)-1])
	})
	if exit.Of(err) == 128+exit.Code(syscall.SIGINT) {
		user.InterruptJob()
	}
	return err
}

// runProgram returns once the volume has all that the program has written.
func (s *session) runProgram(user *console.Console, gateways []control.Task, app control.Task) error {
	controls := make([]*ipc.Cap, len(gateways))
	for i, gateway := range gateways {
		disk, err := mount.DiskOf(s.Volume, s.options.Share != nil)
		gateway.Files = append(gateway.Files, disk)
		err = cmp.Or(err, boot.SetStreams(&gateway, [3]*os.File{2: os.Stderr})) // on which it names damaged files
		if err = cmp.Or(err, s.Start(gateway)); err != nil {
			return s.explainGrants(err, app.Grants)
		}
		if controls[i], err = s.Grant(gateway.Provides, "", ipc.Manage); err != nil {
			return fmt.Errorf("--grant %s: %w", app.Grants[i].Name, err)
		}
		defer controls[i].Close()
	}
	err := user.Attach(&app)
	if err == nil {
		err = s.Start(app)
	}
	if err == nil {
		err = s.awaitApp(app.Name)
	}
	if _, hasEnded := errors.AsType[exit.Code](err); err != nil && !hasEnded {
		_ = s.Shutdown() // err says what went wrong, and the program must not go on
	}
	user.Close()
	for i, gateway := range controls {
		if lost := gateway.Call(gatewayproto.OpFinish, nil, nil); lost != nil {
			err = combineErrors(err, inGrant(app.Grants[i].Name, lost))
		}
	}
	return err
}

// inGrant completes the paths that a gateway lists in an error. The gateway knows only the part below its grant.
func inGrant(grant string, err error) error {
	const item = "\n    "
	lines := strings.Split(err.Error(), item)
	for i := 1; i < len(lines); i++ {
		below, rest, hasRest := strings.Cut(lines[i], "\n")
		if unquoted, err := strconv.Unquote(below); err == nil {
			below = unquoted
		}
		if !path.IsAbs(below) {
			continue
		}
		if lines[i] = text.Quote(path.Join(grant, below)); hasRest {
			lines[i] += "\n" + rest
		}
	}
	return rewordedError{err, fmt.Sprintf("in %s: %s", grant, strings.Join(lines, item))}
}
