// Package gatewayproto defines the calls between a gateway and the command that starts it.
//
// The gateway links this package, so whoever trusts the gateway trusts it too. It exists to keep the rest of the command
// out of the gateway. It may import ipc, fsproto and common/text, and nothing else of the project.
package gatewayproto

import "github.com/trustedfs/trustedfs/ipc"

// These name the descriptors that the gateway of a mount inherits, beside posix.DirectoryName.
const (
	DeviceName  = "fuse"
	ControlName = "control" // the gateway answers the calls below on it
	MounterName = "host"    // the gateway calls posix.OpIsKilled and [OpUnmounted] on it
	// A gateway may lack these two.
	DiskName  = "disk"  // the gateway calls blockproto.OpDisk on it; a program's gateway has it too
	OwnerName = "owner" // a pipe that holds an [Owner]
)

// These are the calls on the gateway. A mount's control socket answers OpSettle, OpLosses and OpRelease too.
const (
	// OpSettle has the kernel drop whatever other clients' changes have outdated in its cache. Empty → Empty.
	OpSettle = 3 | ipc.NeedsRead
	// OpAwaitWrites waits until the volume has the write-back that is in flight or in the backlog, or fails. Empty →
	// ByteCount: all bytes written so far.
	OpAwaitWrites = 5 | ipc.NeedsRead
	// OpFlushPages makes the kernel write every dirty page. Empty → Empty.
	OpFlushPages = 6 | ipc.NeedsRead
	// OpLosses reports what is lost, and what is not saved yet. Empty → Losses.
	OpLosses = 7 | ipc.NeedsRead
	// OpCountUses counts the requests that show the mount to be in use. It makes sure that the next use causes a request, even
	// if the kernel has cached the answer. Empty → RequestCount.
	OpCountUses = 11 | ipc.NeedsRead
	// OpRelease has the kernel forget a file, unless a program uses the file. fsproto.Cursor → Empty.
	OpRelease = 12 | ipc.NeedsRead
	// OpCheckConnection fails with ENOTCONN once the FUSE connection has ended. Empty → Empty.
	OpCheckConnection = 13 | ipc.NeedsRead
	// OpDisconnect has the gateway end as it does after unmounting, although copies of the mount are left.
	// It fails with EBUSY while a program uses any file but a directory. Empty → Empty.
	OpDisconnect = 14 | ipc.NeedsRead
	// OpFinish is for the gateway of a program that has ended. It fails unless the volume has all that the program wrote. Empty → Empty.
	OpFinish = 10 | ipc.NeedsManage
)

// OpUnmounted is a call on the command that has mounted the volume. It says that the gateway keeps running after
// unmounting, because the gateway holds write-back that the volume cannot take yet. Empty → Empty.
const OpUnmounted = 2 | ipc.NeedsRead

// A ByteCount is the reply to [OpAwaitWrites].
type ByteCount uint64

// Wire implements [ipc.Message].
func (n *ByteCount) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// A RequestCount is the reply to [OpCountUses].
type RequestCount uint64

// Wire implements [ipc.Message].
func (n *RequestCount) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// MaxGroups keeps an [Owner] within the smallest pipe.
const MaxGroups = 512

// An Owner is the user to whom all files seem to belong. A file shows its stored group if that group is in Groups.
type Owner struct {
	UID, GID uint32
	Groups   []uint32
}

// Wire implements [ipc.Message].
func (o *Owner) Wire(c *ipc.Codec) {
	ipc.Number(c, &o.UID)
	ipc.Number(c, &o.GID)
	ipc.List(c, &o.Groups, func(group *uint32, c *ipc.Codec) { ipc.Number(c, group) })
}

// DamageMark is the second word of the log's lines about integrity failures.
const DamageMark = "damage"
