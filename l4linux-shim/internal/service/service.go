// Package service turns the calls of the block server's protocol into calls of a [Store], wherever that store keeps its
// blocks.
//
// Nobody trusts it. It may import only ipc and blockproto.
package service

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Allowance is how many capabilities one client may hold.
const Allowance = 16

// A Store keeps the promise of package blockproto. A read may run at the same time as any other call. The caller has checked
// all extents.
type Store interface {
	Keys() (*blockproto.Keys, error)
	SetKeys(keys blockproto.Record) error
	Open(request *blockproto.Opening) (*blockproto.Opened, error)
	// Load is Open for a client that gives its commits the zero label, and cannot be told of other lines.
	Load(request *blockproto.Opening) (*blockproto.Loaded, error)
	// Transaction copies a transaction into out, and returns its length.
	Transaction(at blockproto.TransactionAt, out []byte) (int, error)
	LoadLine(line blockproto.Label) (*blockproto.Loaded, error)
	Read(extents blockproto.Extents, out []byte, frozen bool) error
	Write(batch *blockproto.Batch, blocks []byte) error
	Commit(label blockproto.Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error)
	Checkpoint(request *blockproto.LabelledCheckpoint) (*blockproto.Advice, error)
	ReadAt(request *blockproto.ReadAt, out []byte) error
	Freeze(frozen bool) error

	Status() (*blockproto.Status, error)
	Survey() (*blockproto.Survey, error)
	Forget(machine blockproto.Machine) error
	Held(first blockproto.Snapshot) (*blockproto.Held, error)
	KeepTwice(containers blockproto.Containers) error
	Compact(request *blockproto.Compaction) (*blockproto.Advice, error)
	Vanished() (blockproto.Count, error)
	Strangers() (*blockproto.Strangers, error)
	Space() (*blockproto.Space, error)
	Disk() *blockproto.Disk
	Counters() *blockproto.Counters
	// Activity returns a count that rises while the storage makes progress. It never waits.
	Activity() blockproto.Count
	Close()
}

// A Locator is a store that lets its client read blocks directly from the store's files.
type Locator interface {
	// AttachLocations takes over the window.
	AttachLocations(window ipc.Window) error
	OpenSegment(number blockproto.Count) *blockproto.SegmentFile
}

// RequestFor returns an empty request of the type that op takes.
func RequestFor(op ipc.Op) ipc.Message {
	switch op {
	case blockproto.OpLoad, blockproto.OpResume:
		return &blockproto.LoadRequest{}
	case blockproto.OpTransaction:
		return new(blockproto.Count)
	case blockproto.OpRead, blockproto.OpReadFrozen:
		return &blockproto.Extents{}
	case blockproto.OpWrite:
		return &blockproto.Batch{}
	case blockproto.OpCommit:
		return &blockproto.Commit{}
	case blockproto.OpCheckpoint:
		return &blockproto.Checkpoint{}
	case blockproto.OpOpen:
		return &blockproto.Opening{}
	case blockproto.OpCommitAs:
		return &blockproto.LabelledCommit{}
	case blockproto.OpCheckpointAs:
		return &blockproto.LabelledCheckpoint{}
	case blockproto.OpSetKeys:
		return &blockproto.Record{}
	case blockproto.OpKeepTwice:
		return &blockproto.Containers{}
	case blockproto.OpCompact:
		return &blockproto.Compaction{}
	case blockproto.OpReadAt:
		return &blockproto.ReadAt{}
	case blockproto.OpLoadLine:
		return &blockproto.Label{}
	case blockproto.OpTransactionAt:
		return &blockproto.TransactionAt{}
	case blockproto.OpForget:
		return new(blockproto.Machine)
	case blockproto.OpHeld:
		return new(blockproto.Snapshot)
	}
	return &ipc.Empty{}
}

// Answer carries out a call whose request came from [RequestFor].
func Answer(store Store, op ipc.Op, request ipc.Message, window []byte) (ipc.Message, error) {
	if !fits(request, window) {
		return nil, fmt.Errorf("%w: the request is out of range, or does not fit the window", syscall.EINVAL)
	}
	switch r := request.(type) {
	case *blockproto.Count:
		return Answer(store, op, &blockproto.TransactionAt{Index: *r}, window)
	case *blockproto.TransactionAt:
		length, err := store.Transaction(*r, window)
		return new(blockproto.Count(length)), err
	case *blockproto.Label:
		return store.LoadLine(*r)
	case *blockproto.Machine:
		return nil, store.Forget(*r)
	case *blockproto.Extents:
		return nil, store.Read(*r, window, op == blockproto.OpReadFrozen)
	case *blockproto.Batch:
		return nil, store.Write(r, window)
	case *blockproto.Record:
		return nil, store.SetKeys(*r)
	case *blockproto.Opening:
		return store.Open(r)
	case *blockproto.LabelledCommit:
		return store.Commit(r.Label, &r.Batch, window, window[r.Bytes():][:r.Length])
	case *blockproto.LabelledCheckpoint:
		return store.Checkpoint(r)
	case *blockproto.ReadAt:
		return nil, store.ReadAt(r, window)
	case *blockproto.Snapshot:
		return store.Held(*r)
	case *blockproto.Containers:
		return nil, store.KeepTwice(*r)
	case *blockproto.Compaction:
		return store.Compact(r)
	}
	switch op {
	case blockproto.OpHasLines:
		return nil, nil
	case blockproto.OpStatus:
		return store.Status()
	case blockproto.OpSurvey:
		return store.Survey()
	case blockproto.OpKeys:
		return store.Keys()
	case blockproto.OpFreeze, blockproto.OpThaw:
		return nil, store.Freeze(op == blockproto.OpFreeze)
	case blockproto.OpStrangers:
		return store.Strangers()
	case blockproto.OpVanished:
		vanished, err := store.Vanished()
		return &vanished, err
	case blockproto.OpSpace:
		return store.Space()
	case blockproto.OpDisk:
		return store.Disk(), nil
	case blockproto.OpCounters:
		return store.Counters(), nil
	case blockproto.OpActivity:
		return new(store.Activity()), nil
	}
	return answerUnlabelled(store, op, request, window)
}

// answerUnlabelled serves the calls that know nothing of lines.
func answerUnlabelled(store Store, op ipc.Op, request ipc.Message, window []byte) (_ ipc.Message, err error) {
	switch r := request.(type) {
	case *blockproto.LoadRequest:
		opening := blockproto.Offered(window, *r)
		if op == blockproto.OpResume {
			opening.Choice = blockproto.Resumed
		}
		return store.Load(&opening)
	case *blockproto.Commit:
		_, err = store.Commit(blockproto.Label{}, &r.Batch, window, window[r.Bytes():][:r.Length])
	case *blockproto.Checkpoint:
		_, err = store.Checkpoint(&blockproto.LabelledCheckpoint{Checkpoint: *r})
	default:
		err = ipc.ErrUnknownOp
	}
	return nil, err
}

func isValid(e blockproto.Extent) bool { return e.Start < e.End && e.End <= blockproto.MaxPosition }

func fits(request ipc.Message, window []byte) bool {
	switch r := request.(type) {
	case *blockproto.Count, *blockproto.TransactionAt:
		return len(window) >= blockproto.WindowSize
	case *blockproto.Extents:
		bytes := 0
		for _, extent := range *r {
			if bytes += int(extent.End-extent.Start) * blockproto.BlockSize; !isValid(extent) {
				return false
			}
		}
		return bytes <= min(len(window), blockproto.BatchBlocks*blockproto.BlockSize)
	case *blockproto.Batch:
		written := make(blockproto.Extents, len(r.Writes))
		for i, write := range r.Writes {
			written[i] = write.Extent
		}
		return fits(&written, window) && !slices.ContainsFunc(r.Discards, func(e blockproto.Extent) bool { return !isValid(e) })
	case *blockproto.Commit:
		return fits(&r.Batch, window) && r.Length <= blockproto.MaxTransaction && r.Bytes()+int(r.Length) <= len(window)
	case *blockproto.ReadAt:
		return fits(&r.Extents, window)
	case *blockproto.LabelledCommit:
		return fits(&r.Commit, window)
	case *blockproto.LabelledCheckpoint:
		return fits(&r.Record, window)
	case *blockproto.Checkpoint:
		return fits(&r.Record, window)
	case *blockproto.Record:
		return len(*r) > 0 && len(*r) <= blockproto.MaxRecord
	}
	return true
}

// Serve serves store on root until root is closed, and then closes the store.
func Serve(root ipc.FD, store Store) {
	ServeBy(func(object ipc.Object, allowance int) *ipc.Server { return ipc.Serve(root, object, allowance) }, store)
}

// ServeBy is [Serve] for a component.
func ServeBy(serve func(ipc.Object, int) *ipc.Server, store Store) {
	server := serve(Root(store), Allowance)
	server.Wait()
	server.Stop()
	store.Close()
}

// Root returns the object of a store's first capability.
func Root(store Store) ipc.Object { return &channel{store: store} }

// A channel is one capability.
type channel struct {
	store  Store
	window ipc.Window
}

func (c *channel) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == blockproto.OpAttach {
		return ipc.Handle(call, func(fd *ipc.FD) (_ ipc.Message, err error) {
			c.window.Close()
			c.window, err = ipc.MapWindow(*fd, blockproto.WindowSize)
			return nil, err
		})
	}
	switch store, isLocator := c.store.(Locator); {
	case isLocator && call.Op == blockproto.OpAttachLocations:
		return ipc.Handle(call, func(fd *ipc.FD) (ipc.Message, error) {
			window, err := ipc.MapWindow(*fd, blockproto.LocationsSize)
			if err != nil {
				return nil, err
			}
			return nil, store.AttachLocations(window)
		})
	case isLocator && call.Op == blockproto.OpOpenSegment:
		return ipc.Handle(call, func(number *blockproto.Count) (ipc.Message, error) { return store.OpenSegment(*number), nil })
	}
	request := RequestFor(call.Op)
	if err := call.Decode(request); err != nil {
		return nil, err
	}
	return Answer(c.store, call.Op, request, c.window)
}

func (c *channel) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return &channel{store: c.store}, nil
}

func (c *channel) Close() { c.window.Close() }
