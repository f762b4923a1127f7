// Package model is a plain file system in memory, and seeded random operations
// to run on it and on a real volume alike.
package model

import (
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
)

const pageSize = 4096

type node struct {
	mode     fs.FileMode
	children map[string]*node
	target   string
	size     int64
	pages    map[int64][pageSize]byte // those that are not all zeros
	xattrs   map[string]string
}

func newNode(mode fs.FileMode) *node {
	return &node{mode: mode, children: map[string]*node{}, pages: map[int64][pageSize]byte{}, xattrs: map[string]string{}}
}

func (n *node) write(offset int64, data []byte) {
	for n.size = max(n.size, offset+int64(len(data))); len(data) > 0; {
		page := n.pages[offset/pageSize]
		copied := copy(page[offset%pageSize:], data)
		if n.pages[offset/pageSize] = page; page == [pageSize]byte{} {
			delete(n.pages, offset/pageSize)
		}
		data, offset = data[copied:], offset+int64(copied)
	}
}

func (n *node) read(offset, length int64) []byte {
	var data []byte
	for end := min(offset+length, n.size); offset < end; offset += pageSize - offset%pageSize {
		page := n.pages[offset/pageSize]
		data = append(data, page[offset%pageSize:min(pageSize, offset%pageSize+end-offset)]...)
	}
	return data
}

func (n *node) truncate(size int64) {
	maps.DeleteFunc(n.pages, func(index int64, _ [pageSize]byte) bool { return index*pageSize >= size })
	if size < n.size && size%pageSize > 0 {
		n.write(size, make([]byte, pageSize-size%pageSize))
	}
	n.size = size
}

// An FS is the model. Its paths are clean, and lead through directories only.
type FS struct{ root *node }

// New returns an empty volume.
func New() *FS { return &FS{newNode(fs.ModeDir | 0o755)} }

func (m *FS) lookUp(name string) *node {
	at := m.root
	for part := range strings.SplitSeq(name, "/") {
		if part != "." && at != nil {
			at = at.children[part]
		}
	}
	return at
}

func (m *FS) set(name string, n *node) {
	if directory := m.lookUp(path.Dir(name)); n == nil {
		delete(directory.children, path.Base(name))
	} else {
		directory.children[path.Base(name)] = n
	}
}

func (m *FS) create(name string, n *node) error {
	if m.lookUp(name) != nil {
		return syscall.EEXIST
	}
	m.set(name, n)
	return nil
}

func (m *FS) regular(name string) (*node, error) {
	switch n := m.lookUp(name); {
	case n == nil:
		return nil, syscall.ENOENT
	case n.mode.IsDir():
		return nil, syscall.EISDIR
	case !n.mode.IsRegular():
		return nil, syscall.EINVAL
	default:
		return n, nil
	}
}

func (m *FS) remove(name string) error {
	switch n := m.lookUp(name); {
	case n == nil:
		return syscall.ENOENT
	case len(n.children) > 0:
		return syscall.ENOTEMPTY
	}
	m.set(name, nil)
	return nil
}

func inside(name, directory string) bool { return strings.HasPrefix(name, directory+"/") }

func (m *FS) rename(from, to string) error {
	source, target := m.lookUp(from), m.lookUp(to)
	switch {
	case source == nil:
		return syscall.ENOENT
	case source == target:
		return nil
	case target != nil && target.mode.IsDir() && !source.mode.IsDir():
		return syscall.EISDIR
	case target != nil && !target.mode.IsDir() && source.mode.IsDir():
		return syscall.ENOTDIR
	case target != nil && len(target.children) > 0:
		return syscall.ENOTEMPTY
	case inside(to, from):
		return syscall.EINVAL
	}
	m.set(to, source)
	m.set(from, nil)
	return nil
}

func (m *FS) exchange(a, b string) error {
	first, second := m.lookUp(a), m.lookUp(b)
	switch {
	case first == nil || second == nil:
		return syscall.ENOENT
	case inside(a, b) || inside(b, a):
		return syscall.EINVAL
	}
	m.set(a, second)
	m.set(b, first)
	return nil
}

func (m *FS) link(from, to string) error {
	switch n := m.lookUp(from); {
	case n == nil:
		return syscall.ENOENT
	case n.mode.IsDir():
		return syscall.EPERM
	default:
		return m.create(to, n)
	}
}

func (m *FS) walk(visit func(name string, n *node)) {
	var descend func(string, *node)
	descend = func(name string, n *node) {
		visit(name, n)
		for _, child := range slices.Sorted(maps.Keys(n.children)) {
			descend(path.Join(name, child), n.children[child])
		}
	}
	descend(".", m.root)
}

// Paths returns the names of all regular files and all directories, in order.
func (m *FS) Paths() (files, directories []string) {
	m.walk(func(name string, n *node) {
		if n.mode.IsDir() {
			directories = append(directories, name)
		} else if n.mode.IsRegular() {
			files = append(files, name)
		}
	})
	return files, directories
}

// A State describes a whole file system, a line for each name.
type State []string

// State describes the model.
func (m *FS) State() (state State) {
	firstNames := map[*node]string{}
	m.walk(func(name string, n *node) {
		if first, seen := firstNames[n]; seen {
			state = append(state, fmt.Sprintf("%q = %q", name, first))
			return
		}
		firstNames[n] = name
		var checksum uint32
		for _, index := range slices.Sorted(maps.Keys(n.pages)) {
			page := n.pages[index]
			checksum = crc32.Update(checksum^uint32(index), crc32.IEEETable, page[:])
		}
		state = append(state, fmt.Sprintf("%q %v size %d content %08x target %q xattrs %q", name, n.mode, n.size, checksum, n.target, n.xattrs))
	})
	return state
}

// Diff returns the first difference from want, or nil.
func (s State) Diff(want State) error {
	for i := range max(len(s), len(want)) {
		line := func(lines State) string { return strings.Join(lines[min(i, len(lines)):min(i+1, len(lines))], "") }
		if line(s) != line(want) {
			return fmt.Errorf("the volume has\n\t%s\nand the model\n\t%s", line(s), line(want))
		}
	}
	return nil
}
