// Package service turns the block server's calls into those of a [Store], wherever that keeps its blocks.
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

// A Store keeps the promise of package blockproto. It is a [Head] or [Lines]. Reads may overlap anything. Extents have been checked.
type Store interface {
	Keys() (*blockproto.Keys, error)
	SetKeys(keys blockproto.Record) error
	// Transaction returns its length.
	Transaction(index blockproto.Count, out []byte) (int, error)
	Read(extents blockproto.Extents, out []byte, frozen bool) error
	Write(batch *blockproto.Batch, blocks []byte) error
	Freeze(frozen bool) error
	Strangers() (*blockproto.Strangers, error)
	Space() (*blockproto.Space, error)
	Counters() *blockproto.Counters
	// Activity never waits.
	Activity() blockproto.Count
	Close()
}

// A Head is a store that holds one state.
type Head interface {
	Store
	Load(request *blockproto.LoadRequest) (*blockproto.Loaded, error)
	Resume(request *blockproto.LoadRequest) (*blockproto.Loaded, error)
	Commit(batch *blockproto.Batch, blocks, transaction []byte) error
	Checkpoint(checkpoint *blockproto.Checkpoint) error
}

// Lines is a store that may hold several.
type Lines interface {
	Store
	Open(request *blockproto.Opening) (*blockproto.Opened, error)
	CommitAs(label blockproto.Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error)
	CheckpointAs(label blockproto.Label, checkpoint blockproto.Record) (*blockproto.Advice, error)
}

// RequestFor returns room for a call's request.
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
		length, err := store.Transaction(*r, window)
		return new(blockproto.Count(length)), err
	case *blockproto.Extents:
		return nil, store.Read(*r, window, op == blockproto.OpReadFrozen)
	case *blockproto.Batch:
		return nil, store.Write(r, window)
	case *blockproto.Record:
		return nil, store.SetKeys(*r)
	}
	switch op {
	case blockproto.OpKeys:
		return store.Keys()
	case blockproto.OpFreeze, blockproto.OpThaw:
		return nil, store.Freeze(op == blockproto.OpFreeze)
	case blockproto.OpStrangers:
		return store.Strangers()
	case blockproto.OpSpace:
		return store.Space()
	case blockproto.OpCounters:
		return store.Counters(), nil
	case blockproto.OpActivity:
		return new(store.Activity()), nil
	}
	switch store := store.(type) {
	case Head:
		return answerForHead(store, op, request, window)
	case Lines:
		return answerForLines(store, op, request, window)
	}
	return nil, ipc.ErrUnknownOp
}

func answerForHead(store Head, op ipc.Op, request ipc.Message, window []byte) (ipc.Message, error) {
	switch r := request.(type) {
	case *blockproto.LoadRequest:
		if op == blockproto.OpResume {
			return store.Resume(r)
		}
		return store.Load(r)
	case *blockproto.Commit:
		return nil, store.Commit(&r.Batch, window, window[r.Bytes():][:r.Length])
	case *blockproto.Checkpoint:
		return nil, store.Checkpoint(r)
	}
	return nil, ipc.ErrUnknownOp
}

func answerForLines(store Lines, op ipc.Op, request ipc.Message, window []byte) (ipc.Message, error) {
	switch r := request.(type) {
	case *blockproto.Opening:
		return store.Open(r)
	case *blockproto.LabelledCommit:
		return store.CommitAs(r.Label, &r.Batch, window, window[r.Bytes():][:r.Length])
	case *blockproto.LabelledCheckpoint:
		return store.CheckpointAs(r.Label, r.Record)
	}
	if op == blockproto.OpHasLines {
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}

// IsValid reports whether a store could hold e.
func IsValid(e blockproto.Extent) bool { return e.Start < e.End && e.End <= blockproto.MaxPosition }

// SizeOf returns the bytes of a valid extent.
func SizeOf(e blockproto.Extent) int { return int(e.End-e.Start) * blockproto.BlockSize }

func fits(request ipc.Message, window []byte) bool {
	switch r := request.(type) {
	case *blockproto.Count:
		return len(window) >= blockproto.WindowSize
	case *blockproto.Extents:
		bytes := 0
		for _, extent := range *r {
			if bytes += SizeOf(extent); !IsValid(extent) {
				return false
			}
		}
		return bytes <= min(len(window), blockproto.BatchBlocks*blockproto.BlockSize)
	case *blockproto.Batch:
		written := make(blockproto.Extents, len(r.Writes))
		for i, write := range r.Writes {
			written[i] = write.Extent
		}
		return fits(&written, window) && !slices.ContainsFunc(r.Discards, func(e blockproto.Extent) bool { return !IsValid(e) })
	case *blockproto.Commit:
		return fits(&r.Batch, window) && r.Length <= blockproto.MaxTransaction && r.Bytes()+int(r.Length) <= len(window)
	case *blockproto.LabelledCommit:
		return fits(&r.Commit, window)
	case *blockproto.LabelledCheckpoint:
		return fits(&r.Record, window)
	case *blockproto.Record:
		return len(*r) > 0 && len(*r) <= blockproto.MaxRecord
	}
	return true
}

// Serve serves store on root until that is closed, and then closes it.
func Serve(root ipc.FD, store Store) {
	server := ipc.Serve(root, &channel{store: store}, Allowance)
	server.Wait()
	server.Stop()
	store.Close()
}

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

// A StrangerList gathers names as far as a reply holds them.
type StrangerList struct {
	blockproto.Strangers
	used int
}

// Add adds or counts one.
func (l *StrangerList) Add(name string) {
	if l.used+len(name) > ipc.MaxMessage/2 {
		l.More++
		return
	}
	l.Names, l.used = append(l.Names, name), l.used+len(name)+2
}
