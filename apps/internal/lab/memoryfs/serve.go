// Package memoryfs is a FUSE server that asks the kernel for the features of a mount, and keeps its files in memory.
// Its times are those of the kernel's requests alone, which no file system with these features can avoid.
//
// Only tfs-floor links it. It runs unconfined, and never sees a volume. Of the project it may import only ipc, and the
// packages mount and gateway for their FUSE settings.
package memoryfs

import (
	"bufio"
	"cmp"
	"encoding/gob"
	"errors"
	"io/fs"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway"
	"github.com/trustedfs/trustedfs/ipc"
)

// Serve mounts the tree that a file holds, if that exists, and writes the file once the tree is unmounted.
func Serve(image, point string) error {
	t := newTree()
	if err := t.load(image); err != nil {
		return err
	}
	device, err := mount.Point(point).Attach(mount.Options{})
	if err != nil {
		return err
	}
	go mount.Point(point).WidenReadAhead()
	return cmp.Or(t.serve(device), t.save(image))
}

func (t *tree) serve(device ipc.FD) error {
	options := gateway.Features()
	protocol := fuse.NewProtocolServer(t, options)
	request, reply := make([]byte, 2*options.MaxWrite), make([]byte, 2*options.MaxWrite)
	var waiter ipc.Waiter
	defer waiter.Leave()
	for watched := []unix.PollFd{{Fd: int32(device), Events: unix.POLLIN}}; ; {
		waiter.Wait(watched)
		n, err := unix.Read(int(device), request)
		switch {
		case errors.Is(err, unix.ENODEV):
			return nil
		case errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EAGAIN):
			continue
		case err != nil:
			return err
		}
		waiter.Stay()
		if n, _ = protocol.HandleRequest([][]byte{request[:n]}, [][]byte{reply}); n > 0 {
			_, _ = unix.Write(int(device), reply[:n]) // fails only if the request was given up
		}
	}
}

func (t *tree) load(image string) error {
	file, err := os.Open(image)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	return gob.NewDecoder(bufio.NewReader(file)).Decode(&t.nodes)
}

func (t *tree) save(image string) error {
	for _, n := range t.nodes {
		if n.Attr.Nlink == 0 {
			n.Content = nil
		}
	}
	file, err := os.Create(image)
	if err != nil {
		return err
	}
	return cmp.Or(gob.NewEncoder(file).Encode(t.nodes), file.Close())
}
