package system

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Snapshots lists the volume's snapshots, the oldest first.
func (v *Volume) Snapshots() (fsproto.Snapshots, error) {
	all, err := versions.Snapshots(v.Root)
	slices.SortStableFunc(all, func(a, b fsproto.Snapshot) int { return a.Taken.Time().Compare(b.Taken.Time()) }) // another machine's are numbered when they arrive
	return all, err
}

// TakeSnapshot keeps the present state under a name. It is durable when this returns, and anchored a moment later.
func (v *Volume) TakeSnapshot(name string) (taken fsproto.Snapshot, err error) {
	err = v.Root.Capability().Call(fsproto.OpTakeSnapshot, new(fsproto.Text(name)), &taken)
	return taken, err
}

// TakeDatedSnapshot names it by a prefix and the time, as in PREFIX-2030-01-31T17-00-00Z.
func (v *Volume) TakeDatedSnapshot(prefix string) (fsproto.Snapshot, error) {
	name := prefix + time.Now().UTC().Format("-2006-01-02T15-04-05Z")
	taken, err := v.TakeSnapshot(name)
	for n := 2; errors.Is(err, syscall.EEXIST); n++ {
		taken, err = v.TakeSnapshot(fmt.Sprint(name, "-", n))
	}
	return taken, err
}

// RemoveSnapshots fails with EBUSY for one that is open.
func (v *Volume) RemoveSnapshots(names ...string) error {
	return versions.RemoveSnapshots(v.Root, names)
}

// OpenSnapshot returns the top directory of a snapshot, which can only be read. Closing it closes the snapshot.
func (v *Volume) OpenSnapshot(name string) (*client.Dir, error) {
	if v.isMinimal {
		return nil, ipc.Explain(syscall.ENOSYS, "the placement minimal cannot show snapshots; use --placement split")
	}
	service := "fs"
	if v.has(placement.Behind(service)) { // only the fs server's own root leads to other states
		service = placement.Behind(service)
	}
	granted, err := v.grantAsIs(service, fsproto.InSnapshot(name, ""), ipc.Read|ipc.Manage)
	if err != nil {
		return nil, err
	}
	return client.New(granted, v.mapper), nil
}

// ShowSnapshot makes Root, and all directories that are granted from now on, those of a snapshot. The volume must be open for reading only.
func (v *Volume) ShowSnapshot(name string) error {
	if v.writable {
		return ipc.Explain(syscall.EROFS, "a snapshot can only be read")
	}
	if v.has(placement.Behind("fs")) {
		return ipc.Explain(syscall.ENOTSUP, "a snapshot cannot be shown through the component that this placement has in front of the fs server")
	}
	root, err := v.OpenSnapshot(name)
	if err == nil {
		_ = v.Root.Close() // closing a capability cannot fail
		v.Root, v.shown = root, name
	}
	return err
}

// selector returns what selects a path of a service.
func (v *Volume) selector(service, path string) string {
	if service == "fs" && v.shown != "" {
		return fsproto.InSnapshot(v.shown, path)
	}
	return path
}

// withState takes the empty name for Root.
func (v *Volume) withState(snapshot string, use func(*versions.State) error) error {
	if snapshot == "" {
		return use(versions.Of(v.Root))
	}
	root, err := v.OpenSnapshot(snapshot)
	if err != nil {
		return err
	}
	defer root.Close()
	return use(versions.Of(root))
}

// A Change is one difference between two states of a volume.
type Change struct {
	Kind        string // "added", "removed", "modified" or "renamed"
	Path        string
	From        string // if it was renamed
	IsDirectory bool
}

// Diff lists what has changed from one snapshot to another, in the order of the paths. The empty name stands for the present state.
func (v *Volume) Diff(from, to string) (changes []Change, err error) {
	err = v.withState(from, func(before *versions.State) error {
		return v.withState(to, func(after *versions.State) error {
			found, err := versions.Diff(before, after)
			for _, c := range found {
				changes = append(changes, Change{string(c.Kind), c.Path, c.From, c.IsDirectory})
			}
			return err
		})
	})
	return changes, err
}

// Restore makes a path, such as "/", what it is in a snapshot. It first takes another of the present state, and returns that even if it fails afterwards.
func (v *Volume) Restore(snapshot, path string) (replaced fsproto.Snapshot, err error) {
	root, err := v.OpenSnapshot(snapshot)
	if err != nil {
		return replaced, err
	}
	defer root.Close()
	if _, err := root.Lstat(cmp.Or(path, "/")); err != nil {
		return replaced, fmt.Errorf("in the snapshot: %w", err)
	}
	if replaced, err = v.TakeDatedSnapshot("before-restore"); err != nil {
		return replaced, err
	}
	return replaced, versions.Restore(versions.Of(root), versions.Of(v.Root), path)
}
