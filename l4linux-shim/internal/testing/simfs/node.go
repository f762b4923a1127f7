package simfs

import (
	"maps"
	"slices"
)

const sectorSize = 512

// A sector is never changed once a state holds it.
type sector [sectorSize]byte

// A state is a file's content or a directory's entries.
type state struct {
	size    int64
	sectors map[int64]*sector
	entries map[string]*node
}

func (s state) clone() state { return state{s.size, maps.Clone(s.sectors), maps.Clone(s.entries)} }

func (s *state) sector(index int64) sector {
	if held := s.sectors[index]; held != nil {
		return *held
	}
	return sector{}
}

func (s *state) read(out []byte, offset int64) (n int) {
	for out = out[:min(int64(len(out)), max(s.size-offset, 0))]; n < len(out); {
		at := offset + int64(n)
		content := s.sector(at / sectorSize)
		n += copy(out[n:], content[at%sectorSize:])
	}
	return n
}

func (s *state) punch(start, end int64) {
	for index, held := range s.sectors {
		from, to := max(start-index*sectorSize, 0), min(end-index*sectorSize, sectorSize)
		if from == 0 && (to == sectorSize || to > 0 && end >= s.size) {
			delete(s.sectors, index)
		} else if from < to {
			cut := *held
			clear(cut[from:to])
			s.sectors[index] = &cut
		}
	}
}

// growth returns the space that a write would newly take.
func (s *state) growth(offset int64, length int) (bytes int64) {
	for index := offset / sectorSize; index*sectorSize < offset+int64(length); index++ {
		if s.sectors[index] == nil {
			bytes += sectorSize
		}
	}
	return bytes
}

type node struct {
	isDirectory  bool
	now, durable state
	pending      []func(*state) // the changes that lead from durable to now
}

func newNode(isDirectory bool) *node {
	empty := state{sectors: map[int64]*sector{}, entries: map[string]*node{}}
	return &node{isDirectory: isDirectory, now: empty, durable: empty.clone()}
}

func (n *node) change(do func(*state)) {
	do(&n.now)
	n.pending = append(n.pending, do)
}

func (n *node) write(data []byte, offset int64) {
	end := offset + int64(len(data))
	for len(data) > 0 {
		index, content := offset/sectorSize, n.now.sector(offset/sectorSize)
		copied := copy(content[offset%sectorSize:], data)
		n.change(func(s *state) { s.sectors[index] = &content })
		data, offset = data[copied:], offset+int64(copied)
	}
	n.change(func(s *state) { s.size = max(s.size, end) })
}

func (n *node) sync() {
	for _, do := range n.pending {
		do(&n.durable)
	}
	n.pending = nil
}

func (n *node) used() int64 {
	bytes := int64(len(n.now.sectors)) * sectorSize
	for _, child := range n.now.entries {
		bytes += child.used()
	}
	return bytes
}

func (n *node) afterCrash(survives func() bool) *node {
	left := n.durable.clone()
	for _, do := range n.pending {
		if survives() {
			do(&left)
		}
	}
	left.punch(left.size, 1<<62)
	for _, name := range slices.Sorted(maps.Keys(left.entries)) {
		left.entries[name] = left.entries[name].afterCrash(survives)
	}
	return &node{isDirectory: n.isDirectory, now: left, durable: left.clone()}
}

// clone copies all that n reaches or once reached.
func (n *node) clone(copies map[*node]*node) *node {
	if copies[n] != nil {
		return copies[n]
	}
	copied := &node{isDirectory: n.isDirectory, now: n.now.clone(), durable: n.durable.clone(), pending: slices.Clone(n.pending)}
	copies[n] = copied
	if !n.isDirectory {
		return copied
	}
	translate := func(s *state) {
		for name, child := range s.entries {
			s.entries[name] = child.clone(copies)
			copies[s.entries[name]] = s.entries[name]
		}
	}
	translate(&copied.now)
	translate(&copied.durable)
	for i, do := range n.pending {
		copied.pending[i] = func(s *state) {
			do(s)
			translate(s)
		}
	}
	return copied
}
