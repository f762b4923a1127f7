package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type runCommand struct {
	store
	member
	past
	Grant  []string `placeholder:"PATH:ro|rw" sep:"none" help:"Give the program read-only or read-write access to PATH, which must exist in the volume."`
	Memory size     `placeholder:"SIZE" default:"1GiB" help:"Limit the program's memory (default ${default})."`
	Env    []string `placeholder:"NAME=VALUE" sep:"none" help:"Set an environment variable. The program inherits no variables."`
	posixFlags
	Secrets bool     `help:"Let the program seal small secrets to its own binary."`
	Program []string `arg:"" help:"After --, the program and its arguments. A name without a slash is looked for among TrustedFS's own programs, then in $PATH."`
}

func (*runCommand) Help() string {
	return `A native app is a static program that uses TrustedFS's Go API. It gets the standard streams and its grants. It cannot reach the host's files, the network or other processes.

With --posix, you can run any program, and the program can start others. It sees each grant at the grant's path in the volume, the host's programs and libraries, and a private /tmp. It sees neither your home directory nor the network.

The command waits until the changes are saved, and then exits with the program's exit code.`
}

func (c *runCommand) grants() (grants []control.Grant, mode sealedproto.Mode, err error) {
	mode = sealedproto.ModeRead
	for _, written := range c.Grant {
		colon := strings.LastIndexByte(written, ':')
		rights, known := map[string]ipc.Rights{"ro": ipc.Read, "rw": ipc.ReadWrite}[written[colon+1:]]
		if colon <= 0 || !known {
			return nil, mode, exit.UsageError(fmt.Sprintf("--grant %s: write PATH:ro or PATH:rw", written))
		}
		grant := system.DirectoryGrant(written[:colon], rights)
		if slices.ContainsFunc(grants, func(g control.Grant) bool { return g.Name == grant.Name }) {
			return nil, mode, exit.UsageError(fmt.Sprintf("--grant: %s is granted twice", grant.Name))
		}
		if grants = append(grants, grant); rights.Has(ipc.Write) {
			mode = sealedproto.ModeWrite
		}
	}
	if c.At != "" && mode.Writes() {
		return nil, mode, exit.UsageError("a snapshot can only be granted as PATH:ro")
	}
	if c.Secrets {
		grants = append(grants, system.SecretsGrant())
	}
	return grants, mode, nil
}

// findProgram prefers TrustedFS's own programs, and those that were built with the placement.
func findProgram(name string, placement system.Placement) (string, error) {
	traits, err := (&globals{Placement: placement}).traits()
	if err == nil && (strings.HasPrefix(name, "tfs-") || traits.HoldsApp) && !strings.Contains(name, "/") {
		if _, err := os.Stat(traits.Program(name)); err == nil {
			return traits.Program(name), nil
		}
	}
	found, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, errors.Unwrap(err))
	}
	return filepath.Abs(found)
}

func (c *runCommand) Run(g *globals) error {
	grants, mode, err := c.grants()
	if err != nil {
		return err
	}
	traits, err := g.traits()
	if err != nil {
		return err
	}
	if c.Secrets && traits.HoldsApp {
		return exit.UsageError("--secrets cannot keep programs apart under a placement such as --placement linked, where each program is part of a server")
	}
	for _, variable := range c.Env {
		if _, _, reserved := ipc.ParseInheritEntry(variable); reserved || strings.IndexByte(variable, '=') < 1 {
			return exit.UsageError(fmt.Sprintf("--env %s: write NAME=VALUE, with a name that TrustedFS does not reserve", variable))
		}
	}
	if c.Identity != "" {
		if g.member, g.share.Poll = &c.member, c.Poll; c.Secrets {
			return exit.UsageError("a share has no --secrets")
		}
	}
	if c.POSIX {
		return c.runPOSIX(g, traits, grants, mode)
	}
	if len(c.Bind) > 0 || c.Workdir != "" {
		return exit.UsageError("--bind and --workdir need --posix")
	}
	return c.runNative(g, grants, mode)
}

func (c *runCommand) runNative(g *globals, grants []control.Grant, mode sealedproto.Mode) error {
	binary, err := findProgram(c.Program[0], g.Placement)
	if err != nil {
		return err
	}
	app := system.App("app", binary, c.Program[1:], grants...)
	app.Memory, app.Env = uint64(c.Memory), c.Env
	options, err := g.optionsOfExisting(c.store, mode)
	if err != nil {
		return err
	}
	options.App, options.SkipsMapping = app, false
	return withVolume(options, func(s *session) error {
		app.Name = s.taskName(app.Name)
		if err := s.show(c.past); err != nil {
			return err
		}
		if err := s.Start(app); err != nil {
			return s.explainGrants(err, grants)
		}
		if c.Secrets {
			s.recordBuild(app)
		}
		return s.awaitApp(app.Name)
	})
}

// explainGrants names the --grant whose path has kept a task from starting. The fs server names only the path.
func (s *session) explainGrants(err error, grants []control.Grant) error {
	holder := "volume"
	if s.options.Share != nil {
		holder = "share"
	}
	for _, grant := range grants {
		if cause, isOfGrant := strings.CutPrefix(err.Error(), strconv.Quote(grant.Name)+": "); isOfGrant {
			return rewordedError{err, fmt.Sprintf("--grant %s: %s in the %s", text.Quote(grant.Name), cause, holder)}
		}
	}
	return err
}

// awaitApp returns the app's exit code.
func (s *session) awaitApp(name string) error {
	if err := s.announce(); err != nil {
		return err
	}
	ended, err := s.Wait(name)
	if err != nil {
		return err
	}
	if ended.Signal != 0 && s.IsGuest() { // the supervisor has said so in the mount's log
		fmt.Fprintf(os.Stderr, "tfs: task %s %v\n", name, ended)
	}
	return exit.Code(ended.Code()).Err()
}
