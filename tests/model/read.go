package model

import (
	"fmt"
	"io/fs"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

type reader struct {
	root  *client.Dir
	nodes map[fsproto.FileNumber]*node
	// missingLinks is each file's link count, less the links that were found.
	missingLinks map[fsproto.FileNumber]int64
}

// Read describes a real volume, and checks its link counts.
func Read(root *client.Dir) (State, error) {
	m, err := Load(root)
	if err != nil {
		return nil, err
	}
	return m.State(), nil
}

// Load returns a model of what a real volume holds now, and checks its link counts.
func Load(root *client.Dir) (*FS, error) {
	r := reader{root, map[fsproto.FileNumber]*node{}, map[fsproto.FileNumber]int64{}}
	top, err := r.node(".")
	if err != nil {
		return nil, err
	}
	for file, missing := range r.missingLinks {
		if missing != 0 {
			return nil, fmt.Errorf("the link count of file %d is off by %d", file, missing)
		}
	}
	return &FS{top}, nil
}

func (r *reader) node(name string) (*node, error) {
	info, err := r.root.Lstat(name)
	if err != nil {
		return nil, err
	}
	attr := client.AttrOf(info)
	r.missingLinks[attr.File]--
	if info.IsDir() && attr.Links == 1 { // which says that they are not counted
		defer delete(r.missingLinks, attr.File)
	}
	if n := r.nodes[attr.File]; n != nil {
		return n, nil
	}
	n := newNode(info.Mode())
	r.nodes[attr.File] = n
	r.missingLinks[attr.File] += int64(attr.Links)
	switch info.Mode().Type() {
	case fs.ModeDir:
		err = r.directory(name, n, attr.File)
	case fs.ModeSymlink:
		n.target, err = r.root.ReadLink(name)
	case 0:
		err = r.content(name, n)
	default:
	}
	if err != nil || !attr.HasXattrs {
		return n, err
	}
	xattrs, err := r.root.Xattrs(name)
	for _, xattr := range xattrs {
		n.xattrs[xattr.Name] = string(xattr.Value)
	}
	return n, err
}

func (r *reader) directory(name string, n *node, file fsproto.FileNumber) error {
	r.missingLinks[file]-- // "."
	entries, err := r.root.ReadDir(name)
	for _, entry := range entries {
		child, err := r.node(name + "/" + entry.Name())
		if err != nil {
			return err
		}
		if n.children[entry.Name()] != nil || entry.Type() != child.mode.Type() {
			return fmt.Errorf("%s lists %q twice, or as the wrong kind", name, entry.Name())
		}
		if n.children[entry.Name()] = child; entry.IsDir() {
			r.missingLinks[file]-- // its ".."
		}
	}
	return err
}

func (r *reader) content(name string, n *node) error {
	file, err := r.root.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	for {
		end, hole, err := file.Extent(n.size)
		if err != nil || end == n.size {
			return err
		}
		if !hole {
			data := make([]byte, end-n.size)
			if _, err := file.ReadAt(data, n.size); err != nil {
				return err
			}
			n.write(n.size, data)
		}
		n.size = end
	}
}
