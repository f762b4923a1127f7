package system

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// IsLinked reports whether a program was built to hold the file system, as under [Linked].
func IsLinked(binary string) bool {
	tags := tagsOf(binary)
	return slices.Contains(tags, placement.LinkedTag) && !slices.Contains(tags, placement.GroupedTag)
}

// linkInProcess does in this process what the manifest has the fs task do.
func (v *Volume) linkInProcess(task control.Task) (err error) {
	var config fs.Config
	flags := flag.NewFlagSet(app.FlagsVariable, flag.ContinueOnError)
	config.AddFlags(flags)
	_, written, _ := strings.Cut(task.Env[flagsIn(&task)], "=")
	if err := flags.Parse(strings.Fields(written)); err != nil {
		return err
	}
	config.ReadEnvironment(task.Env)
	for _, file := range task.Files {
		ipc.Bequeath(file.Name, file.FD)
	}
	stage.UseInherited()
	stage.LogInherited(FSTask)
	blocks, sealed := task.Grants[0], task.Grants[1]
	near, far, err := ipc.Pair()
	if err != nil {
		return err
	}
	ipc.Serve(far, renewal{system: v.System, grant: blocks}, 0)
	if config.Renewal, err = ipc.Adopt(near); err != nil {
		return err
	}
	v.held = append(v.held, config.Renewal)
	if config.Sealed, err = v.System.Grant(sealed.Service, "", sealed.Rights); err != nil {
		return err
	}
	v.held = append(v.held, config.Sealed)
	if config.Blocks, err = ipc.Renew(config.Renewal); err == nil {
		v.library, v.saveLibrary, err = fs.Link(config)
	}
	return err
}

// A renewal gives an fs server in this process a new capability for a restarted block server, as the supervisor does
// for a task.
type renewal struct {
	ipc.Refusal
	system *boot.System
	grant  control.Grant
}

func (r renewal) Invoke(call *ipc.Call) (_ ipc.Message, err error) {
	if call.Op == ipc.OpReplace {
		if err := r.system.Restart(blockTask); err != nil {
			return nil, err
		}
	}
	for range 3 { // a grant that meets a dying server fails only once its successor runs
		var granted *ipc.Cap
		if granted, err = r.system.Grant(r.grant.Service, "", r.grant.Rights); err == nil {
			return new(granted.Release()), nil
		}
	}
	return nil, err
}

func (renewal) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

// A linkedApp is a program that waits inside a server's task to be started.
type linkedApp struct {
	name, host string
	launch     *ipc.Cap
	wait       func() (control.Exit, error) // nil until it is started
}

// prepareApp gives the task that holds the app the descriptors that the app will need.
func (v *Volume) prepareApp(task *control.Task, program control.Task, l *layout) error {
	task.Files = append(task.Files, program.Files...)
	if err := l.checkApp(task.Binary); err != nil {
		return err
	}
	near, far, err := ipc.Pair()
	if err != nil {
		return err
	}
	task.Files = append(task.Files, control.File{Name: app.LaunchName, FD: far})
	v.app = &linkedApp{name: program.Name, host: task.Name}
	v.app.launch, err = ipc.Adopt(near)
	v.held = append(v.held, v.app.launch)
	return err
}

// checkApp makes sure that a program holds the components which the manifest expects of it.
func (l *layout) checkApp(binary string) error {
	switch {
	case l.hasOwnApps() && !slices.Equal(tagsOf(binary), tagsOf(filepath.Join(l.directory, placement.IdleApp))):
		return fmt.Errorf("%s does not hold the components that this placement puts into the app; "+
			"have its main call app.Main, and name its directory with --app to 'tfs placement build'", binary)
	case !l.hasOwnApps() && !IsLinked(binary):
		return fmt.Errorf("%s does not hold the file system, as the linked placement needs; "+
			"have its main call app.Main, and build it with '-tags linked'", binary)
	}
	return nil
}

func (v *Volume) launchApp(task control.Task) error {
	var inheritance app.Inheritance
	for _, file := range task.Files {
		inheritance = append(inheritance, app.Bequest(file))
	}
	for _, grant := range task.Grants {
		granted, err := v.Grant(grant.Service, grant.Path, grant.Rights)
		if err != nil {
			for _, bequest := range inheritance {
				bequest.FD.Close()
			}
			return err
		}
		inheritance = append(inheritance, app.Bequest{Name: grant.Name, FD: granted.Release()})
	}
	v.app.wait = sync.OnceValues(func() (control.Exit, error) {
		var status app.Status
		err := v.app.launch.Call(app.OpLaunch, &inheritance, &status)
		if !errors.Is(err, ipc.ErrGone) {
			return control.Exit{Status: int(status)}, err
		}
		died, err := v.System.Wait(v.app.host)
		return died, cmp.Or(err, fmt.Errorf("the program %v, and took the file system with it; it must end through app.Main or app.Exit", died))
	})
	go v.app.wait() //nolint:errcheck // it keeps its results for Wait
	return nil
}
