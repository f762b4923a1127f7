package posixinit

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

// staging is where the view is put together. Nothing in it is needed from the host meanwhile.
const staging = "/proc"

// A view is the file tree that the program sees. It keeps its first failure, after which its steps do nothing.
type view struct {
	*plan.Plan
	root int
	err  error

	inMemory      map[uint64]bool // the devices on which mount points may be made
	readOnlyTmpfs []int           // mounts that only hold mount points and generated files, and become read-only
	temporaries   []int           // mounts that the program can fill
}

func (v *view) step(what string, do func() error) {
	if v.err != nil {
		return
	}
	if err := do(); err != nil {
		v.err = fmt.Errorf("%s: %w", what, err)
	}
}

// enterView leaves the process with the view as its root.
func enterView(p *plan.Plan) (*view, error) {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return nil, fmt.Errorf("changing mounts: %w; see 'tfs doctor', and if an earlier release has mounted the volume, mount it again", err)
	}
	unix.Umask(0)
	v := &view{Plan: p, inMemory: map[uint64]bool{}}
	v.step("making the program's root", v.makeRoot)
	v.addHostFiles()
	for _, mount := range p.Mounts {
		switch {
		case mount.Source != "":
			v.step("bind "+mount.Path, func() error { return v.show(mount.Source, mount.Path, mount.Writable) })
		case mount.Path != "/":
			v.step("grant "+mount.Path, func() error { return v.addGrant(mount) })
		}
	}
	if p.HostProgram != "" {
		v.step(p.HostProgram, func() error { return v.show(p.HostProgram, plan.ShownProgram(p.HostProgram), false) })
	}
	for _, tmpfs := range v.readOnlyTmpfs {
		v.step("making the program's root read-only", func() error {
			return unix.MountSetattr(tmpfs, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: readOnly})
		})
	}
	v.step("entering the program's root", func() error {
		return errors.Join(
			unix.Fchdir(v.root),
			unix.PivotRoot(".", "."), // stacks the old root on top of the new one
			unix.Unmount(".", unix.MNT_DETACH),
			unix.Chdir("/"),
			unix.Sethostname([]byte(hostName)),
		)
	})
	return v, v.err
}

func (v *view) isRootGranted() bool { return len(v.Mounts) > 0 && v.Mounts[0].Path == "/" }

// makeRoot makes an empty root, or mounts the grant of the whole volume as the root.
func (v *view) makeRoot() (err error) {
	if v.isRootGranted() {
		v.root, err = v.mountGrant(v.Mounts[0])
	} else {
		v.root, err = v.newReadOnlyTmpfs()
	}
	if err != nil {
		return err
	}
	return unix.MoveMount(v.root, "", unix.AT_FDCWD, staging, unix.MOVE_MOUNT_F_EMPTY_PATH)
}

func (v *view) newTmpfs(attributes int, options ...string) (int, error) {
	tree, err := newMount("tmpfs", attributes|noDevice, options...)
	var stat unix.Stat_t
	if err == nil {
		err = unix.Fstat(tree, &stat)
	}
	v.inMemory[stat.Dev] = err == nil
	return tree, err
}

func (v *view) newReadOnlyTmpfs() (int, error) {
	tree, err := v.newTmpfs(noExec, "mode=0755")
	v.readOnlyTmpfs = append(v.readOnlyTmpfs, tree)
	return tree, err
}

func (v *view) addReadOnlyTmpfs(target string) error {
	tree, err := v.newReadOnlyTmpfs()
	if err != nil {
		return err
	}
	return v.attach(tree, target)
}

// addTemporary mounts a tmpfs whose size is limited to the quota, because the quota's own check may come too late.
func (v *view) addTemporary(target string) error {
	tree, err := v.newTmpfs(0, "mode=1777", fmt.Sprint("size=", v.Memory), fmt.Sprint("nr_inodes=", v.Memory/inodeCost))
	if err != nil {
		return err
	}
	v.temporaries = append(v.temporaries, tree)
	return v.attach(tree, target)
}
