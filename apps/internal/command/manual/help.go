package manual

import (
	"fmt"
	"go/doc/comment"
	"strings"

	"github.com/alecthomas/kong"
)

// Help holds the texts for --help and the man page that the grammar has no place for.
type Help struct {
	// Examples has lines of shell for each command, by its full name such as "tfs key add". The examples under the
	// program's own name open the main help.
	Examples map[string]string
	// Terms defines the words that the commands' descriptions use.
	Terms string
	// ExitCodes has one line for each code.
	ExitCodes string
}

const (
	firstCommands = "These are the commands that everybody needs:"
	examplesTitle = "Examples:"
)

// Print is a [kong.HelpPrinter]. It rearranges the parser's model, so the program must exit afterwards.
func (h Help) Print(options kong.HelpOptions, parsed *kong.Context) error {
	if command := parsed.Selected(); command != nil {
		return h.printCommand(options, parsed, command)
	}
	app := parsed.Model
	app.Detail = firstCommands + "\n\n" + indent(h.Examples[app.Name]) + "\n\n" + h.Terms
	setTitle(app.Flags, "Global flags, which every command accepts")
	if err := kong.DefaultHelpPrinter(options, parsed); err != nil {
		return err
	}
	_, err := fmt.Fprintf(parsed.Stdout, "\nExit codes\n%s\n", indent(h.ExitCodes))
	return err
}

// printCommand only names the global flags, because their descriptions would push the command's own off the screen.
func (h Help) printCommand(options kong.HelpOptions, parsed *kong.Context, command *kong.Node) error {
	command.Detail += "\n\n" + examplesTitle + "\n\n" + indent(h.Examples[command.FullPath()])
	if group := command.Parent; group != parsed.Model.Node {
		setTitle(group.Flags, fmt.Sprintf("Flags of every '%s' command:", group.FullPath()))
	}
	var names []string
	for _, flag := range parsed.Model.Flags {
		names, flag.Hidden = append(names, "--"+flag.Name), true
	}
	if err := kong.DefaultHelpPrinter(options, parsed); err != nil {
		return err
	}
	list := &comment.Doc{Content: []comment.Block{&comment.Paragraph{Text: []comment.Text{comment.Plain(strings.Join(names, " "))}}}}
	wrapped := (&comment.Printer{TextPrefix: "  ", TextWidth: 78}).Text(list)
	_, err := fmt.Fprintf(parsed.Stdout, "\nGlobal flags, which '%s --help' describes:\n%s", parsed.Model.Name, wrapped)
	return err
}

func setTitle(flags []*kong.Flag, title string) {
	for _, flag := range flags {
		flag.Group = &kong.Group{Key: title, Title: title}
	}
}

// indent makes a block of lines that the parser prints without wrapping them.
func indent(lines string) string {
	return "    " + strings.ReplaceAll(strings.TrimSpace(lines), "\n", "\n    ")
}
