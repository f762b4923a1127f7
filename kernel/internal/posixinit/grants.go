package posixinit

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

const fuseDevice = "/dev/fuse"

func (v *view) addGrant(grant plan.Mount) error {
	tree, err := v.mountGrant(grant)
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	return v.attach(tree, grant.Path)
}

// mountGrant returns a detached mount that the grant's gateway serves. Linux requires that the FUSE device is opened in
// this user namespace.
func (v *view) mountGrant(grant plan.Mount) (int, error) {
	gateway, err := ipc.Inherited(grant.Path)
	if err != nil {
		return -1, err
	}
	defer gateway.Close()
	device, err := unix.Open(fuseDevice, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return -1, fmt.Errorf("%s: %w; load the fuse module and let this user use the device, or in a container pass it in", fuseDevice, err)
	}
	uid, gid := os.Geteuid(), os.Getegid()
	// In a user namespace, allow_other admits its processes and no others, not even the same user's.
	options := []string{
		"source=" + plan.Subtype, "subtype=" + plan.Subtype, "default_permissions", "allow_other", "rootmode=40000",
		fmt.Sprint("fd=", device), fmt.Sprint("user_id=", uid), fmt.Sprint("group_id=", gid),
	}
	if !grant.Writable {
		options = append(options, "ro")
	}
	tree, err := newMount("fuse", noDevice|unix.MOUNT_ATTR_NOATIME, options...)
	near, far, pairErr := ipc.Pair()
	if err := errors.Join(err, pairErr); err != nil {
		return -1, err
	}
	ipc.Serve(far, mounter{ipc.Refusal{Err: ipc.ErrNoParts}}, 0)
	attachment := posix.Attachment{Device: ipc.FD(device), Mounter: near, UID: uint32(uid), GID: uint32(gid), MountPoints: v.mountPointsIn(grant.Path)}
	if err := gateway.Call(posix.OpAttach, &attachment, nil); err != nil {
		return -1, err
	}
	var stat unix.Stat_t
	if err := unix.Fstat(tree, &stat); err != nil {
		return -1, err
	}
	// As for a mount on the host, only root may have the kernel read further ahead.
	_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(stat.Dev), unix.Minor(stat.Dev)), []byte("1024"), 0)
	return tree, nil
}

// mountPointsIn returns the [posix.Attachment.MountPoints] of a grant.
func (v *view) mountPointsIn(grant string) (points []string) {
	mounts := slices.Clone(v.Mounts)
	if v.HostProgram != "" {
		mounts = append(mounts, plan.Mount{Path: plan.ShownProgram(v.HostProgram), Source: v.HostProgram})
	}
	for _, directory := range append([]string{"/etc", "/dev", "/proc", "/tmp"}, plan.SystemDirectories...) {
		if _, err := os.Stat(directory); err == nil || directory == "/tmp" {
			mounts = append(mounts, plan.Mount{Path: directory})
		}
	}
	isBelow := func(name, directory string) bool { return name != directory && plan.Within(name, directory) }
	for _, mount := range mounts {
		isInAnother := slices.ContainsFunc(mounts, func(other plan.Mount) bool { return isBelow(mount.Path, other.Path) && isBelow(other.Path, grant) })
		if !isBelow(mount.Path, grant) || isInAnother {
			continue
		}
		point := strings.TrimPrefix(mount.Path[len(grant):], "/")
		if info, err := os.Stat(mount.Source); err != nil || info.IsDir() {
			point += "/"
		}
		points = append(points, point)
	}
	return points
}

// A mounter is the object that answers a gateway's calls to this process.
type mounter struct{ ipc.Refusal }

func (mounter) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != posix.OpIsKilled {
		return nil, ipc.ErrUnknownOp
	}
	return ipc.Handle(call, (*posix.Thread).IsKilled)
}
