// Package demo shows the whole system by running real tfs commands. It fails if a command ends with another exit code
// than the demo expects.
//
// It runs unconfined in tfs, on a scratch volume, and no task links it. Of the project it may import only
// apps/internal/common.
package demo

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/sampletree"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// Options says where the demo runs.
type Options struct {
	Scratch   string // an empty directory
	Tree      string // the tree to store, if not the default
	NoSandbox bool
}

// A demo keeps its first failure, after which its steps do nothing.
type demo struct {
	Options
	ctx  context.Context
	step int
	err  error
}

// Run runs the demo.
func Run(ctx context.Context, options Options) error {
	d, started := &demo{Options: options, ctx: ctx}, time.Now()
	d.do(func() error { return os.WriteFile(d.path("passphrase"), []byte(rand.Text()), 0o600) })
	d.do(d.findTree)

	d.heading("Boot the system on a new volume. Each task is a process of its own.")
	d.tfs(exit.Done, "init", "store", "--recovery-out", "recovery-key")
	d.tfs(exit.Done, "status", "store")

	d.heading("Store a real source tree. The store gets a few large files of ciphertext.")
	d.tfs(exit.Done, "put", "store", d.Tree, "/src")
	d.tfs(exit.Done, "ls", "-l", "store", "/")

	d.heading("Run two apps, each with only its own directory.")
	d.apps()

	d.heading("Run an unmodified shell. It finds its grant at /src, and no other file of the volume.")
	d.shell()

	d.heading("Alter one bit in the store.")
	d.tamper()

	d.heading("Put back an older copy of the store.")
	d.rollBack()

	d.heading("Measure page faults and opens. The goals are ambitions, and the demo does not depend on them.")
	d.tfs(exit.Done, "bench", "fault", "open", "--quick", "--only", "split,bare-uffd,aead,native")
	if d.err == nil {
		fmt.Printf("\nAll went as it should, in %.0f s.\n", time.Since(started).Seconds())
	}
	return d.err
}

func (d *demo) apps() {
	records := []string{"run", "store", "--grant", "/records:rw", "--", "tfs-records"}
	search := []string{"run", "store", "--grant", "/src:ro", "--", "tfs-search"}
	d.tfs(exit.Done, "mkdir", "store", "/records")
	d.tfs(exit.Done, append(records, "add", "Sample A", "--born", "1980-02-29", "--note", "allergic to penicillin")...)
	d.tfs(exit.Done, append(records, "add", "Sample B", "--born", "1995-11-03", "--note", "annual check-up")...)
	d.tfs(exit.Done, append(records, "search", "penicillin")...)
	d.tfs(exit.Done, append(search, "--max", "5", "^// Package ")...)

	d.heading("Let the search app try the patient records, which lie outside its grant.")
	d.tfs(exit.NotAuthorised, append(search, "penicillin", "../records")...)
}

func (d *demo) shell() {
	if d.NoSandbox || unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil {
		d.say("That is left out here, since it needs the sandbox and /dev/fuse.")
		return
	}
	d.tfs(exit.Done, "run", "store", "--posix", "--grant", "/src:ro", "--", "sh", "-ec", "ls /; test ! -e /records; find /src -type f | wc -l")
}

func (d *demo) tamper() {
	var victim string
	d.do(func() error {
		return os.WriteFile(d.path("scan"), bytes.Repeat([]byte("a scanned contract "), 6000), 0o600)
	})
	d.tfs(exit.Done, "put", "store", "scan", "/scan")
	d.do(func() (err error) {
		victim, err = newestSegment(d.path("store"))
		return err
	})
	d.do(func() error { return flipBit(victim) })
	d.say("Flipped a bit in %s.", strings.TrimPrefix(victim, d.Scratch+"/"))
	d.tfs(exit.Integrity, "check", "store")
	d.do(func() error { return flipBit(victim) })
	d.say("Flipped it back.")
}

func (d *demo) rollBack() {
	d.do(func() error { return os.CopyFS(d.path("older"), os.DirFS(d.path("store"))) })
	d.tfs(exit.Done, "run", "store", "--grant", "/records:rw", "--", "tfs-records", "note", "2", "now allergic to aspirin")
	d.do(func() error {
		return errors.Join(os.Rename(d.path("store"), d.path("newer")), os.Rename(d.path("older"), d.path("store")))
	})
	d.say("Replaced the store by a copy from before that note. All in it is authentic, but it is not current.")
	d.tfs(exit.Freshness, "run", "store", "--grant", "/records:ro", "--", "tfs-records", "show", "2")
}

func (d *demo) path(name string) string { return filepath.Join(d.Scratch, name) }

func (d *demo) do(action func() error) {
	if d.err == nil {
		d.err = action()
	}
}

func (d *demo) say(format string, values ...any) {
	if d.err == nil {
		fmt.Printf("\n"+format+"\n", values...)
	}
}

func (d *demo) heading(title string) {
	d.step++
	d.say("== %d. %s", d.step, title)
}

func (d *demo) tfs(want exit.Code, args ...string) {
	d.do(func() error {
		self, err := os.Executable()
		if err != nil {
			return err
		}
		if d.NoSandbox {
			args = append([]string{"--no-sandbox"}, args...)
		}
		d.say("$ tfs %s", commandLine(args))
		command := exec.CommandContext(d.ctx, self, args...)
		command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
		command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		command.Dir, command.Stdout, command.Stderr = d.Scratch, os.Stdout, os.Stdout
		command.Env = append(os.Environ(), "PWD="+d.Scratch, "TMPDIR="+d.Scratch, "XDG_STATE_HOME="+d.path("state"), "TFS_PASSFILE="+d.path("passphrase"))
		if err := command.Run(); command.ProcessState == nil {
			return err
		}
		if got := exit.Code(command.ProcessState.ExitCode()); got != want {
			return fmt.Errorf("the demo failed: that command should have ended with exit code %d, not %d", int(want), int(got))
		}
		if want != exit.Done {
			fmt.Printf("Caught: exit code %d.\n", want)
		}
		return nil
	})
}

// commandLine writes arguments as a shell would take them.
func commandLine(args []string) string {
	var words []string
	for _, arg := range args {
		if strings.Trim(arg, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./:") != "" {
			arg = "'" + strings.ReplaceAll(text.Escape(arg), "'", `'\''`) + "'"
		}
		words = append(words, arg)
	}
	return strings.Join(words, " ")
}

func (d *demo) findTree() (err error) {
	if d.Tree == "" {
		d.Tree, err = sampletree.Find(d.ctx, d.Scratch)
	} else if d.Tree, err = filepath.EvalSymlinks(d.Tree); err == nil {
		d.Tree, err = filepath.Abs(d.Tree)
	}
	return err
}

// newestSegment returns the larger of the two that the last command has made, whose names come last.
func newestSegment(store string) (larger string, err error) {
	segments, err := fs.Glob(os.DirFS(store), "*.seg")
	var size int64
	for _, name := range segments[max(len(segments)-2, 0):] {
		name = filepath.Join(store, name)
		if info, err := os.Stat(name); err == nil && info.Size() > size {
			larger, size = name, info.Size()
		}
	}
	return larger, err
}

func flipBit(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	const offset = 50_000 // in the content of the file that was put last
	var one [1]byte
	if _, err := file.ReadAt(one[:], offset); err != nil {
		return err
	}
	one[0] ^= 1
	_, err = file.WriteAt(one[:], offset)
	return err
}
