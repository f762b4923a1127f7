// Package exit turns errors into the messages and exit codes that all commands share.
//
// The unconfined tfs links it, and so do the sandboxed apps and the gateway, so it is part of what they trust. Of the
// project it may import only apps/app, ipc and package text.
package exit

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
)

// A Code is an exit code. As an error it stands for a failure that has been reported.
type Code int

// The exit codes.
const (
	Done Code = iota
	Failure
	Usage
	NotAuthorised
	Integrity
	Freshness
)

func (c Code) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

// Err returns nil for [Done], and otherwise c.
func (c Code) Err() error {
	if c == Done {
		return nil
	}
	return c
}

// A UsageError is a mistake in how the command was called.
type UsageError string

func (e UsageError) Error() string { return string(e) }

// Of returns the exit code for err.
func Of(err error) Code {
	if code, reported := errors.AsType[Code](err); reported || err == nil {
		return code
	}
	_, usage := errors.AsType[UsageError](err)
	switch {
	case usage:
		return Usage
	case errors.Is(err, ipc.ErrFreshness):
		return Freshness
	case errors.Is(err, ipc.ErrIntegrity):
		return Integrity
	case errors.Is(err, ipc.ErrDenied):
		return NotAuthorised
	}
	return Failure
}

// Report writes err to standard error, unless it is a [Code], and returns its code.
//
// Messages hold file names, so every character that does not print is escaped. A newline is kept only before an
// indented line, which continues the message.
func Report(program string, err error) Code {
	if _, reported := errors.AsType[Code](err); !reported && err != nil {
		lines := strings.Split(err.Error(), "\n  ")
		for i := range lines {
			lines[i] = text.Escape(lines[i])
		}
		fmt.Fprintf(os.Stderr, "%s: %s\n", program, strings.Join(lines, "\n  "))
	}
	return Of(err)
}

// A Tally reports failures as they happen, and remembers the gravest.
type Tally struct {
	Program string
	Worst   Code
}

// Add reports err, unless it is nil.
func (t *Tally) Add(err error) { t.Worst = max(t.Worst, Report(t.Program, err)) }

// exactString replaces the parser's own decoder, which goes through JSON and so
// changes bytes that are not UTF-8.
func exactString(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(fmt.Sprint(token.Value))
	}
	return err
}

// Parse fills grammar from the command line. It exits after --help, or after a mistake with [Usage].
func Parse[Grammar any](program string, grammar *Grammar, options ...kong.Option) *kong.Context {
	parser := kong.Must(grammar, append(options, kong.Name(program), kong.Exit(app.Exit), kong.KindMapper(reflect.String, kong.MapperFunc(exactString)))...)
	parsed, err := parser.Parse(os.Args[1:])
	if err != nil {
		help := program
		if mistake, ok := errors.AsType[*kong.ParseError](err); ok && mistake.Context != nil && mistake.Context.Selected() != nil {
			help += " " + mistake.Context.Selected().Path()
		}
		app.Exit(int(Report(program, UsageError(fmt.Sprintf("%v\n  See '%s --help'.", err, help)))))
	}
	return parsed
}
