// Package transfer makes one tree an exact copy of another, between the host and a volume or between two volumes. The
// copy has the same modes, owners, times, links, holes and extended attributes. The options are rsync's.
//
// Only the blocks that differ are written. Both sides are walked through open directories, so that no symbolic link on
// either side can lead the copy elsewhere.
//
// It runs unconfined, in tfs and in other programs that boot a system. It holds no key, but is trusted with the files
// that it copies. Of the project it may import only the fs client, fsproto and package text.
package transfer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An Observer follows a copy. Only Skipped is needed.
type Observer struct {
	// Progress is told of the bytes that are read, and Unread of those that need no reading, such as holes.
	Progress, Unread func(bytes int64)
	// Skipped is told of each file that fails while the copy goes on.
	Skipped func(error)
	// OnChange is told of each change to the target, also in a dry run.
	OnChange func(change Change, path string)
}

// A Change is what a copy does to one path of the target.
type Change string

// The changes.
const (
	Added   Change = "add"
	Updated Change = "update"
	Deleted Change = "delete"
)

// Options says how to copy.
type Options struct {
	Observer
	Exclude                                      Patterns
	Delete, DryRun, OneFileSystem, SkipUnchanged bool
	// Replace makes every file anew, although the one in its place may be equal.
	Replace bool
	Resume  *Resumption

	// These are for the files that come from the host. Directories pass the scheme on.
	Plaintext bool
	Scheme    fsproto.Scheme

	IsShare bool
	// Avoid has the host's directories that are never entered or removed, each with the reason.
	Avoid  map[string]string
	Mounts []Mount
	// Release makes the mounts close a file that they hold open only as a cache. It may be nil.
	Release func(fsproto.FileNumber)
	// List is for [Put] with SkipUnchanged, and may be nil. It describes the files in a directory of the volume, or some of them.
	List func(directory *fsproto.Attr) map[string]*fsproto.Attr
}

// A Mount is one of the volume's own.
type Mount struct {
	Point string
	// Subtree is what it shows of the state that is copied from or to. It is empty if that is another state.
	Subtree string
}

// Totals counts files of all kinds, and their content.
type Totals struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

// A Result counts what the target has of the source, and what that took.
type Result struct {
	Totals
	Changed int64 `json:"changed"`
	Deleted int64 `json:"deleted"`
	Written int64 `json:"written_bytes"`
}

// Put makes to, an absolute path in the volume, a copy of the file or tree from.
func Put(root *client.Dir, from, to string, options Options) (Result, error) {
	w := newWalker(options)
	source, target := w.newHost().at(from), w.newVolume(root, liveVolume).at(to)
	source.noteShareAliases(target)
	return w.run(source, target)
}

// PutStream makes to a file that holds what from yields.
func PutStream(root *client.Dir, from io.Reader, to string, options Options) (Result, error) {
	w := newWalker(options)
	err := w.recordResult(to, w.copyStream(from, w.newVolume(root, liveVolume).at(to)))
	return w.Result, err
}

// Between makes to, in the volume target, a copy of the file or tree from in the volume source. Both are absolute.
func Between(source, target *client.Dir, from, to string, options Options) (Result, error) {
	w := newWalker(options)
	return w.run(w.newVolume(source, otherVolume).at(from), w.newVolume(target, liveVolume).at(to))
}

// Get makes to a copy of the file or tree from, an absolute path in the volume.
func Get(root *client.Dir, from, to string, options Options) (Result, error) {
	w := newWalker(options)
	source, target := w.newVolume(root, liveVolume).at(from), w.newHost().at(to)
	target.noteShareAliases(source)
	if found, err := source.stat(); err == nil && found.isRegular() {
		if isStream(to) {
			err := w.recordResult(from+" to "+to, w.writeStreamTo(source, to))
			return w.Result, err
		}
		if resolved, err := filepath.EvalSymlinks(to); err == nil { // as cp writes through a link
			target.name = resolved
		}
		if !w.DryRun {
			target.removeAbandonedBeside()
		}
	}
	return w.run(source, target)
}

// GetStream writes the content of a file to out.
func GetStream(root *client.Dir, from string, out io.Writer, observer Observer) error {
	w := newWalker(Options{Observer: observer})
	return w.recordResult(from, w.writeStream(w.newVolume(root, liveVolume).at(from), out))
}

// isStream reports whether the user named something to write to rather than to
// replace: a device, a pipe, or a file that is open already, such as /dev/stdout.
func isStream(name string) bool {
	info, err := os.Stat(name)
	if err != nil || !info.Mode().IsRegular() {
		return err == nil && !info.IsDir()
	}
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_MAGICLINKS}
	fd, err := unix.Openat2(unix.AT_FDCWD, name, &how)
	if err == nil {
		_ = unix.Close(fd)
	}
	return errors.Is(err, unix.ELOOP)
}

// MaxIOErrors in a row mean that a whole disk or store has failed, not one file.
const MaxIOErrors = 16

// recordResult counts a file, or reports its failure. It returns only the failures after which every other file would
// fail too.
func (w *walker) recordResult(name string, err error) error {
	if err == nil {
		w.Files, w.ioErrors = w.Files+1, 0
		return nil
	}
	w.hasFailed = true
	if failed, named := errors.AsType[*failure](err); named {
		return failed
	}
	err = &failure{name, text.Cause(err)}
	for _, fatal := range []error{client.ErrGone, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS} {
		if errors.Is(err, fatal) {
			return err
		}
	}
	if errors.Is(err, syscall.EIO) {
		if w.ioErrors++; w.ioErrors == MaxIOErrors {
			return err
		}
	}
	w.Skipped(err)
	return nil
}

type failure struct {
	name string
	err  error
}

func (f *failure) Error() string { return fmt.Sprintf("%s: %v", f.name, f.err) }
func (f *failure) Unwrap() error { return f.err }
