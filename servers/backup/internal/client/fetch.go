package client

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

const (
	// storeTimeout bounds each wait for the block server that a checkpoint is copied to.
	storeTimeout = 10 * time.Minute
	// partBlocks is how many blocks are fetched between two drafts, and so the most that a crash can cost.
	partBlocks = 14 << 20 / blockproto.BlockSize
	// Each draft lists all segments so far. So a part is at least this fraction of what came before it.
	partFraction = 1024
)

// A fetcher copies a checkpoint to a store. Now and then it commits what it has as a draft, which no other session
// sees, and whose record says where to resume. The fetcher verifies nothing. The fs server verifies the copy when it is
// started on it.
type fetcher struct {
	*Client
	store   *ipc.Cap
	window  ipc.Window
	opening blockproto.Opening
	drafts  uint64
	// next has the blocks that were fetched so far.
	next wire.Part
}

func (f *fetcher) call(op ipc.Op, request, reply ipc.Message) error {
	if err := f.store.CallWithin(storeTimeout, op, request, reply); err != nil {
		return fmt.Errorf("writing the store: %s", ipc.Quote(err))
	}
	return nil
}

func (c *Client) fetch(fd *ipc.FD) (_ ipc.Message, err error) {
	f := &fetcher{Client: c}
	if f.store, err = ipc.Adopt(*fd); err != nil {
		return nil, err
	}
	defer f.store.Close()
	if c.opened == nil || c.broken != nil {
		return nil, cmp.Or(c.broken, error(syscall.EINVAL))
	}
	var key keyproto.Blob
	if err := c.sealed.Call(keyproto.OpLayoutKey, nil, &key); err != nil {
		return nil, err
	}
	var memory ipc.FD
	if f.window, memory, err = ipc.NewWindow(blockproto.WindowSize); err != nil {
		return nil, err
	}
	defer f.window.Close()
	if err := f.call(blockproto.OpAttach, &memory, nil); err != nil {
		return nil, err
	}
	// All tries for one checkpoint use the same session, so each sees the drafts of the try before.
	session := sha256.Sum256(ipc.Marshal(&c.openedLabel))
	f.opening = blockproto.Opening{LoadRequest: blockproto.LoadRequest{Writable: true}}
	copy(f.opening.Session[:], session[:])
	copy(f.opening.Key[:], key)
	if errors.Is(f.store.CallWithin(storeTimeout, blockproto.OpHasLines, nil, nil), syscall.ENOSYS) {
		return nil, f.fillAtOnce()
	}
	return nil, f.fillInDrafts()
}

// fillAtOnce copies the whole checkpoint in one commit, for a block server that knows no drafts.
func (f *fetcher) fillAtOnce() error {
	f.opening.Offer(f.window)
	if err := f.call(blockproto.OpLoad, &f.opening.LoadRequest, &blockproto.Loaded{}); err != nil {
		return err
	}
	if _, err := f.take(math.MaxUint64); err != nil {
		return err
	}
	return cmp.Or(f.call(blockproto.OpSetKeys, &f.opened.Slots, nil), f.call(blockproto.OpCheckpoint, &blockproto.Checkpoint{Record: f.opened.Record, Last: true}, nil))
}

func (f *fetcher) fillInDrafts() error {
	var opened blockproto.Opened
	f.opening.Wanted, f.opening.Choice, f.opening.IsDraft = f.openedLabel, blockproto.Exact, true
	f.opening.AcceptsLoss = true // verifying finds out whether what an earlier try has left is whole
	if err := f.call(blockproto.OpOpen, &f.opening, &opened); err != nil {
		return err
	}
	if opened.Last != f.openedLabel {
		if f.drafts = opened.Last.Sequence; !f.conn.IsExtended() || ipc.Unmarshal(opened.Checkpoint, &f.next) != nil {
			f.next = wire.Part{}
		}
		if err := f.takeRest(); err != nil {
			return err
		}
		last := blockproto.LabelledCheckpoint{Checkpoint: blockproto.Checkpoint{Record: f.opened.Record, Last: true}, Label: f.openedLabel}
		if err := f.call(blockproto.OpCheckpointAs, &last, &blockproto.Advice{}); err != nil {
			return err
		}
	}
	return f.call(blockproto.OpSetKeys, &f.opened.Slots, nil)
}

// takeRest fetches the remaining blocks. After a failure it still commits the blocks that have come.
func (f *fetcher) takeRest() error {
	for isLast := false; !isLast; {
		var err error
		before := f.next
		if isLast, err = f.take(max(partBlocks, f.next.Blocks/partFraction)); f.next != before && (!isLast || err != nil) {
			f.drafts++
			draft := blockproto.LabelledCheckpoint{Checkpoint: blockproto.Checkpoint{Record: ipc.Marshal(&f.next)}, Label: blockproto.Label{Writer: f.opening.Session, Sequence: f.drafts}}
			err = cmp.Or(err, f.call(blockproto.OpCheckpointAs, &draft, &blockproto.Advice{}))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// take fetches the given number of blocks. A server of an earlier release sends all blocks.
func (f *fetcher) take(blocks uint64) (isLast bool, err error) {
	kind, request := wire.FetchPart, ipc.Message(&wire.Part{Container: f.next.Container, Position: f.next.Position, Blocks: blocks})
	if !f.conn.IsExtended() {
		kind, request, blocks = wire.Fetch, nil, math.MaxUint64
	}
	before, isOver := f.next.Blocks, false
	err = f.askForMany(kind, request, wire.Changes, func(frame wire.Frame) error {
		found, err := frame.Changes()
		if err != nil || isOver {
			return cmp.Or(err, error(ipc.ErrProtocol))
		}
		isOver = len(frame.Blocks) < wire.MaxBlockBytes
		return f.write(found.Blocks, frame.Blocks)
	})
	return f.next.Blocks-before < blocks, err
}

func (f *fetcher) write(extents blockproto.Extents, blocks []byte) error {
	var batch blockproto.Batch
	next := f.next
	for _, e := range extents {
		if e.Container < next.Container || e.Container == next.Container && e.Start < next.Position {
			return fmt.Errorf("%w: %s sends blocks out of order", ipc.ErrProtocol, f.peer)
		}
		if next = (wire.Part{Container: e.Container, Position: e.End, Blocks: next.Blocks + uint64(e.End-e.Start)}); next.Blocks > f.openedBlocks {
			return fmt.Errorf("%w: %s sends more than it has listed", ipc.ErrProtocol, f.peer)
		}
		batch.Writes = append(batch.Writes, blockproto.Write{Extent: e, Hints: blockproto.New})
	}
	copy(f.window, blocks)
	err := f.call(blockproto.OpWrite, &batch, nil)
	if err == nil {
		f.next = next
	}
	return err
}
