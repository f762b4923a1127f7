package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/client"
)

type lsCommand struct {
	store
	past
	Paths     []string `arg:"" optional:"" name:"path" help:"The files or directories to list. The default is the top directory."`
	Long      bool     `short:"l" help:"Show mode, links, owner, size and time."`
	Recursive bool     `short:"R" help:"List subdirectories too."`
}

func (*lsCommand) Help() string {
	return `On a terminal, names with unusual characters are quoted. In a pipe, every name is written exactly as it is stored.`
}

// A lister writes as it goes, so that only one directory's names are in memory at each level.
type lister struct {
	*lsCommand
	json    bool
	out     *bufio.Writer
	quote   func(string) string
	tally   exit.Tally
	started bool
}

func (c *lsCommand) Run(g *globals) error {
	if len(c.Paths) == 0 {
		c.Paths = []string{"/"}
	}
	return g.openAt(c.store, c.past, func(s *session) error {
		l := &lister{lsCommand: c, json: g.JSON, out: bufio.NewWriter(os.Stdout), quote: text.ForOutput(text.Quote), tally: exit.Tally{Program: program}}
		if l.json {
			fmt.Fprint(l.out, "[")
		}
		l.tally.Add(forEach(c.Paths, func(path string) error { return l.argument(s.Root, path) }))
		if l.json {
			fmt.Fprintln(l.out, "]")
		}
		return cmp.Or(l.out.Flush(), l.tally.Worst.Err())
	})
}

func (l *lister) argument(root *client.Dir, path string) error {
	info, err := root.Lstat(path)
	if err != nil {
		return err
	}
	if followed, err := root.Stat(path); err == nil && !l.Long {
		info = followed
	}
	if info.IsDir() {
		return l.directory(root, path, path)
	}
	return l.entry(root, path, path)
}

func (l *lister) entry(in *client.Dir, name, path string) error {
	if !l.Long && !l.json {
		l.started = true
		fmt.Fprintln(l.out, l.quote(name))
		return nil
	}
	d, err := describe(in, name, path)
	if err != nil {
		return err
	}
	defer func() { l.started = true }()
	if !l.json {
		fmt.Fprintf(l.out, "%s %3d %5d %5d %12d %s %s\n", modeLetters(d.attr.Mode), d.Links, d.UID, d.GID, d.Size,
			d.attr.Modified.Time().Format("2006-01-02 15:04"), l.quote(name)+d.arrow(l.quote))
		return nil
	}
	var object bytes.Buffer
	if l.started {
		object.WriteString(", ")
	}
	err = text.WriteJSON(&object, d)
	_, _ = l.out.Write(bytes.TrimSpace(object.Bytes())) // Flush reports it
	return err
}

func (l *lister) directory(in *client.Dir, name, path string) error {
	directory, err := in.OpenDir(name)
	if err != nil {
		return fmt.Errorf("%s: %w", path, text.Cause(err))
	}
	defer directory.Close()
	var names, subdirectories []string
	for entry, err := range directory.Entries() {
		if err != nil {
			l.tally.Add(fmt.Errorf("%s: %w", path, text.Cause(err)))
			continue
		}
		if names = append(names, entry.Name()); entry.IsDir() && l.Recursive {
			subdirectories = append(subdirectories, entry.Name())
		}
	}
	if !l.json && (l.Recursive || len(l.Paths) > 1) {
		if l.started {
			fmt.Fprintln(l.out)
		}
		fmt.Fprintf(l.out, "%s:\n", l.quote(path))
		l.started = true
	}
	slices.Sort(names)
	for _, name := range names {
		l.tally.Add(l.entry(directory, name, join(path, name)))
	}
	slices.Sort(subdirectories)
	for _, name := range subdirectories {
		l.tally.Add(l.directory(directory, name, join(path, name)))
	}
	return nil
}
