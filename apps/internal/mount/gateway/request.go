package gateway

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// These numbers are from linux/fuse.h.
const (
	opcodeLookup      = 1
	opcodeForget      = 2
	opcodeGetAttr     = 3
	opcodeSetAttr     = 4
	opcodeReadlink    = 5
	opcodeSymlink     = 6
	opcodeMknod       = 8
	opcodeMkdir       = 9
	opcodeUnlink      = 10
	opcodeRmdir       = 11
	opcodeRename      = 12
	opcodeLink        = 13
	opcodeRead        = 15
	opcodeWrite       = 16
	opcodeStatFs      = 17
	opcodeFsync       = 20
	opcodeSetXattr    = 21
	opcodeGetXattr    = 22
	opcodeListXattr   = 23
	opcodeRemoveXattr = 24
	opcodeInit        = 26
	opcodeReadDir     = 28
	opcodeFsyncDir    = 30
	opcodeCreate      = 35
	opcodeInterrupt   = 36
	opcodeBatchForget = 42
	opcodeFallocate   = 43
	opcodeReadDirPlus = 44
	opcodeRename2     = 45
	opcodeLseek       = 46
	opcodeTmpfile     = 51

	headerSize = 40
	direntSize = 24 // inode (8), offset (8), length of the name (4), type (4)
)

// A request holds a FUSE request's bytes, as read from the device.
type request []byte

func (r request) opcode() uint32 { return binary.NativeEndian.Uint32(r[4:]) }
func (r request) unique() uint64 { return binary.NativeEndian.Uint64(r[8:]) }
func (r request) node() uint64   { return binary.NativeEndian.Uint64(r[16:]) }
func (r request) thread() uint32 { return binary.NativeEndian.Uint32(r[32:]) }

func (r request) isChange() bool {
	switch r.opcode() {
	case opcodeSetAttr, opcodeSymlink, opcodeMknod, opcodeMkdir, opcodeUnlink, opcodeRmdir, opcodeRename, opcodeLink,
		opcodeWrite, opcodeSetXattr, opcodeRemoveXattr, opcodeCreate, opcodeFallocate, opcodeRename2, opcodeTmpfile:
		return true
	}
	return false
}

func (r request) isSync() bool    { return r.opcode() == opcodeFsync || r.opcode() == opcodeFsyncDir }
func (r request) isRemoval() bool { return r.opcode() == opcodeUnlink || r.opcode() == opcodeRmdir }
func (r request) isRename() bool  { return r.opcode() == opcodeRename || r.opcode() == opcodeRename2 }
func (r request) isForget() bool {
	return r.opcode() == opcodeForget || r.opcode() == opcodeBatchForget
}

// mayBeWriteBack is also true of a program's own setting of a modification time.
func (r request) mayBeWriteBack() bool {
	switch r.opcode() {
	case opcodeWrite:
		return binary.NativeEndian.Uint32(r[headerSize+20:])&fuse.WRITE_CACHE != 0
	case opcodeSetAttr:
		return isOfTimesOnly(binary.NativeEndian.Uint32(r[headerSize:]))
	}
	return false
}

// isOfTimesOnly reports whether the valid mask of a SETATTR request names only the times of modification and change.
func isOfTimesOnly(valid uint32) bool {
	return valid&^fuse.FATTR_FH == fuse.FATTR_MTIME|fuse.FATTR_CTIME
}

func (r request) emptiesFile() bool {
	const sizeAt = headerSize + 16
	return r.opcode() == opcodeSetAttr && binary.NativeEndian.Uint32(r[headerSize:])&fuse.FATTR_SIZE != 0 && binary.NativeEndian.Uint64(r[sizeAt:]) == 0
}

// precedesWrite recognises the GETXATTR request that [fileCapabilities] describes.
func (r request) precedesWrite() bool {
	return r.opcode() == opcodeGetXattr && binary.NativeEndian.Uint32(r[headerSize:]) == 0 && bytes.HasPrefix(r[headerSize+8:], []byte(fileCapabilities+"\x00"))
}

// canBeLeftRunning reports whether a request may safely go on after it has been answered with EINTR.
func (r request) canBeLeftRunning() bool {
	switch r.opcode() {
	case opcodeLookup, opcodeGetAttr, opcodeReadlink, opcodeRead, opcodeStatFs, opcodeFsync, opcodeGetXattr, opcodeListXattr,
		opcodeReadDir, opcodeFsyncDir, opcodeReadDirPlus, opcodeLseek:
		return true
	}
	return false
}

// nodesIn returns the nodes that a successful reply to r counts as looked up.
func (r request) nodesIn(reply []byte) (ids []uint64) {
	body := reply[binary.Size(fuse.OutHeader{}):]
	switch r.opcode() {
	case opcodeLookup, opcodeSymlink, opcodeMknod, opcodeMkdir, opcodeLink, opcodeCreate, opcodeTmpfile:
		ids = append(ids, binary.NativeEndian.Uint64(body))
	case opcodeReadDirPlus:
		for nameAt := binary.Size(fuse.EntryOut{}) + direntSize; len(body) >= nameAt; {
			ids = append(ids, binary.NativeEndian.Uint64(body))
			nameLength := int(binary.NativeEndian.Uint32(body[nameAt-8:]))
			body = body[min(nameAt+(nameLength+7)&^7, len(body)):]
		}
	}
	return slices.DeleteFunc(ids, func(id uint64) bool { return id == 0 })
}

// changedEntries returns the names that a change makes, removes or moves.
func (r request) changedEntries() []entry {
	namesAt, hasNames := map[uint32]int{
		opcodeSymlink: 0, opcodeUnlink: 0, opcodeRmdir: 0, opcodeMkdir: 8, opcodeLink: 8, opcodeRename: 8, opcodeMknod: 16, opcodeCreate: 16, opcodeRename2: 16,
	}[r.opcode()]
	if !hasNames {
		return nil
	}
	names := strings.Split(string(r[headerSize+namesAt:]), "\x00")
	if r.isRename() {
		return []entry{{r.node(), names[0]}, {binary.NativeEndian.Uint64(r[headerSize:]), names[1]}}
	}
	return []entry{{r.node(), names[0]}}
}

func (r request) isLargeRead() bool {
	return r.opcode() == opcodeRead && binary.NativeEndian.Uint32(r[headerSize+16:]) >= bulkBytes
}
