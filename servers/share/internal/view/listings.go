package view

// A listing is freed once another writer has changed anything below it, although most of its files are still in
// use. So a commit has its own listings of the directories that it has changed or moved, and can arrive late.

// Below moved directories, a commit stores at most so many listings again, and stops after so many bytes of them.
// A hostile writer can make a tree that is endless for all purposes.
const (
	maxRelisted      = 16 << 10
	maxRelistedBytes = 32 << 20
)

// relist loads the directories whose listings the next commit is to store, those nearest to the top first.
// It passes over any that is damaged, which can still be moved.
func (s *Share) relist(z *zone) error {
	type visit struct {
		*node
		isMoved bool // itself, or with a directory above
	}
	listings, size := 0, 0
	for queue := []visit{{z.holder, false}}; len(queue) > 0; queue = queue[1:] {
		n := queue[0]
		isChanged := n.dirty || n.pending
		if !isChanged {
			if listings, size = listings+1, size+int(n.Root.Length); listings > maxRelisted || size > maxRelistedBytes {
				continue
			}
		}
		if err := s.loadIfReadable(n.node); err != nil {
			return err
		}
		if !isChanged && n.children != nil {
			n.markDirty()
		}
		for _, child := range n.sortedChildren() {
			if child.IsDirectory() && (n.isMoved || child.dirty || child.pending) {
				queue = append(queue, visit{child, n.isMoved || child.pending})
			}
		}
	}
	return nil
}
