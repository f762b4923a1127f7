package gateway

import (
	"encoding/binary"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// A device is the kernel's end of the mount. Reading it never blocks.
type device ipc.FD

// notify sends a notification, which fails only for a node that the kernel has forgotten, or after unmounting. The kernel
// may wait for a request meanwhile, so another goroutine must be free to serve requests.
func notify[Body fuse.NotifyInvalInodeOut | fuse.NotifyInvalEntryOut | fuse.NotifyStoreOut](d device, code int32, body Body, rest []byte) {
	length := binary.Size(fuse.OutHeader{}) + binary.Size(body) + len(rest)
	message, _ := binary.Append(nil, binary.NativeEndian, fuse.OutHeader{Length: uint32(length), Status: -code})
	message, _ = binary.Append(message, binary.NativeEndian, body)
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		_, err = unix.Write(int(d), append(message, rest...))
	}
}

// dropPages has the kernel write back and drop a range of a file's pages, and drop the file's attributes. The length 0
// reaches to the end of the file.
func (d device) dropPages(id uint64, offset, length int64) {
	notify(d, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: id, Off: offset, Length: length}, nil)
}

// dropAttributes never waits.
func (d device) dropAttributes(id uint64) { d.dropPages(id, -1, 0) }

func (d device) dropEntry(at entry) {
	notify(d, fuse.NOTIFY_INVAL_ENTRY, fuse.NotifyInvalEntryOut{Parent: at.parent, NameLen: uint32(len(at.name))}, []byte(at.name+"\x00"))
}

func (d device) store(id, offset uint64, data []byte) {
	notify(d, fuse.NOTIFY_STORE_CACHE, fuse.NotifyStoreOut{Nodeid: id, Offset: offset, Size: uint32(len(data))}, data)
}

// replyEarly answers a request that a worker is still executing. The kernel ignores the worker's later reply.
func replyEarly[Body fuse.WriteOut | fuse.AttrOut](d device, unique uint64, body Body) {
	header := fuse.OutHeader{Length: uint32(binary.Size(fuse.OutHeader{}) + binary.Size(body)), Unique: unique}
	reply, _ := binary.Append(nil, binary.NativeEndian, header)
	reply, _ = binary.Append(reply, binary.NativeEndian, body)
	_, _ = d.transfer(unix.SYS_WRITE, reply)
}

// refuse answers a request with an error. It has no effect if the request was answered or given up already.
func (d device) refuse(unique uint64, status fuse.Status) {
	reply, _ := binary.Append(nil, binary.NativeEndian, fuse.OutHeader{Length: uint32(binary.Size(fuse.OutHeader{})), Status: -int32(status), Unique: unique})
	_, _ = d.transfer(unix.SYS_WRITE, reply)
}
