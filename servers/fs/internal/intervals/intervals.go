// Package intervals packs the links below a node of a file with an integrity scheme. Neighbouring leaves mostly have
// the same write counter, and then take one entry.
//
// The fs server trusts it for the freshness of such files. It reads only bytes that have been authenticated. Of this
// module, it may import only ipc and crypt.
package intervals

import (
	"encoding/binary"
	"errors"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

const (
	fanOutBits = 7
	// FanOut is the number of links in a node.
	FanOut = 1 << fanOutBits
)

// Span returns the number of leaves below a block of the given level.
func Span(level uint8) uint64 { return 1 << (fanOutBits * level) }

// An interval is leaves that are all holes, have one counter, or lie below one link with a tag.
type interval struct {
	leaves uint64
	link   crypt.Link
}

// These numbers are stored.
const (
	kindHole uint8 = iota
	kindCounter
	kindTag
)

func (i *interval) Wire(c *ipc.Codec) {
	counter, isCounter := i.link.Counter()
	kind := kindHole
	if isCounter {
		kind = kindCounter
	} else if i.link.HasTag() {
		kind = kindTag
	}
	header := i.leaves<<2 | uint64(kind)
	ipc.Number(c, &header)
	switch i.leaves = header >> 2; uint8(header & 3) {
	case kindCounter:
		series := binary.LittleEndian.AppendUint64(nil, uint64(counter.Series))
		c.Array(series)
		counter.Series = crypt.Series(binary.LittleEndian.Uint64(series))
		ipc.Number(c, &counter.Writes)
		ipc.Number(c, &counter.Generation)
		i.link = counter.Link()
	case kindTag:
		c.Array(i.link[:])
	}
}

// A list covers all the leaves below a node, in order.
type list []interval

func (l *list) Wire(c *ipc.Codec) { ipc.List(c, l, (*interval).Wire) }

func (l *list) add(next interval) {
	if last := len(*l) - 1; last >= 0 && (*l)[last].link == next.link && !next.link.HasTag() {
		(*l)[last].leaves += next.leaves
	} else {
		*l = append(*l, next)
	}
}

// A Fold is the encoded list of a node.
type Fold []byte

// Folds holds a fold for each link of a node that is [crypt.Folded].
type Folds map[int]Fold

var errMalformed = errors.New("the intervals of a file are malformed")

// fold returns what a parent keeps in place of a stored node.
func (l list) fold() (crypt.Link, Fold) {
	if len(l) == 1 {
		return l[0].link, nil
	}
	return crypt.Folded, ipc.Marshal(&l)
}

// Pack returns what a parent keeps in place of a node: the link that all its leaves have,
// or else [crypt.Folded] and a fold.
func Pack(node *crypt.Page, level uint8, folds Folds) (crypt.Link, Fold) {
	var all list
	for index := range FanOut {
		below := list{{Span(level - 1), crypt.Link(node[index*crypt.LinkSize:])}}
		if below[0].link == crypt.Folded {
			below = nil
			if err := ipc.Unmarshal(folds[index], &below); err != nil {
				panic(err) // this package has made it
			}
		}
		for _, i := range below {
			all.add(i)
		}
	}
	return all.fold()
}

// Unpack undoes [Pack].
func Unpack(node *crypt.Page, level uint8, link crypt.Link, fold Fold) (folds Folds, err error) {
	rest := list{{Span(level), link}}
	if link == crypt.Folded {
		if rest = nil; ipc.Unmarshal(fold, &rest) != nil {
			return nil, errMalformed
		}
	}
	var below list
	for index := range FanOut {
		below = below[:0]
		for wanted := Span(level - 1); wanted > 0; {
			if len(rest) == 0 || rest[0].leaves == 0 {
				return nil, errMalformed
			}
			taken := min(wanted, rest[0].leaves)
			below, wanted = append(below, interval{taken, rest[0].link}), wanted-taken
			if rest[0].leaves -= taken; rest[0].leaves == 0 {
				rest = rest[1:]
			}
		}
		link, fold := below.fold()
		if copy(node[index*crypt.LinkSize:], link[:]); fold != nil {
			folds.Set(index, fold)
		}
	}
	return folds, nil
}

// Set replaces the fold of one link, or removes it.
func (f *Folds) Set(index int, fold Fold) {
	switch {
	case fold == nil:
		delete(*f, index)
	case *f == nil:
		*f = Folds{index: fold}
	default:
		(*f)[index] = fold
	}
}

const lengthSize = 2

// Fits reports whether [Fold.Store] would succeed in so many bytes.
func (f Fold) Fits(room int) bool { return lengthSize+len(f) <= room }

// Store fills area with f, which must fit.
func (f Fold) Store(area []byte) {
	binary.LittleEndian.PutUint16(area, uint16(len(f)))
	clear(area[lengthSize+copy(area[lengthSize:], f):])
}

// Stored returns the fold in area.
func Stored(area []byte) Fold {
	return area[lengthSize:min(lengthSize+int(binary.LittleEndian.Uint16(area)), len(area))]
}
