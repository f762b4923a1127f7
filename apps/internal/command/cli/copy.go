package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const standardStream = "-"

// copyFlags are those that put and get have from rsync.
type copyFlags struct {
	Exclude       transfer.Patterns `sep:"none" placeholder:"PATTERN" help:"Neither copy nor delete the files that match. The patterns are those of rsync, and a leading slash means the top of the copy."`
	Delete        bool              `help:"Remove files from the copy that the source does not have."`
	DryRun        bool              `help:"Change nothing, and list what would change."`
	OneFileSystem bool              `help:"Copy a mount point as an empty directory, and delete nothing below a mount point."`
	SkipUnchanged bool              `help:"Do not read a file whose copy has the same size and modification time."`
}

func (f *copyFlags) options(s *session, at past, observer transfer.Observer) transfer.Options {
	mounts := s.mounts()
	options := transfer.Options{
		Observer: observer, Exclude: f.Exclude, Delete: f.Delete, DryRun: f.DryRun, OneFileSystem: f.OneFileSystem, SkipUnchanged: f.SkipUnchanged,
		IsShare: s.options.Share != nil, Avoid: map[string]string{s.options.Store: "this is the volume's own store"}, Release: mounts.Release,
	}
	for _, mounted := range mounts.Mounted() {
		own := transfer.Mount{Point: string(mounted.Point)}
		if !mounted.ShowsPast && at.At == "" {
			own.Subtree = cmp.Or(string(mounted.Subtree), "/")
		}
		options.Mounts = append(options.Mounts, own)
	}
	return options
}

// newProgress shows no bar in a dry run, which copies nothing and has its own output.
func (f *copyFlags) newProgress(what string, total func() int64) *progress {
	if f.DryRun {
		return &progress{}
	}
	return newProgress(what, total)
}

// A plannedChange is a line of a dry run.
type plannedChange struct {
	Change transfer.Change `json:"change"`
	exactPath
}

// observe runs a copy under a progress bar, and reports the files that it skips. It lists the changes of a dry run.
func observe(bar *progress, asJSON, isDryRun bool, run func(transfer.Observer) (transfer.Result, error)) (err error) {
	tally := exit.Tally{Program: program}
	var report struct {
		transfer.Result
		Planned []plannedChange `json:"planned,omitempty"`
	}
	observer := transfer.Observer{Progress: bar.add, Unread: bar.omit, Skipped: func(err error) {
		bar.clear()
		tally.Add(explainStoreFailure(err))
	}}
	var unprinted error
	if isDryRun {
		observer.OnChange = func(change transfer.Change, path string) {
			if asJSON {
				report.Planned = append(report.Planned, plannedChange{change, pathOf(path)})
			} else if unprinted == nil {
				_, unprinted = fmt.Printf("%-6s %s\n", change, text.Quote(path))
			}
		}
	}
	report.Result, err = run(observer)
	if bar.finish(); err == nil && asJSON {
		err = text.WriteJSON(os.Stdout, report)
	}
	tally.Add(explainStoreFailure(cmp.Or(err, unprinted)))
	return tally.Worst.Err()
}

type putCommand struct {
	store
	Local     string         `arg:"" help:"The file or tree to copy, or - for standard input."`
	Path      string         `arg:"" help:"The path of the copy in the volume or share. Its parent directory must exist."`
	Integrity fsproto.Scheme `placeholder:"merkle|rand|comp" help:"Protect the files with this integrity scheme, which copied directories pass on to new files. The default is the scheme of the target directory."`
	Plaintext bool           `help:"Store the files' content unencrypted, but still detect changes to it."`
	copyFlags
}

func (*putCommand) Help() string {
	return `The copy keeps modes, owners, times, links, holes and extended attributes. If the target tree exists, the source is merged into it, and only the blocks that differ are written. Each file is updated completely or not at all. If a source file changes while it is read, the command names the file and exits with 1.`
}

// Validate is called by the parser.
func (c *putCommand) Validate() error {
	if c.Plaintext && c.Integrity > fsproto.Merkle {
		return errors.New("--plaintext works only with --integrity merkle")
	}
	return checkGiven(c.Path)
}

// checkGiven refuses an empty path, so that an unset shell variable cannot mean the whole volume.
func checkGiven(path string) error {
	if path == "" {
		return errors.New("a PATH is needed; the top of the volume is /")
	}
	return nil
}

// interruptible distinguishes the real end of its input from the death of a writer that was interrupted together with
// this command. In the second case, half a file must not replace a whole file.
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
	mode := sealedproto.ModeWrite
	if c.DryRun {
		mode = sealedproto.ModeRead
	}
	return g.open(c.store, mode, func(s *session) error {
		return observe(c.newProgress("storing", c.size), g.JSON, c.DryRun, func(observer transfer.Observer) (transfer.Result, error) {
			options := c.options(s, past{}, observer)
			options.Plaintext, options.Scheme = c.Plaintext, c.Integrity
			if c.Local == standardStream {
				return transfer.PutStream(s.Root, interruptible{os.Stdin, notifyOfTermination()}, absolute(c.Path), options)
			}
			if c.SkipUnchanged && !options.IsShare {
				lister := versions.NewLister(s.Root)
				defer lister.Close()
				options.List = lister.List
			}
			return transfer.Put(s.Root, c.Local, absolute(c.Path), options)
		})
	})
}

// size is only an estimate, for the progress bar.
func (c *putCommand) size() (bytes int64) {
	if len(c.Exclude) > 0 || c.OneFileSystem || c.SkipUnchanged { // the walk would go too far, or take as long as the copy
		return 0
	}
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
	Local string `arg:"" help:"The local path of the copy, or - for standard output."`
	copyFlags
}

func (*getCommand) Help() string {
	return `The copy keeps modes, times, links and holes. It also keeps owners and extended attributes as far as your user may set them. Only the blocks that differ are written. The command names each damaged file, leaves it out, and copies the rest.`
}

// Validate is called by the parser.
func (c *getCommand) Validate() error { return checkGiven(c.Path) }

func (c *getCommand) Run(g *globals) error {
	if c.Local == standardStream {
		if c.DryRun {
			return exit.UsageError("--dry-run needs a path to copy to")
		}
		return (&catCommand{store: c.store, past: c.past, Paths: []string{c.Path}, isCopy: true}).Run(g)
	}
	if err := c.refuseInStore("a decrypted copy", c.Local); err != nil {
		return err
	}
	return g.openAt(c.store, c.past, func(s *session) error {
		size := func() int64 {
			if info, err := s.Root.Lstat(absolute(c.Path)); err == nil && info.Mode().IsRegular() {
				return info.Size()
			}
			return 0
		}
		return observe(c.newProgress("fetching", size), g.JSON, c.DryRun, func(observer transfer.Observer) (transfer.Result, error) {
			options := c.options(s, c.past, observer)
			options.Avoid[s.options.State] = "this is the directory of anchors"
			return transfer.Get(s.Root, absolute(c.Path), c.Local, options)
		})
	})
}

type catCommand struct {
	store
	past
	Paths []string `arg:"" name:"path" help:"The files to write. The output of a damaged file stops before its first damaged block."`

	isCopy bool // set by 'tfs get', for which a file that changes while it is read is a failure
}

func (c *catCommand) Run(g *globals) error {
	return g.openAt(c.store, c.past, func(s *session) error {
		return observe(&progress{}, false, false, func(observer transfer.Observer) (result transfer.Result, err error) {
			skipped := observer.Skipped
			observer.Skipped = func(err error) {
				if c.isCopy || !errors.Is(err, transfer.ErrChanged) {
					skipped(err)
				}
			}
			for i := 0; i < len(c.Paths) && err == nil; i++ {
				err = transfer.GetStream(s.Root, absolute(c.Paths[i]), os.Stdout, observer)
			}
			return result, err
		})
	})
}
