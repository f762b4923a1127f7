//go:build linked

package app

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
)

var (
	components []component.Named
	exits      = make(chan int)
)

// Link names the components that the program holds, as for [component.Main]. It comes before [Main].
func Link(held ...component.Named) { components = held }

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
	launch, unlaunched := ipc.InheritedFD(LaunchName)
	if unlaunched != nil && !slices.Contains(ipc.InheritedNames(), "blocks") && !slices.Contains(ipc.InheritedNames(), "store") {
		return 0, fmt.Errorf("%w: this program holds parts of the file system, and runs only with --placement linked, or with the placement that it was built for", ipc.ErrDenied)
	}
	root, wait, err := component.Link(arguments(), components...)
	switch {
	case err != nil:
		return 0, err
	case unlaunched == nil:
		ipc.Serve(launch, &launcher{ipc.Refusal{Err: ipc.ErrNoParts}, run}, 0)
		return 0, wait()
	case root == nil:
		return 0, errors.New("nobody launches this program, so its task must provide no service")
	}
	if err = grant(root); err == nil {
		code = await(run)
	}
	root.Close()
	return code, errors.Join(err, wait())
}

func arguments() []string {
	args := strings.Fields(os.Getenv(FlagsVariable))
	for i, arg := range args {
		if unquoted, err := strconv.Unquote(arg); err == nil {
			args[i] = unquoted
		}
	}
	return args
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
