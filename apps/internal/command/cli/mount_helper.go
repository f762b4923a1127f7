package cli

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"regexp"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
)

// The exit codes of mount(8).
const (
	mountMisused = 1
	mountFailed  = 32
)

// A mountCall is how mount(8) calls a helper: STORE DIR [-sfnv] [-t TYPE] [-o OPTIONS].
type mountCall struct {
	source, point string
	isFake        bool
	isRemount     bool
	mount.Options
	flags []string // of 'tfs mount'
}

// mountOption matches one, in which double quotes protect commas.
var mountOption = regexp.MustCompile(`(?:"[^"]*"|[^,])+`)

// ignoredOptions are for mount(8) and systemd, or ask for what always holds. The mount is nosuid, nodev and noatime whatever is asked.
var ignoredOptions = strings.Fields(`defaults auto noauto nofail _netdev user users nouser owner group comment async exec
	nosuid nodev suid dev atime noatime relatime norelatime diratime nodiratime lazytime nolazytime silent loud
	default_permissions user_id group_id`)

func parseMountCall(args []string) (c mountCall, err error) {
	if len(args) < 2 {
		return c, errors.New("usage: mount -t trustedfs STORE DIR [-o OPTIONS]")
	}
	c.source, c.point = args[0], args[1]
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	options := flags.String("o", "", "")
	flags.BoolVar(&c.isFake, "f", false, "")
	flags.String("t", "", "")
	for _, name := range []string{"s", "n", "v"} {
		flags.Bool(name, false, "")
	}
	if err := flags.Parse(args[2:]); err != nil || flags.NArg() > 0 {
		return c, cmp.Or(err, fmt.Errorf("unexpected argument %s", flags.Arg(0)))
	}
	for _, option := range mountOption.FindAllString(*options, -1) {
		name, value, hasValue := strings.Cut(option, "=")
		switch value = strings.ReplaceAll(value, `"`, ""); {
		case slices.Contains(ignoredOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
			c.NoExec = c.NoExec && name != "exec"
		case name == "ro" || name == "rw" || option == "read-only" || option == "read_only":
			c.ReadOnly = name != "rw"
		case name == "help" || name == "version" || name == "":
			err = fmt.Errorf("unknown option %q", option)
		case name == "noexec":
			c.NoExec = true
		case name == "remount":
			c.isRemount = true
		case name == "state":
			err = cmp.Or(err, os.Setenv("XDG_STATE_HOME", resolve(value)))
		case hasValue:
			c.flags = append(c.flags, "--"+strings.ReplaceAll(name, "_", "-")+"="+value)
		default:
			c.flags = append(c.flags, "--"+strings.ReplaceAll(name, "_", "-"))
		}
	}
	return c, err
}

// completeEnvironment makes up for what mount(8) and systemd leave out.
func completeEnvironment() {
	if os.Getenv("PATH") == "" {
		_ = os.Setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin") // the name is valid
	}
	if current, err := user.Current(); err == nil && os.Getenv("HOME") == "" {
		_ = os.Setenv("HOME", current.HomeDir)
	}
}

// runMountHelper is this program under the name mount.trustedfs.
func runMountHelper() int {
	completeEnvironment()
	c, err := parseMountCall(os.Args[1:])
	switch {
	case err != nil:
		_ = exit.Report(program, err) // the codes are those of mount(8)
		return mountMisused
	case c.isFake:
		return 0
	case c.isRemount:
		state, err := system.StateDirectory()
		if err == nil {
			err = mount.Point(resolve(c.point)).Remount(state, c.Options)
		}
		return map[bool]int{true: mountFailed}[exit.Report(program, err) != exit.Done]
	}
	return map[bool]int{true: mountFailed}[c.mount() != nil]
}

// mount runs the command in a process of its own, whose exit codes are not those of mount(8).
func (c *mountCall) mount() error {
	command := exec.Command("/proc/self/exe", "mount")
	if slices.ContainsFunc(c.flags, func(flag string) bool { return strings.HasPrefix(flag, "--identity=") }) {
		command = exec.Command("/proc/self/exe", "share", "mount")
	}
	for flag, isSet := range map[string]bool{"--read-only": c.ReadOnly, "--noexec": c.NoExec} {
		if isSet {
			c.flags = append(c.flags, flag)
		}
	}
	command.Args = slices.Concat([]string{program}, command.Args[1:], c.flags, []string{"--", c.source, c.point})
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	err := command.Run()
	if _, hasSaidWhy := errors.AsType[*exec.ExitError](err); !hasSaidWhy {
		_ = exit.Report(program, err)
	}
	return err
}
