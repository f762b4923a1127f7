package cli

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/transfer"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const standardStream = "-"

// observe runs a copy under a progress bar, and reports the files that it skips.
func observe(bar *progress, asJSON bool, run func(transfer.Observer) (transfer.Totals, error)) error {
	tally := exit.Tally{Program: program}
	totals, err := run(transfer.Observer{Progress: bar.add, Skipped: func(err error) {
		bar.clear()
		tally.Add(err)
	}})
	if bar.finish(); err == nil && asJSON {
		err = text.WriteJSON(os.Stdout, totals)
	}
	tally.Add(err)
	return tally.Worst.Err()
}

type putCommand struct {
	store
	Local     string         `arg:"" help:"The file or tree to copy, or - for standard input."`
	Path      string         `arg:"" help:"What becomes the copy. Its directory must exist."`
	Integrity fsproto.Scheme `placeholder:"merkle|rand|comp" help:"The files' integrity scheme, which a tree's directories then pass on. By default that of their directory."`
	Plaintext bool           `help:"Protect the files' content from change, but store it unencrypted."`
}

func (*putCommand) Help() string {
	return `Keeps modes, owners, times, links, holes and extended attributes. A tree is merged into one that exists. Each file is replaced whole or not at all.`
}

// Validate is called by the parser.
func (c *putCommand) Validate() error {
	if c.Plaintext && c.Integrity > fsproto.Merkle {
		return errors.New("--plaintext works only with --integrity merkle")
	}
	return checkGiven(c.Path)
}

// checkGiven keeps an unset variable from meaning the whole volume.
func checkGiven(path string) error {
	if path == "" {
		return errors.New("a PATH is needed; the top of the volume is /")
	}
	return nil
}

// interruptible tells the end of its input from the death of a writer that was
// interrupted along with this command, after which half a file must not replace a whole one.
type interruptible struct {
	io.Reader
	signals chan os.Signal
}

func (r interruptible) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil {
		if signal.Stop(r.signals); len(r.signals) > 0 { // Stop waits for signals that are on their way
			err = errors.New("interrupted")
		}
	}
	return n, err
}

func (c *putCommand) Run(g *globals) error {
	if _, err := os.Lstat(c.Local); err != nil && c.Local != standardStream {
		return err
	}
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		return observe(newProgress("storing", c.size), g.JSON, func(observer transfer.Observer) (transfer.Totals, error) {
			options := transfer.PutOptions{Observer: observer, Plaintext: c.Plaintext, Scheme: c.Integrity, Store: c.Store}
			if c.Local == standardStream {
				return transfer.PutStream(s.Root, interruptible{os.Stdin, notifyOfEnding()}, absolute(c.Path), options)
			}
			return transfer.Put(s.Root, c.Local, absolute(c.Path), options)
		})
	})
}

// size is only an estimate, for the progress bar.
func (c *putCommand) size() (bytes int64) {
	_ = filepath.Walk(c.Local, func(_ string, info fs.FileInfo, _ error) error {
		if info != nil && info.Mode().IsRegular() {
			bytes += info.Size()
		}
		return nil
	})
	return bytes
}

type getCommand struct {
	store
	past
	Path  string `arg:"" help:"The file or tree to copy."`
	Local string `arg:"" help:"What becomes the copy, or - for standard output."`
}

func (*getCommand) Help() string {
	return `Keeps modes, times, links, holes, and as far as this user may, owners and extended attributes. A damaged file is named and left out; the rest is copied.`
}

// Validate is called by the parser.
func (c *getCommand) Validate() error { return checkGiven(c.Path) }

func (c *getCommand) Run(g *globals) error {
	if c.Local == standardStream {
		return (&catCommand{c.store, c.past, []string{c.Path}}).Run(g)
	}
	if err := c.keepOut("a decrypted copy", c.Local); err != nil {
		return err
	}
	return g.openAt(c.store, c.past, func(s *session) error {
		size := func() int64 {
			if info, err := s.Root.Lstat(absolute(c.Path)); err == nil && info.Mode().IsRegular() {
				return info.Size()
			}
			return 0
		}
		return observe(newProgress("fetching", size), g.JSON, func(observer transfer.Observer) (transfer.Totals, error) {
			return transfer.Get(s.Root, absolute(c.Path), c.Local, observer)
		})
	})
}

type catCommand struct {
	store
	past
	Paths []string `arg:"" name:"path" help:"The files. Output stops before the first damaged block of each."`
}

func (c *catCommand) Run(g *globals) error {
	return g.openAt(c.store, c.past, func(s *session) error {
		return observe(&progress{}, false, func(observer transfer.Observer) (totals transfer.Totals, err error) {
			for i := 0; i < len(c.Paths) && err == nil; i++ {
				_, err = transfer.GetStream(s.Root, absolute(c.Paths[i]), os.Stdout, observer)
			}
			return totals, err
		})
	})
}
