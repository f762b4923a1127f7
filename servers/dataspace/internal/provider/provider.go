// Package provider is the dataspace provider.
//
// Each address space gets its own copy of a file's pages, a replica, in a memfd that it shares with nobody else. So
// whatever an app does to its memory reaches others only as a write-back that its rights allow, and revoking it is
// certain. The provider keeps the replicas coherent: a page is either clean in any number of them or dirty in one.
//
// Locks are taken in this order: a dataspace's syncMu, the file's lock, the dataspace's windowMu, the provider's lock.
//
// Apps trust the provider with the files that they map. It trusts the fs server, and no app. Of this module, it may
// import only ipc, dsproto, uffd, fsproto and stage.
package provider

import (
	"container/list"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
)

const (
	pageSize = dsproto.PageSize
	// minBudget, in pages, leaves room for all that one instruction can touch, in many threads.
	minBudget = 1024
)

// A Provider bounds the pages of all replicas together.
type Provider struct {
	budget     int
	readAheads chan struct{} // holds a value for each read-ahead that is under way

	mu       sync.Mutex
	resident int
	// queue holds the chunks in the order of their last fault. Nothing tells the
	// provider of a touch that does not fault.
	queue list.List
}

// New returns a provider that keeps about the given number of bytes mapped.
func New(bytes uint64) *Provider {
	return &Provider{budget: max(int(bytes/pageSize), minBudget), readAheads: make(chan struct{}, maxReadAheads)}
}

// Invoke implements [ipc.Object].
func (p *Provider) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != dsproto.OpOpenFile {
		return nil, ipc.ErrUnknownOp
	}
	return ipc.Handle(call, func(size *dsproto.Size) (ipc.Message, error) {
		fd, _, err := call.Grant(newFile(p, uint64(*size)), ipc.All)
		return &fd, err
	})
}

// Narrow implements [ipc.Object].
func (p *Provider) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return p, nil
}

// Close implements [ipc.Object].
func (*Provider) Close() {}

// setPresent changes which pages of c are resident. The caller must hold the lock of c's file.
func (p *Provider) setPresent(c *chunk, present pageSet) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.resident += present.count() - c.present.count()
	switch {
	case c.queued == nil && present != 0:
		c.queued, c.replica.chunks[c.index] = p.queue.PushBack(c), c
	case c.queued != nil && present == 0:
		p.queue.Remove(c.queued)
		c.queued = nil
		delete(c.replica.chunks, c.index)
	case present&^c.present != 0:
		p.queue.MoveToBack(c.queued)
	}
	c.present = present
}

// makeRoom evicts chunks until the budget has room for the given number of pages. It fails only if all resident pages
// are dirty and cannot be written back. The caller must hold no lock.
func (p *Provider) makeRoom(pages int) (err error) {
	for failures := 0; ; {
		p.mu.Lock()
		if p.resident+pages <= p.budget {
			p.mu.Unlock()
			return nil
		}
		oldest, chunks := p.queue.Front(), p.queue.Len()
		p.queue.MoveToBack(oldest)
		p.mu.Unlock()

		victim := oldest.Value.(*chunk)
		victim.replica.file.mu.Lock()
		err = victim.unmap(allPages)
		victim.replica.file.mu.Unlock()
		if err != nil {
			if failures++; failures >= chunks {
				return err
			}
		}
	}
}
