// Package guest is the first and only program of a Linux VM: the block server, on an ext4 disk.
//
// Nobody trusts it. It may import ipc, blockproto, bridge, segments, service and vfs.
package guest

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bridge"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	disk       = "/dev/vda"
	mountPoint = "/store"
	ioctlGrow  = 0x40086610 // EXT4_IOC_RESIZE_FS
)

type guest struct {
	newStore func(segments.Config) service.Store
	windows  [][]byte
	files    vfs.Directory
	store    service.Store // nil unless the disk is mounted
}

// Main serves the store that newStore makes of the disk. It ends the machine, and does not return.
func Main(newStore func(segments.Config) service.Store) {
	log.SetFlags(0)
	debug.SetMemoryLimit(256 << 20)
	log.Print("guest: ", (&guest{newStore: newStore}).run())
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART) // QEMU exits instead of restarting
}

func (g *guest) run() (err error) {
	if os.Getpid() != 1 {
		log.Fatal("this program is for the VM that 'tfs --shim vm' starts")
	}
	if err := mountBasics(); err != nil {
		return err
	}
	loadModules()
	if g.windows, err = mapWindows(); err != nil {
		return err
	}
	port, err := openPort()
	if err != nil {
		return err
	}
	lanes := make([]byte, bridge.Lanes)
	for _, err = port.Write([]byte{bridge.Ready}); err == nil; {
		var n int
		n, err = port.Read(lanes)
		for _, lane := range lanes[:n] {
			go func() {
				g.serve(bridge.BufferOf(g.windows[0], lane))
				_, _ = port.Write([]byte{lane}) // if the host is gone, the next read fails
			}()
		}
	}
	return err
}

func (g *guest) serve(buffer bridge.MessageBuffer) {
	var request bridge.Request
	var reply bridge.Reply
	var answer ipc.Message
	if reply.Err = buffer.Take(&request); reply.Err == nil {
		answer, reply.Err = g.answer(&request)
	}
	if reply.Err == nil && answer != nil {
		reply.Body = ipc.Marshal(answer)
	}
	if changes := request.Op&ipc.NeedsWrite != 0 || request.Op == bridge.OpMount || request.Op == bridge.OpGrow; changes && g.store != nil {
		_, free, _ := g.files.Space()
		reply.Free = bridge.Size(free + 1)
	}
	buffer.Put(&reply)
}

func (g *guest) answer(request *bridge.Request) (ipc.Message, error) {
	switch {
	case request.Op == bridge.OpMount:
		var how bridge.Mount
		if err := ipc.Unmarshal(request.Body, &how); err != nil {
			return nil, err
		}
		return nil, g.mount(how)
	case g.store == nil || int(request.Window) >= len(g.windows):
		return nil, unix.EINVAL
	case request.Op == bridge.OpGrow:
		var size bridge.Size
		if err := ipc.Unmarshal(request.Body, &size); err != nil {
			return nil, err
		}
		return nil, g.grow(uint64(size))
	case request.Op == bridge.OpStop:
		g.store.Close()
		g.store = nil
		return nil, cmp.Or(unix.Close(int(g.files)), unix.Unmount(mountPoint, 0))
	}
	decoded := service.RequestFor(request.Op)
	if err := ipc.Unmarshal(request.Body, decoded); err != nil {
		return nil, err
	}
	var window []byte
	if request.Window > 0 {
		window = g.windows[request.Window]
	}
	return service.Answer(g.store, request.Op, decoded, window)
}

func (g *guest) mount(how bridge.Mount) error {
	if err := cmp.Or(os.Mkdir(mountPoint, 0o700), await("the disk", func() bool { return unix.Access(disk, unix.F_OK) == nil })); err != nil {
		return err
	}
	flags := uintptr(unix.MS_NOATIME | unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOEXEC)
	if !how.Writable {
		flags |= unix.MS_RDONLY
	}
	if err := unix.Mount(disk, mountPoint, "ext4", flags, "discard,noinit_itable,errors=remount-ro"); err != nil {
		code := error(unix.EIO)
		if slices.Contains([]error{unix.EINVAL, unix.EUCLEAN, unix.EBADMSG}, err) {
			code = ipc.ErrIntegrity
		}
		return fmt.Errorf("%w: the image cannot be mounted: %v", code, err) //nolint:errorlint // one code is enough
	}
	if how.IsNew {
		_ = os.Remove(mountPoint + "/lost+found") // e2fsck makes it again
	}
	fd, err := unix.Open(mountPoint, unix.O_DIRECTORY, 0)
	if err == nil {
		g.files = vfs.Directory(fd)
		g.store = g.newStore(segments.InDirectory(g.files, how.Machine))
	}
	return err
}

func (g *guest) grow(size uint64) error {
	if err := await("the disk's new size", func() bool {
		sectors, _ := os.ReadFile("/sys/block/vda/size")
		count, _ := strconv.ParseUint(strings.TrimSpace(string(sectors)), 10, 64)
		return count*512 >= size
	}); err != nil {
		return err
	}
	return growTo(int(g.files), size/blockproto.BlockSize)
}
