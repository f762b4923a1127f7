// Package objectserver serves the protocol of package objects on a directory, or on another [Backend] such as a bucket.
//
// Nobody trusts it. It may import ipc, objects and vfs.
package objectserver

import (
	"io/fs"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/objects"
)

const (
	allowance = 512
	// pageSize is how many names fit into a reply, however long the names are.
	pageSize = 200
)

// A Backend keeps objects. It is safe for concurrent use.
type Backend interface {
	// List returns the objects right inside a directory, in order.
	List(directory string) ([]objects.Object, error)
	Read(request *objects.ReadRequest, out []byte) (size int64, err error)
	Create(name string) (objects.Draft, error)
	Remove(name string) error
	Lock() error
	// Activity returns a count that rises while the storage makes progress. It never waits.
	Activity() uint64
}

// Serve serves backend on root, until root is closed.
func Serve(root ipc.FD, backend Backend) {
	ServeBy(func(object ipc.Object, allowance int) *ipc.Server { return ipc.Serve(root, object, allowance) }, backend)
}

// ServeBy is [Serve] for a component.
func ServeBy(serve func(ipc.Object, int) *ipc.Server, backend Backend) {
	server := serve(&channel{Backend: backend}, allowance)
	server.Wait()
	server.Stop()
}

type activity uint32

func (a *activity) Wire(c *ipc.Codec) { ipc.Number(c, a) }

// A channel is one capability.
type channel struct {
	Backend
	window ipc.Window
	draft  objects.Draft
	listed []objects.Object // what is left of a listing
}

func (c *channel) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch {
	case call.Op == objects.OpAttach:
		return ipc.Handle(call, func(fd *ipc.FD) (_ ipc.Message, err error) {
			c.window.Close()
			c.window, err = ipc.MapWindow(*fd, objects.WindowSize)
			return nil, err
		})
	case call.Op == objects.OpList:
		return ipc.Handle(call, c.list)
	case call.Op == objects.OpRead:
		return ipc.Handle(call, c.read)
	case call.Op == objects.OpCreate:
		return ipc.Handle(call, c.create)
	case call.Op == objects.OpAppend && c.draft != nil:
		return ipc.Handle(call, c.append)
	case call.Op == objects.OpCommit && c.draft != nil:
		defer c.dropDraft()
		return nil, c.draft.Commit()
	case call.Op == objects.OpRemove:
		return ipc.Handle(call, func(name *objects.Name) (ipc.Message, error) {
			if !fs.ValidPath(string(*name)) {
				return nil, syscall.EINVAL
			}
			return nil, c.Remove(string(*name))
		})
	case call.Op == objects.OpLock:
		return nil, c.Lock()
	case call.Op == objects.OpDisk:
		directory, _ := c.Backend.(Directory) // a bucket has none
		return vfs.DiskOf(directory.FS), nil
	case call.Op == objects.OpActivity:
		return new(activity(c.Activity())), nil
	}
	return nil, ipc.ErrUnknownOp
}

func (c *channel) list(request *objects.ListRequest) (_ ipc.Message, err error) {
	if !fs.ValidPath(request.Directory) {
		return nil, syscall.EINVAL
	}
	if request.After == "" || len(c.listed) == 0 {
		c.listed, err = c.List(request.Directory)
	}
	for len(c.listed) > 0 && c.listed[0].Name <= request.After {
		c.listed = c.listed[1:]
	}
	page := &objects.Page{Objects: c.listed[:min(len(c.listed), pageSize)], More: len(c.listed) > pageSize}
	c.listed = c.listed[len(page.Objects):]
	return page, err
}

func (c *channel) read(request *objects.ReadRequest) (ipc.Message, error) {
	if !fs.ValidPath(request.Name) || request.Offset < 0 || request.Length < 0 || request.Length > int64(len(c.window)) {
		return nil, syscall.EINVAL
	}
	size, err := c.Read(request, c.window[:request.Length])
	return new(objects.Size(size)), err
}

func (c *channel) create(name *objects.Name) (_ ipc.Message, err error) {
	if c.dropDraft(); !fs.ValidPath(string(*name)) {
		return nil, syscall.EINVAL
	}
	c.draft, err = c.Create(string(*name))
	return nil, err
}

func (c *channel) append(size *objects.Size) (ipc.Message, error) {
	if *size < 0 || int(*size) > len(c.window) {
		return nil, syscall.EINVAL
	}
	_, err := c.draft.Write(c.window[:*size])
	if err != nil {
		c.dropDraft()
	}
	return nil, err
}

func (c *channel) dropDraft() {
	if c.draft != nil {
		c.draft.Close()
		c.draft = nil
	}
}

func (c *channel) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return &channel{Backend: c.Backend}, nil
}

func (c *channel) Close() {
	c.dropDraft()
	c.window.Close()
}
