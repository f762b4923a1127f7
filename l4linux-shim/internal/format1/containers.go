package format1

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// pieceBlocks cuts a container into files of 1 GiB.
const pieceBlocks = 1 << 18

// containers is a base in a directory. Each container has its own files, and the journal overrides them.
type containers struct {
	directory
	journalFile vfs.File // or nil
	journal
}

// extension returns the directory that holds all pieces of a container but the first.
func extension(container blockproto.Container) string {
	return storedir.ContainerName(container) + ".d"
}

func pieceName(container blockproto.Container, at blockproto.Position) string {
	if at < pieceBlocks {
		return storedir.ContainerName(container)
	}
	return fmt.Sprintf("%s/%x", extension(container), at/pieceBlocks)
}

func (c *containers) History() History { return c.history }

func (c *containers) Read(extent blockproto.Extent, out []byte) error {
	for at, rest := extent.Start, out; at < extent.End; {
		end := min(extent.End, (at/pieceBlocks+1)*pieceBlocks)
		part := rest[:(end-at)*blockSize]
		n, err := c.pieces.ReadAt(pieceName(extent.Container, at), part, int64(at%pieceBlocks)*blockSize)
		if ignoreMissing(err) != nil {
			return err
		}
		clear(part[n:])
		at, rest = end, rest[len(part):]
	}
	for held, at := c.held[extent.Container], extent.Start; held != nil && at < extent.End; at++ {
		if offset, isHeld := held[at]; isHeld {
			if _, err := c.journalFile.ReadAt(out[(at-extent.Start)*blockSize:][:blockSize], offset); err != nil {
				return err
			}
		}
	}
	return nil
}

// numbersIn returns the numbers that name a directory's entries, in order. It skips the names that are no part of the store.
func (c *containers) numbersIn(directory string, isSpelt func(number uint64, name string) bool) (numbers []uint64, err error) {
	names, err := c.files.List(directory)
	for _, name := range names {
		// In a store that folds case, another spelling is the same name.
		name = strings.ToLower(name)
		if number, err := strconv.ParseUint(strings.TrimSuffix(name, ".d"), 16, 64); err == nil && isSpelt(number, name) {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return slices.Compact(numbers), ignoreMissing(err)
}

// fanOut returns the first container of each directory of containers.
func (c *containers) fanOut() (firsts []blockproto.Container, err error) {
	numbers, err := c.numbersIn(".", func(_ uint64, name string) bool {
		_, holdsContainers := storedir.Owns(name)
		return holdsContainers
	})
	for _, number := range numbers {
		firsts = append(firsts, blockproto.Container(number<<storedir.FanOutBits))
	}
	return firsts, err
}

func (c *containers) containersInDirectory(first blockproto.Container) (found []blockproto.Container, err error) {
	directory := path.Dir(storedir.ContainerName(first))
	numbers, err := c.numbersIn(directory, func(number uint64, name string) bool {
		return directory+"/"+strings.TrimSuffix(name, ".d") == storedir.ContainerName(blockproto.Container(number))
	})
	for _, number := range numbers {
		found = append(found, blockproto.Container(number))
	}
	return found, err
}

// pieceStarts returns the first position of each piece. It always includes the first piece, even if that is missing.
func (c *containers) pieceStarts(container blockproto.Container) ([]blockproto.Position, error) {
	numbers, err := c.numbersIn(extension(container), func(number uint64, name string) bool {
		return number > 0 && number < blockproto.MaxPosition/pieceBlocks && name == strconv.FormatUint(number, 16)
	})
	starts := []blockproto.Position{0}
	for _, number := range numbers {
		starts = append(starts, blockproto.Position(number*pieceBlocks))
	}
	return starts, err
}

// filled returns the parts of a piece that are no holes.
func (c *containers) filled(container blockproto.Container, start blockproto.Position) (parts []index.Entry, err error) {
	file, err := c.files.Open(pieceName(container, start), vfs.ReadOnly)
	if err != nil {
		return nil, ignoreMissing(err)
	}
	defer file.Close()
	for end := int64(0); end < pieceBlocks*blockSize; {
		var first int64
		if first, end, err = file.DataAfter(end); errors.Is(err, io.EOF) || err == nil && first >= pieceBlocks*blockSize {
			break
		} else if err != nil {
			return nil, err
		}
		end = min((end+blockSize-1)/blockSize, pieceBlocks) * blockSize
		parts = append(parts, present(container, start+blockproto.Position(first/blockSize), start+blockproto.Position(end/blockSize)))
	}
	return parts, nil
}

// present returns an entry that only says that some blocks exist.
func present(container blockproto.Container, start, end blockproto.Position) index.Entry {
	return index.Entry{Extent: blockproto.Extent{Container: container, Start: start, End: end}, Copies: [2]index.Location{{Segment: index.Tombstone}}}
}

// storedIn returns the blocks that a container has once the journal is applied to its files, as format 1 would apply it.
func (c *containers) storedIn(container blockproto.Container) (stored []index.Entry, err error) {
	starts, err := c.pieceStarts(container)
	for i := 0; i < len(starts) && err == nil; i++ {
		var more []index.Entry
		more, err = c.filled(container, starts[i])
		stored = append(stored, more...)
	}
	discards := c.discards[container]
	for _, discard := range discards {
		stored = index.Merge(stored, []index.Entry{{Extent: discard.Extent}}, nil)
	}
	var held []index.Entry
	for _, at := range slices.Sorted(maps.Keys(c.held[container])) {
		if !slices.ContainsFunc(discards, func(d record) bool { return d.Start <= at && at < d.End && d.offset > c.held[container][at] }) {
			held = index.Append(held, present(container, at, at+1))
		}
	}
	return slices.DeleteFunc(index.Merge(stored, held, nil), index.Entry.IsHole), err
}

// all yields the containers that have files or blocks in the journal, in order, starting at from.
func (c *containers) all(from blockproto.Container) iter.Seq2[blockproto.Container, error] {
	return func(yield func(blockproto.Container, error) bool) {
		firsts, err := c.fanOut()
		held := map[blockproto.Container][]blockproto.Container{}
		for container := range c.held {
			first := container >> storedir.FanOutBits << storedir.FanOutBits
			held[first], firsts = append(held[first], container), append(firsts, first)
		}
		slices.Sort(firsts)
		for _, first := range slices.Compact(firsts) {
			var found []blockproto.Container
			if err == nil && first>>storedir.FanOutBits >= from>>storedir.FanOutBits {
				found, err = c.containersInDirectory(first)
			}
			found = append(found, held[first]...)
			slices.Sort(found)
			for _, container := range slices.Compact(found) {
				if err == nil && container >= from && !yield(container, nil) {
					return
				}
			}
		}
		if err != nil {
			yield(0, err)
		}
	}
}

func (c *containers) Stored(from index.Key) iter.Seq2[blockproto.Extent, error] {
	return func(yield func(blockproto.Extent, error) bool) {
		for container, err := range c.all(from.Container) {
			var stored []index.Entry
			if err == nil {
				stored, err = c.storedIn(container)
			}
			if err != nil {
				yield(blockproto.Extent{}, err)
				return
			}
			for _, part := range stored {
				if extent, isLeft := clipFrom(part.Extent, from); isLeft && !yield(extent, nil) {
					return
				}
			}
		}
	}
}

// removePieces removes the pieces that lie wholly before the position end.
func (c *containers) removePieces(container blockproto.Container, end blockproto.Position) error {
	starts, err := c.pieceStarts(container)
	var names []string
	for _, start := range starts {
		if start+pieceBlocks <= end {
			names = append(names, pieceName(container, start))
		}
	}
	if err = cmp.Or(err, c.pieces.Remove(names)); len(starts) > 1 {
		_ = c.files.RemoveDir(extension(container)) // this fails unless the directory is empty now
	}
	return err
}

func (c *containers) Remove(before index.Key, emptied []blockproto.Container) (failure error) {
	for _, container := range emptied {
		failure = cmp.Or(failure, c.removePieces(container, blockproto.MaxPosition))
	}
	if before == (index.Key{}) {
		return failure
	}
	firsts, err := c.fanOut()
	for _, first := range firsts {
		if first > before.Container {
			break
		}
		found, err := c.containersInDirectory(first)
		for _, container := range found {
			if container < before.Container {
				err = cmp.Or(err, c.removePieces(container, blockproto.MaxPosition))
				_ = c.files.RemoveDir(extension(container)) // a crash may have left it empty
			} else if container == before.Container {
				err = cmp.Or(err, c.removePieces(container, before.Position))
			}
		}
		_ = c.files.RemoveDir(path.Dir(storedir.ContainerName(first)))
		failure = cmp.Or(failure, err)
	}
	return cmp.Or(failure, err)
}

func (c *containers) Close() {
	if c.pieces.Close(); c.journalFile != nil {
		_ = c.journalFile.Close() // it was only read
	}
}
