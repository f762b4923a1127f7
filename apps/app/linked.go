//go:build linked

package app

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs"
)

var exits = make(chan int)

// Main opens the volume, runs a program's main function, saves the volume, and exits.
func Main(run func() int) {
	code, err := link(run)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", path.Base(os.Args[0]), text.Escape(err.Error()))
		code = cmp.Or(map[ipc.Code]int{ipc.ErrDenied: 3, ipc.ErrIntegrity: 4, ipc.ErrFreshness: 5}[ipc.CodeOf(err)], 1)
	}
	os.Exit(code)
}

// Exit takes the place of [os.Exit] inside [Main], which would lose the program's changes.
func Exit(code int) {
	exits <- code
	select {}
}

func await(run func() int) int {
	fatal := make(chan os.Signal, 1)
	signal.Notify(fatal, syscall.SIGPIPE, syscall.SIGTERM) // which would take the file system down unsaved
	go func() { Exit(run()) }()
	select {
	case code := <-exits:
		return code
	case received := <-fatal:
		return 128 + int(received.(syscall.Signal))
	}
}

func link(run func() int) (code int, err error) {
	config := fs.Config{Direct: true}
	flags := flag.NewFlagSet(FlagsVariable, flag.ContinueOnError)
	config.AddFlags(flags)
	if err := flags.Parse(strings.Fields(os.Getenv(FlagsVariable))); err != nil {
		return 0, err
	}
	if err := config.Inherit(); err != nil {
		return 0, fmt.Errorf("this program holds the file system, and runs with --placement linked only: %w", err)
	}
	if launch, err := ipc.InheritedFD(LaunchName); err == nil {
		root, err := ipc.InheritedFD(ipc.RootName)
		if err != nil {
			return 0, err
		}
		ipc.Serve(launch, &launcher{ipc.Refusal{Err: ipc.ErrNoParts}, run}, 0)
		return 0, fs.Serve(root, config)
	}
	root, save, err := fs.Link(config)
	if err != nil {
		return 0, err
	}
	if err = grant(root); err == nil {
		code = await(run)
	}
	return code, errors.Join(err, save())
}

func grant(root *ipc.Cap) error {
	for _, variable := range os.Environ() {
		name, value, _ := strings.Cut(variable, "=")
		if !strings.HasPrefix(name, GrantPrefix) {
			continue
		}
		rights, known := map[string]ipc.Rights{":ro": ipc.Read, ":rw": ipc.ReadWrite}[value[max(len(value)-3, 0):]]
		if !known {
			return fmt.Errorf("%s: write PATH:ro or PATH:rw", variable)
		}
		directory := value[:len(value)-3]
		granted, err := root.Derive(rights, directory)
		if err != nil {
			return err
		}
		ipc.Bequeath(path.Join("/", directory), granted.Release())
	}
	return nil
}

type launcher struct {
	ipc.Refusal
	run func() int // nil once it has been started
}

func (l *launcher) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != OpLaunch || l.run == nil {
		return nil, syscall.EINVAL
	}
	return ipc.Handle(call, func(inheritance *Inheritance) (ipc.Message, error) {
		for _, bequest := range *inheritance {
			ipc.Bequeath(bequest.Name, bequest.FD)
		}
		run := l.run
		l.run = nil
		return new(Status(await(run))), nil
	})
}
