// Package index maps blocks to the segments that hold them. The index is a copy-on-write B-tree of extents, so a lookup
// reads a few pages, and every earlier root stays a whole index.
//
// Nobody trusts it. It does no I/O, and may import only ipc and blockproto.
package index

import (
	"slices"
	"sort"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A Tree is one state of the index.
type Tree struct {
	// Load returns the page that an entry leads to.
	Load func(Entry) (*Page, error)
	Root Entry // a hole if the index is empty
}

// child loads a page and checks its level, so that no cycle of pages is followed for ever.
func (t Tree) child(parent *Page, e Entry) (*Page, error) {
	page, err := t.Load(e)
	if err == nil && parent != nil && len(page.Entries) > 0 && page.Level+1 != parent.Level {
		return nil, ErrMalformed
	}
	return page, err
}

// childAt returns the index of the child that a key belongs to.
func (p *Page) childAt(key Key) int {
	return max(sort.Search(len(p.Entries), func(i int) bool { return p.Entries[i].Key().Compare(key) > 0 })-1, 0)
}

// Find returns the parts of entries that lie in an extent, in order.
func (t Tree) Find(extent blockproto.Extent) ([]Entry, error) {
	if t.Root.IsHole() {
		return nil, nil
	}
	return t.find(nil, t.Root, extent)
}

func (t Tree) find(parent *Page, at Entry, extent blockproto.Extent) (found []Entry, err error) {
	page, err := t.child(parent, at)
	if err != nil {
		return nil, err
	}
	if page.Level == 0 {
		return Within(page.Entries, extent), nil
	}
	for _, child := range page.Entries[page.childAt(Key{extent.Container, extent.Start}) : page.childAt(Key{extent.Container, extent.End - 1})+1] {
		more, err := t.find(page, child, extent)
		if err != nil {
			return nil, err
		}
		if len(found) > 0 && len(more) > 0 && found[len(found)-1].End > more[0].Start {
			return nil, ErrMalformed
		}
		found = append(found, more...)
	}
	return found, nil
}

// PathTo returns the entries that lead from the root to the leaf of a key.
func (t Tree) PathTo(key Key) (path []Entry, err error) {
	var page *Page
	for at := t.Root; !at.IsHole(); at = page.Entries[page.childAt(key)] {
		path = append(path, at)
		if page, err = t.child(page, at); err != nil || page.Level == 0 {
			break
		}
	}
	return path, err
}

// A Visit is one page of a walk. The page covers the keys from From up to To.
type Visit struct {
	Entry    Entry // the entry that leads to the page
	From, To Key
	Page     *Page // nil if it cannot be loaded
	Err      error
}

// Walk visits all pages, each before its children, until visit fails.
func (t Tree) Walk(visit func(Visit) error) error {
	if t.Root.IsHole() {
		return nil
	}
	return t.walk(nil, Visit{Entry: t.Root, To: LastKey}, visit)
}

func (t Tree) walk(parent *Page, v Visit, visit func(Visit) error) error {
	v.Page, v.Err = t.child(parent, v.Entry)
	err := visit(v)
	for i := 0; err == nil && v.Err == nil && v.Page.Level > 0 && i < len(v.Page.Entries); i++ {
		next := Visit{Entry: v.Page.Entries[i], From: v.From, To: v.To}
		if i > 0 {
			next.From = next.Entry.Key()
		}
		if i+1 < len(v.Page.Entries) {
			next.To = v.Page.Entries[i+1].Key()
		}
		err = t.walk(v.Page, next, visit)
	}
	return err
}

// An Update says how to make the next state of a tree.
type Update struct {
	Edits   []Entry // sorted and disjoint; a hole removes what it covers
	Touched []Key   // the pages on the way to each are stored anew
	// Store returns where it has put a page.
	Store func(*Page) ([2]Location, error)
	// Release is called for the pages and the parts of entries that the next state no longer needs.
	Release func(Entry)
}

// Update returns the root of the next state, and leaves this one as it is.
func (t Tree) Update(u Update) (root Entry, err error) {
	if len(u.Edits)+len(u.Touched) == 0 {
		return t.Root, nil
	}
	page := &Page{}
	if !t.Root.IsHole() {
		if page, err = t.child(nil, t.Root); err != nil {
			return root, err
		}
		u.Release(t.Root)
	}
	r := rewriter{t, u}
	entries, err := r.rewrite(page, slices.Clone(u.Edits), slices.SortedFunc(slices.Values(u.Touched), Key.Compare))
	for level := page.Level; err == nil && len(entries) > 0; level++ {
		if len(entries) == 1 && level > 0 {
			return entries[0], nil
		}
		entries, err = r.store(nil, entries, level)
	}
	return root, err
}

// maxGathered bounds the entries of changed neighbours that wait for their new pages.
const maxGathered = 8192

type rewriter struct {
	tree Tree
	Update
}

// store writes entries as new pages, and appends the entries that lead to those pages to parents.
func (r rewriter) store(parents, entries []Entry, level uint8) ([]Entry, error) {
	for _, page := range paginate(entries, level) {
		copies, err := r.Store(page)
		if err != nil {
			return nil, err
		}
		first := page.Entries[0]
		parents = append(parents, Entry{Extent: blockproto.Extent{Container: first.Container, Start: first.Start, End: first.Start}, Copies: copies})
	}
	return parents, nil
}

// rewrite returns the new entries of a page. Neighbouring children that change share their new pages.
func (r rewriter) rewrite(page *Page, edits []Entry, touched []Key) (entries []Entry, err error) {
	if page.Level == 0 {
		return slices.DeleteFunc(Merge(page.Entries, edits, r.Release), Entry.IsHole), nil
	}
	var changed []Entry
	for i, at := range page.Entries {
		limit := LastKey
		if i+1 < len(page.Entries) {
			limit = page.Entries[i+1].Key()
		}
		var own []Entry
		own, edits = Split(edits, limit)
		ownTouched := touched[:sort.Search(len(touched), func(i int) bool { return touched[i].Compare(limit) >= 0 })]
		if touched = touched[len(ownTouched):]; len(own)+len(ownTouched) == 0 && !isSparse(changed) {
			if entries, err = r.store(entries, changed, page.Level-1); err != nil {
				return nil, err
			}
			entries, changed = append(entries, at), nil
			continue
		}
		child, err := r.tree.child(page, at)
		if err != nil {
			return nil, err
		}
		r.Release(at)
		more, err := r.rewrite(child, own, ownTouched)
		if err != nil {
			return nil, err
		}
		if changed = append(changed, more...); len(changed) > maxGathered {
			if entries, err = r.store(entries, changed, page.Level-1); err != nil {
				return nil, err
			}
			changed = make([]Entry, 0, cap(changed))
		}
	}
	return r.store(entries, changed, page.Level-1)
}

// isSparse reports whether entries would make so empty a page that it should be merged with its neighbour.
func isSparse(entries []Entry) bool {
	if len(entries) == 0 || len(entries) > PageSize/4 {
		return false
	}
	_, total := sizesOf(entries)
	return total < PageSize/3
}
