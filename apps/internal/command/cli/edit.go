package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// forEach goes on after a failure, as the shell's commands do.
func forEach(paths []string, do func(path string) error) error {
	tally := exit.Tally{Program: program}
	for _, path := range paths {
		if path == "" { // an unset variable must not mean the whole volume
			tally.Add(fmt.Errorf("the empty path: %w", syscall.ENOENT))
		} else {
			tally.Add(do(absolute(path)))
		}
	}
	return tally.Worst.Err()
}

type mkdirCommand struct {
	store
	Paths     []string       `arg:"" name:"path" help:"The directories to create."`
	Parents   bool           `short:"p" help:"Create missing parents too, and accept directories that exist."`
	Integrity fsproto.Scheme `placeholder:"merkle|rand|comp" help:"Set the integrity scheme that new files in these directories inherit. With -p, this flag also changes the scheme of an existing directory."`
}

func (c *mkdirCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		create := s.Root.Mkdir
		if c.Parents {
			create = s.Root.MkdirAll
		}
		return forEach(c.Paths, func(path string) error {
			if err := create(path, 0o755); err != nil || c.Integrity == fsproto.Inherit {
				return err
			}
			return s.Root.SetIntegrity(path, c.Integrity)
		})
	})
}

type rmCommand struct {
	store
	Paths     []string `arg:"" name:"path" help:"The files to remove."`
	Recursive bool     `short:"r" help:"Remove directories and their contents."`
	Force     bool     `short:"f" help:"Ignore files that do not exist."`
}

func (c *rmCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		return forEach(c.Paths, func(path string) error { return c.remove(s.Root, path) })
	})
}

func (c *rmCommand) remove(root *client.Dir, path string) error {
	info, err := root.Lstat(path)
	switch {
	case c.Force && errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return &fs.PathError{Op: "remove", Path: path, Err: errors.Unwrap(err)}
	case info.IsDir() && !c.Recursive:
		return fmt.Errorf("remove %s: %w; add -r", path, syscall.EISDIR)
	}
	if err = root.RemoveAll(path); errors.Is(err, syscall.EINVAL) {
		return fmt.Errorf("remove %s: the top directory, '.' and '..' cannot be removed", path)
	}
	return err
}

type mvCommand struct {
	store
	Paths []string `arg:"" name:"path" help:"The files to move, followed by the new name or the target directory."`
}

// Validate is called by the parser.
func (c *mvCommand) Validate() error {
	if len(c.Paths) == 1 || len(c.Paths) > 1 && c.Paths[len(c.Paths)-1] == "" {
		return errors.New("a destination is needed as the last path")
	}
	return nil
}

func (c *mvCommand) Run(g *globals) error {
	sources, destination := c.Paths[:len(c.Paths)-1], absolute(c.Paths[len(c.Paths)-1])
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		if info, err := s.Root.Stat(destination); err == nil && info.IsDir() {
			taken := map[string]bool{}
			return forEach(sources, func(source string) error {
				target := join(destination, source)
				if taken[target] {
					return fmt.Errorf("%s would replace %s, which was just moved there", source, target)
				}
				err := move(s.Root, source, target)
				taken[target] = err == nil
				return err
			})
		}
		if len(sources) > 1 {
			return fmt.Errorf("%s: %w", destination, syscall.ENOTDIR)
		}
		return forEach(sources, func(source string) error { return move(s.Root, source, destination) })
	})
}

// move refuses to replace a file by a link to itself.
func move(root *client.Dir, source, target string) error {
	followed, sourceErr := root.Stat(source)
	replaced, targetErr := root.Lstat(target)
	if sourceErr == nil && targetErr == nil && client.AttrOf(followed).File == client.AttrOf(replaced).File {
		return fmt.Errorf("%s and %s are the same file", source, target)
	}
	return root.Rename(source, target)
}
