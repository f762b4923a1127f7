package cli

import (
	"cmp"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
)

// commonFlags are those that every command has.
type commonFlags struct {
	globals

	Version kong.VersionFlag `help:"Print the version."`
}

func (g *globals) parserOptions() []kong.Option {
	return []kong.Option{
		kong.Description(summary), version(), kong.Bind(g), kong.Help(help.Print),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, FlagsLast: true, WrapUpperBound: 110}),
	}
}

// parse builds the grammar of only the command that is named, if it can tell which one that is.
// Building the whole grammar takes a tenth of a short command's time.
func parse() (*globals, *kong.Context) {
	if command, found := namedCommand(os.Args[1:]); found {
		flags := new(commonFlags)
		return &flags.globals, exit.Parse(program, flags, append(flags.parserOptions(), command)...)
	}
	grammar := new(commands)
	return &grammar.globals, exit.Parse(program, grammar, grammar.parserOptions()...)
}

// namedCommand looks only past flags of the form --name=value, since any other flag may take the next word as its value.
// It leaves out the hidden commands, which describe the whole grammar.
func namedCommand(args []string) (command kong.Option, found bool) {
	at := slices.IndexFunc(args, func(arg string) bool { return !strings.HasPrefix(arg, "--") || !strings.Contains(arg, "=") })
	for field := range reflect.TypeFor[commands]().Fields() {
		name, group := cmp.Or(field.Tag.Get("name"), strings.ToLower(field.Name)), field.Tag.Get("group")
		if at >= 0 && args[at] == name && group != "" {
			return kong.DynamicCommand(name, field.Tag.Get("help"), group, reflect.New(field.Type).Interface()), true
		}
	}
	return nil, false
}
