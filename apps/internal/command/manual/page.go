// Package manual makes the output of --help, the man page and the shells' completions from the grammar of the command
// line.
//
// It runs unconfined in tfs, handles no secret, and no task links it. It imports nothing of the project.
package manual

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

// A Release is the version and the date that the man page shows.
type Release struct{ Version, Date string }

const closing = `.SH FILES
.TP
.I $XDG_STATE_HOME/trustedfs
This directory holds the anchors of volumes, what this machine knows of shares, and the logs of mounts.
XDG_STATE_HOME defaults to \(ti/.local/state.
.SH SEE ALSO
The manual is in share/doc/trustedfs, beside the directory that holds this page.
`

// Page returns the man page, in roff.
func (h Help) Page(app *kong.Application, release Release) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH TFS 1 %q %q\n", release.Date, "TrustedFS "+release.Version)
	fmt.Fprintf(&page, ".SH NAME\n%s \\- keep files secret, unaltered and current on untrusted storage\n", app.Name)
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B %s\n.I COMMAND\n[\\fIARGUMENT\\fR...] [\\fIFLAG\\fR...]\n", app.Name)
	fmt.Fprintf(&page, ".SH DESCRIPTION\n%s\n", roff(app.Help+"\n\n"+h.Terms))
	fmt.Fprintf(&page, ".SH EXAMPLES\n%s\n%s.SH FLAGS OF ALL COMMANDS\n", roff(firstCommands), verbatim(h.Examples[app.Name]))
	describeValues(&page, app.Node)
	page.WriteString(".SH COMMANDS\n")
	h.describeCommands(&page, app.Node)
	return page.String() + ".SH EXIT STATUS\n" + verbatim(h.ExitCodes) + closing
}

func (h Help) describeCommands(page *strings.Builder, parent *kong.Node) {
	for _, command := range parent.Children {
		if command.Hidden {
			continue
		}
		usage := command.FullPath()
		for _, argument := range command.Positional {
			usage += " " + argument.Summary()
		}
		fmt.Fprintf(page, ".SS %s\n%s\n", roff(usage), roff(strings.TrimSpace(command.Help+"\n\n"+command.Detail)))
		describeValues(page, command)
		fmt.Fprintf(page, ".PP\n%s\n%s", examplesTitle, verbatim(h.Examples[command.FullPath()]))
		h.describeCommands(page, command)
	}
}

func describeValues(page *strings.Builder, command *kong.Node) {
	describe := func(name string, value *kong.Value) {
		fmt.Fprintf(page, ".TP\n.B %s\n%s\n", roff(name), roff(kong.DefaultHelpValueFormatter(value)))
	}
	for _, argument := range command.Positional {
		describe(argument.Summary(), argument)
	}
	for _, flag := range command.Flags {
		if !flag.Hidden {
			describe(flag.String(), flag.Value)
		}
	}
}

var escapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "~", `\(ti`, "…", "...", "\n\n", "\n.PP\n\\&", "\n", "\n.br\n\\&")

// roff keeps text from being taken for requests.
func roff(text string) string { return `\&` + escapes.Replace(text) }

// verbatim returns an indented block that keeps the lines of text as they are.
func verbatim(text string) string {
	block := ".PP\n.RS 4\n.nf\n"
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		block += roff(line) + "\n"
	}
	return block + ".fi\n.RE\n"
}
