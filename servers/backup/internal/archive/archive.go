// Package archive keeps one volume's checkpoints on a backup server.
//
// Blocks lie in packs, in the order in which they came. A checkpoint is an index that says where each of its blocks
// lies, so checkpoints share all that has not changed. Writing the index is the commit.
//
// The backup server trusts this package to keep each committed checkpoint whole. The package sees only ciphertext, and
// assumes that the storage writes an object atomically and durably, but may damage it later. Of this module, it may
// import only ipc and packages under servers.
package archive

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/objects"
)

const (
	blockSize = blockproto.BlockSize
	// packBlocks bounds a pack, and so what pruning has to copy for one dead block.
	packBlocks = 4 << 10
	// MaxCheckpoints is as many as a client takes in one list.
	MaxCheckpoints = 100_000
	// maxNumberGap lets a client skip the numbers of checkpoints that the server has lost, but not use up all numbers.
	maxNumberGap = 100_000
)

// An Archive is a volume's checkpoints. Only one [Archive.Begin] or [Archive.Prune] may run at a time, and no
// checkpoint may be open during a Prune.
type Archive struct {
	Storage   Storage
	Directory string
	// Reserve names an object that takes as much room as a step of pruning needs. It is empty unless the storage is a disk.
	Reserve string
}

// A packID is the checkpoint that brought a pack, and a serial number.
type packID struct {
	number backupproto.Number
	serial uint32
}

func (p packID) name() string { return fmt.Sprintf("%d-%d.pack", p.number, p.serial) }

func indexName(number backupproto.Number) string { return fmt.Sprintf("%d.index", number) }

// The suffixes of the objects that an unfinished change set has saved. They end like drafts, so that an earlier release
// takes them for drafts.
const (
	logSuffix     = ".log" + objects.DraftSuffix
	partialSuffix = ".partial" + objects.DraftSuffix
)

func (p packID) withSuffix(suffix string) string {
	return fmt.Sprintf("%d-%d%s", p.number, p.serial, suffix)
}

func timeName(number backupproto.Number, seconds int64) string {
	return fmt.Sprintf("%d-%d.time", number, seconds)
}

// contents is what the storage holds.
type contents struct {
	numbers  []backupproto.Number // rising
	packs    map[packID]int64     // with their sizes
	sizes    map[string]int64     // of all objects
	times    map[backupproto.Number][]int64
	logs     map[packID]bool
	partials map[packID]bool
	drafts   []string
}

func (a Archive) listContents() (*contents, error) {
	listed, err := a.Storage.List(a.Directory)
	c := &contents{packs: map[packID]int64{}, sizes: map[string]int64{}, times: map[backupproto.Number][]int64{}, logs: map[packID]bool{}, partials: map[packID]bool{}}
	for _, object := range listed {
		var id packID
		var second int64
		_, _ = fmt.Sscanf(object.Name, "%d-%d", &id.number, &second) // checked by formatting the name again
		switch id.serial = uint32(second); {
		case object.Name == id.name():
			c.packs[id] = object.Size
		case object.Name == indexName(id.number):
			c.numbers = append(c.numbers, id.number)
		case object.Name == timeName(id.number, second):
			c.times[id.number] = append(c.times[id.number], second)
		case object.Name == id.withSuffix(logSuffix):
			c.logs[id] = true
		case object.Name == id.withSuffix(partialSuffix):
			c.partials[id] = true
		case strings.HasSuffix(object.Name, objects.DraftSuffix):
			c.drafts = append(c.drafts, object.Name)
			continue
		}
		c.sizes[object.Name] = object.Size
	}
	slices.Sort(c.numbers)
	return c, err
}

// charged returns what an object counts against the quota. It is at least a block, or small objects could fill a disk
// within any quota.
func charged(size int64) uint64 { return uint64(max(size, blockSize)) }

// bytes returns what the checkpoints take, and what a change set has saved.
func (c *contents) bytes() (committed, unfinished uint64) {
	for name, size := range c.sizes {
		var number backupproto.Number
		if _, _ = fmt.Sscanf(name, "%d", &number); number > c.newest() {
			unfinished += charged(size)
		} else {
			committed += charged(size)
		}
	}
	return committed, unfinished
}

func (c *contents) newest() backupproto.Number {
	if len(c.numbers) == 0 {
		return 0
	}
	return c.numbers[len(c.numbers)-1]
}

// holds fails if a run's pack is missing or too short.
func (c *contents) holds(r run) error {
	if c.packs[r.pack] < int64(int(r.offset)+r.blocks())*blockSize {
		return damaged(r.pack.name())
	}
	return nil
}

// sweep removes the leftovers of change sets, which no checkpoint needs. It keeps the objects of an unfinished change
// set for which stays returns true.
func (a Archive) sweep(stays func(packID) bool) (*contents, error) {
	c, err := a.listContents()
	// The logs go first, and the last of them first, so that what is left after any step describes an earlier point.
	for _, id := range slices.Backward(slices.SortedFunc(maps.Keys(c.logs), packID.compare)) {
		if id.number <= c.newest() || !stays(id) {
			c.drafts = append(c.drafts, id.withSuffix(logSuffix))
			delete(c.logs, id)
		}
	}
	for id := range c.partials {
		if id.number <= c.newest() || !stays(packID{id.number, id.serial - 1}) {
			c.drafts = append(c.drafts, id.withSuffix(partialSuffix))
			delete(c.partials, id)
		}
	}
	for id := range c.packs {
		if id.number > c.newest() && !stays(id) {
			c.drafts = append(c.drafts, id.name())
			delete(c.packs, id)
		}
	}
	for number, times := range c.times {
		if _, isThere := slices.BinarySearch(c.numbers, number); !isThere {
			for _, seconds := range times {
				c.drafts = append(c.drafts, timeName(number, seconds))
			}
		}
	}
	for i := 0; i < len(c.drafts) && err == nil; i++ {
		err = a.remove(c.drafts[i])
		delete(c.sizes, c.drafts[i])
	}
	return c, err
}

func (p packID) compare(other packID) int {
	return cmp.Or(cmp.Compare(p.number, other.number), cmp.Compare(p.serial, other.serial))
}

func all(packID) bool  { return true }
func none(packID) bool { return false }

// Usage returns the number of checkpoints, and the bytes that they take.
func (a Archive) Usage() (checkpoints int, bytes uint64, err error) {
	c, err := a.listContents()
	bytes, _ = c.bytes()
	return len(c.numbers), bytes, err
}

// Entries lists the checkpoints, oldest first.
func (a Archive) Entries() (entries []wire.Entry, err error) {
	c, err := a.listContents()
	for _, number := range c.numbers {
		entry := wire.Entry{Number: number}
		switch opened, err := a.openIndex(indexName(number)); {
		case err == nil:
			entry.Label, entry.Blocks = opened.Label, opened.blocks
		case errors.Is(err, fs.ErrNotExist): // it has just been pruned
			continue
		case !errors.Is(err, ipc.ErrIntegrity):
			return nil, err
		}
		entries = append(entries, entry)
	}
	return entries, err
}

func damaged(name string) error {
	return fmt.Errorf("%w: the backup's file %s is damaged or missing; 'tfs backup push STORE URL --full' makes a checkpoint that does without it", ipc.ErrIntegrity, name)
}

// readFull fills out, and reports an object that ends early as damaged.
func readFull(from io.ReaderAt, name string, out []byte, offset int64) error {
	n, err := from.ReadAt(out, offset)
	switch {
	case n == len(out):
		return nil
	case errors.Is(err, io.EOF):
		return damaged(name)
	}
	return err
}
