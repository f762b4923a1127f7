// Command tfs-search prints the lines that match a pattern, in the directories
// that it was granted. It reads every file by mapping it.
//
// It is an example of a native app. It runs in a sandbox, and is trusted only with its grants. Of the project it may
// import only package app, the fs client and apps/internal/common.
package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"regexp"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/client"
)

const program = "tfs-search"

type arguments struct {
	Pattern    string   `arg:"" help:"A regular expression in Go's syntax."`
	Paths      []string `arg:"" optional:"" name:"path" default:"." help:"Where to look, inside each granted directory."`
	IgnoreCase bool     `short:"i" help:"Ignore case."`
	Fixed      bool     `short:"F" help:"Take the pattern as plain text."`
	NamesOnly  bool     `short:"l" help:"Print only the names of files that match."`
	Max        int      `placeholder:"N" help:"Stop after N results."`
}

type searcher struct {
	arguments
	pattern *regexp.Regexp
	out     *bufio.Writer
	show    func(string) string
	tally   exit.Tally

	files, mapped, results int
	bytes                  int64
}

func main() { app.Main(search) }

func search() int {
	s := &searcher{out: bufio.NewWriter(os.Stdout), show: text.ForOutput(text.Escape), tally: exit.Tally{Program: program}}
	exit.Parse(program, &s.arguments, kong.Description("Search mapped files. Run it as:\n\n    tfs run STORE --grant PATH:ro -- tfs-search PATTERN"))
	s.tally.Add(s.run())
	return int(s.tally.Worst)
}

func (s *searcher) run() (err error) {
	if s.pattern, err = compile(s.Pattern, s.Fixed, s.IgnoreCase); err != nil {
		return exit.UsageError(err.Error())
	}
	grants := client.Grants()
	if len(grants) == 0 {
		return fmt.Errorf("%w: no directory was granted; see 'tfs-search --help'", client.ErrDenied)
	}
	for _, grant := range grants {
		directory, err := client.Granted(grant)
		if err != nil {
			return err
		}
		for _, name := range s.Paths {
			info, err := directory.Stat(name)
			if s.tally.Add(err); err == nil {
				s.visit(directory, name, path.Join(grant, name), info.Mode())
			}
		}
	}
	err = s.out.Flush()
	how := "mapped file"
	if s.mapped < s.files {
		how = "file"
	}
	fmt.Fprintf(os.Stderr, "%s in %s (%s).\n", text.Count(s.results, "result"), text.Count(s.files, how), text.Size(s.bytes))
	return err
}

func (s *searcher) done() bool { return s.Max > 0 && s.results >= s.Max }

func (s *searcher) visit(in *client.Dir, name, fullPath string, kind fs.FileMode) {
	var err error
	switch {
	case s.done():
	case kind.IsDir():
		err = s.directory(in, name, fullPath)
	case kind.IsRegular():
		err = s.file(in, name, fullPath)
	}
	if fault, ok := errors.AsType[*client.FaultError](err); ok {
		fault.Name = fullPath
		s.tally.Add(fault)
	} else if err != nil {
		s.tally.Add(fmt.Errorf("%s: %w", fullPath, text.Cause(err)))
	}
}

func (s *searcher) directory(in *client.Dir, name, fullPath string) error {
	directory, err := in.OpenDir(name)
	if err != nil {
		return err
	}
	defer directory.Close()
	entries, err := directory.ReadDir(".")
	for _, entry := range entries {
		s.visit(directory, entry.Name(), path.Join(fullPath, entry.Name()), entry.Type())
	}
	return err
}

func (s *searcher) file(in *client.Dir, name, fullPath string) error {
	file, err := in.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	mapping, err := file.Map()
	if errors.Is(err, syscall.ENODEV) || errors.Is(err, errors.ErrUnsupported) { // this placement or host cannot map files
		data, err := io.ReadAll(file)
		s.scan(data, fullPath)
		return err
	}
	if err != nil {
		return err
	}
	s.mapped++
	return cmp.Or(mapping.Access(func(data []byte) { s.scan(data, fullPath) }), mapping.Close())
}

func (s *searcher) scan(data []byte, fullPath string) {
	s.files, s.bytes = s.files+1, s.bytes+int64(len(data))
	for number, line := range matches(s.pattern, data) {
		if s.results++; s.NamesOnly {
			fmt.Fprintln(s.out, s.show(fullPath))
			return
		}
		if fmt.Fprintf(s.out, "%s:%d:%s\n", s.show(fullPath), number, s.show(string(line))); s.done() {
			return
		}
	}
}
