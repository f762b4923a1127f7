package format1

import (
	"iter"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// packs is a base in a bucket.
type packs struct {
	cache   *objectstore.Cache
	history History
	// readable maps all that a replay may still read. stored leaves out what was discarded since the checkpoint.
	readable, stored extentMap
}

func readPacks(o *objects, h head) (*packs, error) {
	p := &packs{cache: objectstore.NewCache(o.bucket), stored: newExtentMap()}
	var pending entries
	apply := func(history entries) {
		for _, e := range history {
			switch e.kind {
			case writeEntry, provisionalEntry, discardEntry:
				pending = append(pending, e)
			case transactionEntry:
				p.history.Transactions = append(p.history.Transactions, e.payload)
			case checkpointEntry:
				p.stored.apply(pending)
				p.history, pending = History{Checkpoint: e.payload}, nil
			case sessionEntry:
				pending = slices.DeleteFunc(pending, func(e entry) bool { return e.kind == provisionalEntry })
			case packEntry:
			}
		}
	}
	for some := range slices.Chunk(h.logs, 2*objectstore.Parallel) {
		logs := make([]entries, len(some))
		var fetching errgroup.Group
		for i, id := range some {
			fetching.Go(func() error {
				found, err := o.bucket.Get(id.name(), 0, 0)
				if err == nil {
					_, err = decodeObject(found.Data, &logs[i])
				}
				return err
			})
		}
		if err := fetching.Wait(); err != nil {
			return nil, err
		}
		apply(slices.Concat(logs...))
	}
	apply(append(h.tail, entry{kind: sessionEntry}))
	p.readable = extentMap{p.stored.Clone()}
	p.stored.apply(pending)
	p.readable.apply(slices.DeleteFunc(pending, func(e entry) bool { return e.kind == discardEntry }))
	return p, nil
}

func (p extentMap) apply(changes entries) {
	for _, e := range changes {
		if start := blockproto.Position(e.run.start); e.kind == discardEntry && start < e.end {
			p.cut(blockproto.Extent{Container: e.run.container, Start: start, End: e.end})
		} else if e.run.blocks > 0 && e.run.end() <= blockproto.MaxPosition {
			p.put(e.run)
		}
	}
}

func (p *packs) History() History { return p.history }

func (p *packs) Read(extent blockproto.Extent, out []byte) error {
	clear(out)
	runs := p.readable.overlapping(extent)
	for i, r := range runs {
		runs[i] = r.part(max(blockproto.Position(r.start), extent.Start), min(r.end(), extent.End))
	}
	for i, r := range runs {
		for _, next := range runs[i+1 : min(i+objectstore.Parallel, len(runs))] {
			p.cache.Prefetch(next.pack.name(), int64(next.offset)*blockSize, int64(next.blocks)*blockSize)
		}
		part := out[(blockproto.Position(r.start)-extent.Start)*blockSize:][:int(r.blocks)*blockSize]
		if _, err := p.cache.Read(r.pack.name(), int64(r.offset)*blockSize, part); ignoreMissing(err) != nil {
			return err
		}
	}
	return nil
}

func (p *packs) Stored(from index.Key) iter.Seq2[blockproto.Extent, error] {
	return func(yield func(blockproto.Extent, error) bool) {
		p.stored.AscendGreaterOrEqual(run{container: from.Container}, func(r run) bool {
			extent, isLeft := clipFrom(r.extent(), from)
			return !isLeft || yield(extent, nil)
		})
	}
}

// Remove leaves all packs to [Store.RemoveAll], since a bucket never lacks space and a pack holds many containers.
func (*packs) Remove(index.Key, []blockproto.Container) error { return nil }

func (*packs) Close() {}
