// Package gatewayproto is what a gateway and the command that starts it say to each other.
// It keeps the rest of that command out of the gateway, which is trusted.
package gatewayproto

import "github.com/trustedfs/trustedfs/ipc"

// What the gateway of a mount inherits, beside posix.DirectoryName.
const (
	DeviceName  = "fuse"
	ControlName = "control" // on which it answers [OpSettle], [OpWritten], [OpLaunder] and [OpLosses]
	HostName    = "host"    // on which it calls posix.OpIsKilled and [OpUnmounted]
	// A gateway may lack these two.
	DiskName  = "disk"  // on which it calls blockproto.OpDisk; a program's gateway has it too
	OwnerName = "owner" // a pipe that holds an [Owner]
)

// Calls on the gateway. A mount's command answers OpSettle and OpLosses too.
const (
	// OpSettle brings the kernel up to date with the volume. Empty → Empty.
	OpSettle = 3 | ipc.NeedsRead
	// OpWritten finishes the write-back that it is at or has kept, or fails. Empty → ByteCount: all so far.
	OpWritten = 5 | ipc.NeedsRead
	// OpLaunder makes the kernel write every dirty page. Empty → Empty.
	OpLaunder = 6 | ipc.NeedsRead
	// OpLosses tells what is lost, or not saved yet. Empty → Losses.
	OpLosses = 7 | ipc.NeedsRead
	// OpUse counts the requests that show the mount to be in use, and sees to it that the next use makes one. Empty → RequestCount.
	OpUse = 11 | ipc.NeedsRead
	// OpRelease has the kernel forget a file, unless a program uses that. A mount's command answers it too. fsproto.Cursor → Empty.
	OpRelease = 12 | ipc.NeedsRead
	// OpCheckConnection fails with ENOTCONN once the FUSE connection has ended. Empty → Empty.
	OpCheckConnection = 13 | ipc.NeedsRead
	// OpDisconnect has the gateway end as it does after unmounting, although copies of the mount are left.
	// It fails with EBUSY while a program uses any file but a directory. Empty → Empty.
	OpDisconnect = 14 | ipc.NeedsRead
	// OpFinish is for the gateway of a program that has ended. It fails unless the volume has all that the program wrote. Empty → Empty.
	OpFinish = 10 | ipc.NeedsManage
)

// OpUnmounted is a call on the command that has mounted the volume. It says that the gateway
// goes on after unmounting, since it has write-back that the volume cannot take yet. Empty → Empty.
const OpUnmounted = 2 | ipc.NeedsRead

// A ByteCount is the reply to [OpWritten].
type ByteCount uint64

// Wire implements [ipc.Message].
func (n *ByteCount) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// A RequestCount is the reply to [OpUse].
type RequestCount uint64

// Wire implements [ipc.Message].
func (n *RequestCount) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// MaxGroups keeps an [Owner] within the smallest pipe.
const MaxGroups = 512

// An Owner is the user to whom all files seem to belong. A file keeps its group if that is one of Groups.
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
